/** CDM's DiffData: each row of the origin against its counterpart. Rows that only the target has are not looked for. */
import type { Finding, Range } from '../../model/collection.js';
import type { RangeWork } from '../../model/engine.js';
import type { Route } from '../route.js';
import { sameValue } from '../values/items.js';
import { keyOf, rejectedFinding } from './findings.js';
import type { Held } from './lookup.js';
import { lookUp } from './lookup.js';
import type { Entry } from './reshaper.js';
import { describeKey, identityOf } from './selection.js';
import { lifeOf } from './stamps.js';
import type { Cell, Unit } from './target-table.js';
import type { Outcome, Scan } from './walk.js';
import { walk } from './walk.js';
import type { Writer } from './writer.js';

/** A copy expires a moment after its original, so the two sides may rightly differ in a cell this close to its end. */
const EXPIRING_SECONDS = 15;
const NOT_MENDED =
  'It was written again, but the target has a newer write or deletion, or a value where the origin has null.';

export interface Repairs {
  writer: Writer;
  missing: boolean;
  different: boolean;
}

interface Difference {
  entry: Entry;
  kind: 'missing' | 'different';
  columns: string[];
}

export function compareRange(
  route: Route,
  scan: Scan,
  repairs: Repairs | null,
  work: RangeWork,
  range: Range,
): Promise<Range> {
  const { reshaper, context } = route;
  const { id } = work.collection;
  return walk(scan, work, range, async (rows) => {
    const { entries, rejections, skipped, keyless } = reshaper.reshape(rows.all());
    const suspects = await differences(route, entries, false);
    const found = await differences(route, entriesOf(suspects), true);
    const due = found.filter(({ kind }) => repairs?.[kind]);
    const refused = repairs && due.length > 0 ? await repairs.writer.write(entriesOf(due)) : [];
    const [tried, unmended] = [due, await differences(route, entriesOf(due), true)].map(
      (some) => new Set(entriesOf(some)),
    );
    const isCorrected = ({ entry }: Difference): boolean => !!tried?.has(entry) && !unmended?.has(entry);

    const failed = [...rejections, ...refused];
    await context.ledger.addFindings(
      id,
      failed.map((rejection) => rejectedFinding(scan, reshaper.selection, rejection)),
    );
    // A row that was refused is reported as that, and not as missing too.
    const left = found.filter((difference) => !isCorrected(difference));
    const rawKeyOf = ({ entry }: Difference): string => keyOf(reshaper.selection, entry.source).rawKey;
    const rejected = new Set(
      (await context.ledger.findingsFor(id, 'rejected', left.map(rawKeyOf))).map(({ rawKey }) => rawKey),
    );
    const unexplained = left.filter((difference) => !rejected.has(rawKeyOf(difference)));
    await context.ledger.addFindings(
      id,
      unexplained.map((each) => findingOf(each, !!tried?.has(each.entry))),
    );

    const [missing = [], mismatch = []] = ['missing', 'different'].map((wanted) =>
      found.filter(({ kind }) => kind === wanted),
    );
    const [correctedMissing, correctedMismatch] = [
      missing.filter(isCorrected).length,
      mismatch.filter(isCorrected).length,
    ];
    const flag = (difference: Difference): Outcome => (isCorrected(difference) ? 'DIFF_CORRECTED' : 'DIFF');
    return {
      tally: {
        ...{ read: rows.length, valid: entries.length - found.length, skipped, keyless, error: failed.length },
        ...{ missing: missing.length, mismatch: mismatch.length, correctedMissing, correctedMismatch },
        ...{ repaired: correctedMissing + correctedMismatch, written: correctedMissing },
      },
      flagged: [
        ...found.map((difference) => ({ source: difference.entry.source, outcome: flag(difference) })),
        ...failed.map(({ source }) => ({ source, outcome: 'FAIL' as const })),
      ],
    };
  });
}

function entriesOf(found: Difference[]): Entry[] {
  return found.map(({ entry }) => entry);
}

/** The first look reads values alone. Only suspects are worth their TTLs. */
async function differences(route: Route, entries: Entry[], withStamps: boolean): Promise<Difference[]> {
  if (entries.length === 0) return [];
  const held = await lookUp(route, entries, { withStamps });
  return entries.flatMap((entry): Difference[] => {
    const main = entry.units.at(-1);
    if (main && !held.has(main) && mustExist(main)) return [{ entry, kind: 'missing', columns: [] }];
    const columns = entry.units.flatMap((unit) => differingColumns(route, unit, held.get(unit)));
    return columns.length > 0 ? [{ entry, kind: 'different', columns }] : [];
  });
}

function isExpiring(cell: Cell | null | undefined): boolean {
  return cell?.pieces.some(({ stamp }) => lifeOf(stamp) <= EXPIRING_SECONDS) ?? false;
}

function mustExist({ shape, cells, stamps }: Unit): boolean {
  if (cells.some(Boolean)) return cells.some((cell) => cell && !isExpiring(cell));
  return !shape.isStatic && !shape.table.hasCounters && lifeOf(stamps.of(null, null)) > EXPIRING_SECONDS;
}

function differingColumns({ context }: Route, { shape, cells }: Unit, held: Held | undefined): string[] {
  const leavesFilledJson = context.kind === 'compare' && !context.spec.extractJson?.overwrite;
  const differing = shape.feeds.filter(({ target, from }, index) => {
    const present = held?.selection.value(held.row, target) ?? null;
    if (sameValue(target.type, cells[index]?.value ?? null, present)) return false;
    if (isExpiring(cells[index]) || (from === 'json' && present && leavesFilledJson)) return false;
    // Only what the origin has lost can be a copy's last moments.
    const mayHaveExpired = target.type.multiCell || !cells[index];
    const ttls = mayHaveExpired && held ? held.selection.stampsOf(held.row, target, 'ttl') : [];
    return !ttls.some((ttl) => ttl && lifeOf({ ttl }) <= EXPIRING_SECONDS);
  });
  return differing.map(({ target }) => target.name);
}

/** It names the row by the target's key. */
function findingOf({ entry, kind, columns }: Difference, rewritten: boolean): Finding {
  const { shape, key = [] } = entry.units.at(-1) ?? {};
  return {
    kind,
    key: describeKey(shape?.key ?? [], key),
    rawKey: Buffer.from(identityOf(key), 'latin1').toString('base64'),
    ...(kind === 'different' && { variant: 'value', paths: columns }),
    ...(rewritten && { reason: NOT_MENDED }),
  };
}
