/** CDM's DiffData: each row of the origin against its counterpart. */
import type { RangeWork } from '../../engine/work.js';
import type { Finding } from '../../job/findings.js';
import type { Range, Tally } from '../../job/stages.js';
import type { RawRow } from '../connection/raw-rows.js';
import type { Details } from '../job/context.js';
import type { TablePair } from '../job/table-pair.js';
import type { MappedRow } from '../mapping/reshaper.js';
import { describeKey, identityOf } from '../mapping/selection.js';
import { rejectedFinding } from '../read/findings.js';
import { type PartOutcome, type Scan, walk } from '../read/walk.js';
import type { Writer } from '../write/writer.js';
import { Comparer, type Difference, entriesOf, sharingStatics, withStaticsOnce } from './differences.js';
import { mayExpire, mustExist } from './expiry.js';
import { noteMismatch } from './mismatches.js';

const NOT_MENDED =
  'It was written again, but the target has a newer write or deletion, or a value where the origin has null.';

export interface Repairs {
  writer: Writer;
  missing: boolean;
  different: boolean;
}

export function compareRange(
  pair: TablePair,
  scan: Scan,
  repairs: Repairs | null,
  work: RangeWork<Details>,
  range: Range,
): Promise<Range> {
  const { reshaper, findings } = pair;
  const { stage, details } = work.collection;
  const by = stage === 'compare' && details.verification?.by === 'keys' ? 'keys' : 'values';
  return walk(scan, work, range, async (rows) => {
    const { entries, rejections, skipped, keyless } = reshaper.reshape(rows.all());
    const comparer = new Comparer(pair, by);
    const suspects = await comparer.differences(entries);
    const found = await comparer.differences(sharingStatics(entriesOf(suspects), entries));
    const due = found.filter(({ kind }) => repairs?.[kind]);
    const refused = repairs && due.length > 0 ? await repairs.writer.write(withStaticsOnce(entriesOf(due))) : [];
    const tried = new Set(entriesOf(due));
    // A row is named as it is after the repair, which may have turned a missing one into a wrong one.
    const after = await comparer.differences(entriesOf(due));
    const unmended = new Map(
      (repairs?.different ? await comparer.breakTies(repairs.writer, after) : after).map((each) => [each.entry, each]),
    );
    const isCorrected = ({ entry }: Difference): boolean => tried.has(entry) && !unmended.has(entry);

    const failed = [...rejections, ...refused.filter(({ wasWritten }) => !wasWritten)];
    const left = found.filter((each) => !isCorrected(each)).map((each) => unmended.get(each.entry) ?? each);
    if (left.length + failed.length > 0) await noteMismatch(pair.jobStore, work);
    await findings.add(failed.map((rejection) => rejectedFinding(scan, reshaper.selection, rejection)));
    // A row that was refused is reported as that, and not as missing too.
    await findings.addUnlessRejected(left.map((each) => findingOf(each, tried.has(each.entry))));

    const [missing = [], mismatch = []] = ['missing', 'different'].map((wanted) =>
      found.filter(({ kind }) => kind === wanted),
    );
    const [correctedMissing, correctedMismatch] = [
      missing.filter(isCorrected).length,
      mismatch.filter(isCorrected).length,
    ];
    const flag = (difference: Difference): PartOutcome => (isCorrected(difference) ? 'DIFF_CORRECTED' : 'DIFF');
    return {
      tally: {
        ...{ read: rows.length, valid: entries.length - found.length, skipped, keyless, error: failed.length },
        ...{ missing: missing.length, mismatch: mismatch.length, correctedMissing, correctedMismatch },
        ...{ repaired: correctedMissing + correctedMismatch, written: correctedMissing },
        ...whereabouts(comparer, entries, left, failed, rows.length),
      },
      flagged: [
        ...found.map((difference) => ({ source: difference.entry.source, outcome: flag(difference) })),
        ...failed.map(({ source }) => ({ source, outcome: 'FAIL' as const })),
      ],
    };
  });
}

export function differences(pair: TablePair, entries: MappedRow[], withStamps: boolean): Promise<Difference[]> {
  return new Comparer(pair, withStamps ? 'values' : 'keys').differences(entries);
}

export function breakTies(pair: TablePair, writer: Writer, found: Difference[]): Promise<Difference[]> {
  return new Comparer(pair).breakTies(writer, found);
}

/** Where a page's rows have gone, for the balance. The first four counters are of the origin's rows, the rest of the target's. */
function whereabouts(
  comparer: Comparer,
  entries: MappedRow[],
  left: Difference[],
  failed: { source: RawRow }[],
  read: number,
): Tally {
  const findings = new Set([...entriesOf(left), ...failed].map(({ source }) => source));
  const [arrived, expired] = [new Set<RawRow>(), new Set<RawRow>()];
  let [present, mayVanish] = [0, 0];
  for (const entry of entries) {
    const main = entry.rowWrites.at(-1);
    if (!main) continue;
    const isPresent = comparer.isPresent(entry);
    if (isPresent) present++;
    // Static cells cease to be a row when their partition gets one.
    if (isPresent && (main.group.isStatic || mayExpire(main))) mayVanish++;
    if (findings.has(entry.source)) continue;
    if (isPresent || mustExist(main)) arrived.add(entry.source);
    else if (mayExpire(main)) expired.add(entry.source);
  }
  for (const source of arrived) expired.delete(source);
  return {
    ...{ arrived: arrived.size, expired: expired.size, findings: findings.size },
    leftOut: read - arrived.size - expired.size - findings.size,
    ...{ present, mayVanish, unequal: left.filter(({ entry }) => comparer.isPresent(entry)).length },
  };
}

/** It names the row by the target's key. */
function findingOf({ entry, kind, columns, lifetimes }: Difference, rewritten: boolean): Finding {
  const ofTtl = lifetimes.length > 0 && `The TTL of ${lifetimes.join(', ')} differs.`;
  const { group, key = [] } = entry.rowWrites.at(-1) ?? {};
  return {
    kind,
    key: describeKey(group?.key ?? [], key),
    rawKey: Buffer.from(identityOf(key), 'latin1').toString('base64'),
    ...(kind === 'different' && { variant: 'value', paths: columns }),
    ...(rewritten ? { reason: NOT_MENDED, cause: 'newer-write' } : ofTtl && { reason: ofTtl }),
  };
}
