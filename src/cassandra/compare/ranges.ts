/** CDM's DiffData: each row of the origin against its counterpart. Rows that only the target has are not looked for. */
import type { RangeWork } from '../../engine/work.js';
import type { Finding } from '../../job/findings.js';
import type { Range } from '../../job/stages.js';
import type { TablePair } from '../job/table-pair.js';
import type { MappedRow } from '../mapping/reshaper.js';
import { describeKey, identityOf } from '../mapping/selection.js';
import type { RowWrite } from '../mapping/target-table.js';
import { rejectedFinding } from '../read/findings.js';
import type { StoredRow } from '../read/lookup.js';
import { lookUp } from '../read/lookup.js';
import type { PartOutcome, Scan } from '../read/walk.js';
import { walk } from '../read/walk.js';
import { sameValue } from '../values/items.js';
import type { Writer } from '../write/writer.js';
import { differsOnlyByExpiry, mustExist } from './expiry.js';
import { noteRefutation } from './refutations.js';
import { sharingStatics, withStaticsOnce } from './statics.js';
import { restamped, TIE_BREAKS_MICROSECONDS } from './ties.js';

export const NOT_MENDED =
  'It was written again, but the target has a newer write or deletion, or a value where the origin has null.';

export interface Repairs {
  writer: Writer;
  missing: boolean;
  different: boolean;
}

interface Difference {
  entry: MappedRow;
  kind: 'missing' | 'different';
  columns: string[];
}

export function compareRange(
  pair: TablePair,
  scan: Scan,
  repairs: Repairs | null,
  work: RangeWork,
  range: Range,
): Promise<Range> {
  const { reshaper, findings } = pair;
  return walk(scan, work, range, async (rows) => {
    const { entries, rejections, skipped, keyless } = reshaper.reshape(rows.all());
    const suspects = await differences(pair, entries, false);
    const found = await differences(pair, sharingStatics(entriesOf(suspects), entries), true);
    const due = found.filter(({ kind }) => repairs?.[kind]);
    const refused = repairs && due.length > 0 ? await repairs.writer.write(withStaticsOnce(entriesOf(due))) : [];
    const tried = new Set(entriesOf(due));
    // A row is named as it is after the repair, which may have turned a missing one into a wrong one.
    const after = await differences(pair, entriesOf(due), true);
    const unmended = new Map(
      (repairs?.different ? await breakTies(pair, repairs.writer, after) : after).map((each) => [each.entry, each]),
    );
    const isCorrected = ({ entry }: Difference): boolean => tried.has(entry) && !unmended.has(entry);

    const failed = [...rejections, ...refused.filter(({ wasWritten }) => !wasWritten)];
    const left = found.filter((each) => !isCorrected(each)).map((each) => unmended.get(each.entry) ?? each);
    if (left.length + failed.length > 0) await noteRefutation(pair.jobStore, work);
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
      },
      flagged: [
        ...found.map((difference) => ({ source: difference.entry.source, outcome: flag(difference) })),
        ...failed.map(({ source }) => ({ source, outcome: 'FAIL' as const })),
      ],
    };
  });
}

/** Gives what still differs afterwards. */
export async function breakTies(pair: TablePair, writer: Writer, unmended: Difference[]): Promise<Difference[]> {
  const { borrowing } = pair.reshaper;
  for (const microseconds of TIE_BREAKS_MICROSECONDS) {
    const rewrites = unmended.flatMap(({ entry, columns }) => {
      const tied = columns.filter((name) => borrowing.includes(name));
      return restamped(entry, tied, microseconds) ?? [];
    });
    if (rewrites.length === 0) break;
    await writer.write(withStaticsOnce(rewrites));
    unmended = await differences(pair, entriesOf(unmended), true);
  }
  return unmended;
}

function entriesOf(found: Difference[]): MappedRow[] {
  return found.map(({ entry }) => entry);
}

/** The first look reads values alone. Only suspects are worth their TTLs. */
export async function differences(pair: TablePair, entries: MappedRow[], withStamps: boolean): Promise<Difference[]> {
  if (entries.length === 0) return [];
  const stored = await lookUp(pair, entries, { withStamps });
  return entries.flatMap((entry): Difference[] => {
    const main = entry.rowWrites.at(-1);
    if (main && !stored.has(main) && mustExist(main)) return [{ entry, kind: 'missing', columns: [] }];
    const columns = entry.rowWrites.flatMap((rowWrite) => differingColumns(pair, rowWrite, stored.get(rowWrite)));
    return columns.length > 0 ? [{ entry, kind: 'different', columns }] : [];
  });
}

function differingColumns(
  { leavesFilledJson }: Pick<TablePair, 'leavesFilledJson'>,
  { group, cells }: RowWrite,
  stored: StoredRow | undefined,
): string[] {
  const differing = group.columnSources.filter(({ target, from }, index) => {
    const present = stored?.selection.value(stored.row, target) ?? null;
    if (sameValue(target.type, cells[index]?.value ?? null, present)) return false;
    if (from === 'json' && present && leavesFilledJson) return false;
    return !differsOnlyByExpiry(target, cells[index] ?? null, stored);
  });
  return differing.map(({ target }) => target.name);
}

/** It names the row by the target's key. */
function findingOf({ entry, kind, columns }: Difference, rewritten: boolean): Finding {
  const { group, key = [] } = entry.rowWrites.at(-1) ?? {};
  return {
    kind,
    key: describeKey(group?.key ?? [], key),
    rawKey: Buffer.from(identityOf(key), 'latin1').toString('base64'),
    ...(kind === 'different' && { variant: 'value', paths: columns }),
    ...(rewritten && { reason: NOT_MENDED }),
  };
}
