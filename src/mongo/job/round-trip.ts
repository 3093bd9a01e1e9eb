/**
 * The reversed modifiers do not restore every document: one that had a field of its own under a name which a step adds
 * would lose it, or get it back under another name. A rollback to the source therefore looks at the original.
 */
import { differenceOf } from '../../bson/difference.js';
import { identityOf, keyOf } from '../../bson/keys.js';
import type { Finding } from '../../job/findings.js';
import { nameOf } from '../connection/namespace.js';
import type { Task } from '../mapping/tasks.js';
import type { LossTerms } from '../modifiers/index.js';
import {
  acceptance,
  compileModifiers,
  compileTakenNames,
  ModifierRejection,
  ownValueLoss,
} from '../modifiers/index.js';
import type { CollectionPair } from './collection-pair.js';
import { findingAbout, type MappedDocument } from './mapped-document.js';

const UNGUARDED: LossTerms = { owner: '*', acceptLoss: ['*'] };

interface RoundTrip {
  thereAndBack(original: Buffer): Buffer;
  takenNames(original: Buffer): string[];
}

const compiled = new WeakMap<Task, RoundTrip>();

/** Whether the document on its way back is what the migration made of `original`, so that nobody has changed it. */
export function isUnchangedSinceMigration(
  pair: Pick<CollectionPair, 'job' | 'task' | 'tolerate'>,
  original: Buffer,
  returning: Buffer,
): boolean {
  const roundTrip = roundTripOf(pair);
  try {
    return roundTrip !== null && differenceOf(returning, roundTrip.thereAndBack(original), pair.tolerate) === null;
  } catch (error) {
    if (error instanceof ModifierRejection) return false;
    throw error;
  }
}

/** Rejects the replacements that would take a value from their originals which the migration's config does not show. */
export async function withoutLossyReplacements(
  pair: Pick<CollectionPair, 'destination' | 'details' | 'job' | 'task'>,
  wanted: MappedDocument[],
): Promise<{ replacements: MappedDocument[]; rejected: Finding[] }> {
  const roundTrip = roundTripOf(pair);
  if (!roundTrip) return { replacements: wanted, rejected: [] };
  const terms = { owner: nameOf(pair.details.destination), acceptLoss: pair.task.acceptLoss };
  const reasons = new Map<string, string>();
  for await (const page of pair.destination.lookup(wanted.map(({ key }) => key))) {
    for (const original of page.documents()) {
      const losses = roundTrip.takenNames(original).map((field) => ownValueLoss(terms, field));
      const loss = losses.find(({ accepted }) => !accepted);
      if (loss) reasons.set(identityOf(keyOf(original)), `${loss.what} ${acceptance(loss)}`);
    }
  }
  return {
    replacements: wanted.filter(({ key }) => !reasons.has(identityOf(key))),
    rejected: wanted.flatMap(({ key, sourceKey }) => {
      const reason = reasons.get(identityOf(key));
      return reason ? findingAbout('rejected', sourceKey, { reason }) : [];
    }),
  };
}

function roundTripOf({ job, task }: Pick<CollectionPair, 'job' | 'task'>): RoundTrip | null {
  const { forward, modifiers, toSource } = task;
  if (!toSource || !modifiers || !forward?.modifiers) return null;
  let roundTrip = compiled.get(task);
  if (!roundTrip) {
    const there = compileModifiers(forward.modifiers, job.name, UNGUARDED);
    const back = compileModifiers(modifiers, job.name, UNGUARDED);
    roundTrip = { thereAndBack: (original) => back(there(original)), takenNames: compileTakenNames(forward.modifiers) };
    compiled.set(task, roundTrip);
  }
  return roundTrip;
}
