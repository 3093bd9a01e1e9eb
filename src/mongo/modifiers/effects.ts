/** What the modifiers do to fields, as far as the config alone tells. */
import type { Modifiers } from '../../spec/mongo-spec.js';

/** The steps of a rollback. Its deletions hide nothing, and run first, so that they make room for the old names. */
type Inverse = Modifiers & { isInverse: true };

/** A step that gives `to` a value from other fields. */
export interface Transfer {
  kind: 'rename' | 'copy' | 'concat' | 'timestamp';
  sources: string[];
  to: string;
}

/** In the order in which they run. */
export function transfersOf({ rename, copy, concat, timestamp }: Modifiers): Transfer[] {
  return [
    ...rename.map(({ from, to }): Transfer => ({ kind: 'rename', sources: [from], to })),
    ...copy.flatMap(({ from, to }) => to.map((target): Transfer => ({ kind: 'copy', sources: [from], to: target }))),
    ...concat.map(({ fields, to }): Transfer => ({ kind: 'concat', sources: fields, to })),
    ...timestamp.map(({ from, to }): Transfer => ({ kind: 'timestamp', sources: [from], to })),
  ];
}

export function rewritesId(modifiers: Modifiers): boolean {
  const renamed = modifiers.rename.map(({ from }) => from);
  const targets = transfersOf(modifiers).map(({ to }) => to);
  return [...renamed, ...targets, ...hiddenFields(modifiers)].some((name) => isWithin(name, '_id'));
}

/** Whether source data is missing from the result: deleted, randomised, or known to be written over. */
export function isLossy(modifiers: Modifiers): boolean {
  return hiddenFields(modifiers).length > 0 || overwrittenOriginals(modifiers).length > 0;
}

/** Where the renames put a field, or a path that leads into it. */
export function renamedPath(modifiers: Modifiers, path: string): string {
  return modifiers.rename.reduce((current, { from, to }) => movedPath(current, from, to) ?? current, path);
}

/** Undoes the renames and removes the added fields. It restores the source only where `isLossy` is false. */
export function inverseOf(modifiers: Modifiers): Inverse {
  // A field that was rewritten in place was not added, and holds all that is left of its original.
  const rewritten = overwrittenOriginals(modifiers);
  return {
    isInverse: true,
    delete: [...new Set(derivationsOf(modifiers).map(({ to }) => to))].filter((name) => !rewritten.includes(name)),
    rename: modifiers.rename.map(({ from, to }) => ({ from: to, to: from })).reverse(),
    copy: [],
    concat: [],
    timestamp: [],
    randomInteger: [],
    randomString: [],
    randomUuid: [],
  };
}

export function isInverse(modifiers: Modifiers): boolean {
  return 'isInverse' in modifiers;
}

/**
 * Whether the config shows that the step at this index of `transfersOf` replaces a value: its target is the key or a
 * position in an array, is hidden anyway, or has been read or made by then.
 */
export function showsOverwrite(modifiers: Modifiers, index: number): boolean {
  const transfers = transfersOf(modifiers);
  const to = transfers[index]?.to ?? '';
  const read = transfers.slice(0, index + 1).flatMap(({ kind, sources }) => (kind === 'rename' ? [] : sources));
  const made = transfers.slice(0, index).flatMap((it) => (it.kind === 'rename' ? [] : it.to));
  return (
    /\.\d+$/.test(to) ||
    ['_id', ...hiddenFields(modifiers)].some((name) => isWithin(to, name)) ||
    read.some((name) => isWithin(name, to)) ||
    made.includes(to)
  );
}

export function isWithin(path: string, field: string): boolean {
  return path === field || path.startsWith(`${field}.`);
}

/** Where the path leads once `from` is called `to`; null if it does not lead into `from`. */
export function movedPath(path: string, from: string, to: string): string | null {
  return isWithin(path, from) ? to + path.slice(from.length) : null;
}

export function randomisedFields({ randomInteger, randomString, randomUuid }: Modifiers): string[] {
  return [...randomInteger, ...randomString, ...randomUuid];
}

/** The fields to be deleted or randomised. */
export function hiddenFields(modifiers: Modifiers): string[] {
  return isInverse(modifiers) ? [] : [...new Set([...modifiers.delete, ...randomisedFields(modifiers)])];
}

function derivationsOf(modifiers: Modifiers): Transfer[] {
  return transfersOf(modifiers).filter(({ kind }) => kind !== 'rename');
}

/** A field is known to be the source's when it is `_id`, was renamed, or is read before any step made it. */
function overwrittenOriginals(modifiers: Modifiers): string[] {
  let originals = ['_id'];
  const overwritten: string[] = [];
  const hits = (target: string): boolean => originals.some((original) => isWithin(original, target));
  for (const { from, to } of modifiers.rename) {
    if (hits(to)) overwritten.push(to);
    originals = [to, ...originals.map((name) => movedPath(name, from, to) ?? name)];
  }
  const added: string[] = [];
  for (const { sources, to } of derivationsOf(modifiers)) {
    originals.push(...sources.filter((source) => !added.some((name) => isWithin(source, name))));
    (hits(to) ? overwritten : added).push(to);
  }
  return overwritten;
}
