import type { CollectionWork } from '../engine/work.js';
import { addsUp, type Balance } from '../job/balance.js';
import type { CheckResult } from '../lifecycle/events.js';
import { listOf } from '../messages/wording.js';
import { balanceFor } from './compare/balance.js';
import { clearMismatches } from './compare/mismatches.js';
import type { Details, EngineContext, TableRecord } from './job/context.js';
import { originProblem, presentChanges } from './job/identities.js';
import { loadTablePair, type TablePair } from './job/table-pair.js';
import { isSampled, skipsFinishedParts } from './job/token-ranges.js';
import { TrackedRun } from './job/tracking.js';
import { KEY_EXPIRES, unreadStamps } from './mapping/unread-stamps.js';
import { lossReport } from './plan/losses.js';
import { checkIndexes } from './schema/indexes.js';

const OVERRULING =
  'A repair does not win over a newer write or deletion at the target. To overrule those, add --conf transform.custom.writetime=MICROSECONDS with the present time.';
const OVERRULING_COUNTERS =
  'A repair takes back nothing that the target has counted. To set its counters to the origin’s totals, add --conf docferry.overwriteCounters=true.';
const DECLARE_OTHERS = '--conf docferry.existingDocuments=others';
const EXTRA_ROWS = `The target has rows that the origin lacks, and docferry deletes nothing from Cassandra. Delete them with CQL, by the keys that docferry report lists, and give the same command again. If they are someone else’s, add ${DECLARE_OTHERS}.`;
const UNEQUAL_COUNTS = 'To name the rows that the target lacks, give the same command again.';
const CHANGING_ROWS =
  'Rows were written or deleted while the table was checked, or several rows of the origin have become one row of the target. Stop the writes, and give the same command again.';

export async function finish(context: EngineContext, work: CollectionWork<Details>): Promise<CheckResult> {
  const { job, collection } = work;
  if (context.kind === 'guardrail') return { problems: [], notes: [] };
  const changes = await presentChanges(context, collection);
  if (changes.target) return { problems: [changes.target], notes: [] };
  const { copy, compare } = collection.tallies;
  const pair = await loadTablePair(context, collection);
  const { mapping } = pair;
  const result = await checkIndexes(context, collection, mapping);
  const lost = await lossReport(context, mapping);
  result.problems.push(...lost.problems);
  result.notes.push(...lost.notes);
  if (changes.origin) result.problems.push(originProblem(changes.origin));
  const unread = (copy?.written || compare?.repaired) && unreadStamps(context.spec, mapping);
  if (unread) result.notes.push(unread.message);
  const { unreadableTtl: copiedWith } = collection.details;
  if (unread && copiedWith && copiedWith !== context.spec.unreadableTtl)
    result.problems.push(
      `It was copied with docferry.unreadableTtl ${copiedWith}. To copy it with other TTLs, give docferry run --restart.`,
    );
  const { keyless = 0 } = copy ?? compare ?? {};
  if (keyless > 0) result.notes.push(`${keyless} rows were skipped for a null in the target’s primary key.`);
  if (copy?.uncounted && !mapping.origin.hasCounters) result.notes.push(KEY_EXPIRES);
  const sparesCounters =
    context.kind === 'compare' && mapping.target.hasCounters && !context.spec.autocorrect.missingCounter;
  if (sparesCounters && (await context.jobStore.findingsOf(collection.id).exist('missing')))
    result.notes.push('A repair restores missing counter rows only with --conf autocorrect.missing.counter=true.');
  const { partsFailed = 0 } = (context.kind === 'compare' ? compare : copy) ?? {};
  if (partsFailed > 0) {
    const [first] = await context.jobStore.findingsOf(collection.id).firstPage('rejected');
    if (first)
      result.notes.push(
        `Failed token ranges: ${partsFailed}. The first rejected row is ${first.key}: ${first.reason}.`,
      );
  }
  const { run, verification } = collection.details;
  if (run?.previous) {
    const done = job.kind === 'migrate' ? 'copied' : 'compared';
    result.notes.push(`Only the token ranges that run ${run.previous} left unfinished were ${done}.`);
  }
  const balance = verification && (await balanceFor(context, work, pair));
  if (balance) result.notes.push(...(await remediesFor(pair, collection, balance)));
  const isPartial = skipsFinishedParts(collection, 'compare');
  if (context.kind === 'compare') {
    const findings = await pair.findings.firstPage();
    if (findings.some(({ cause }) => cause === 'newer-write'))
      result.notes.push(mapping.target.hasCounters ? OVERRULING_COUNTERS : OVERRULING);
    if (findings.length === 0 && balance && addsUp(balance) && !isSampled(work)) await clearMismatches(context, work);
  }
  await TrackedRun.of(context, collection)?.end('completed');
  return { ...result, isPartial, balance };
}

/** For what no repair removes, since docferry deletes nothing from Cassandra. */
async function remediesFor(
  { findings, unfilled }: TablePair,
  record: TableRecord,
  balance: Balance,
): Promise<string[]> {
  const { details, tallies } = record;
  const remedies: string[] = [];
  if (await findings.exist('extra')) remedies.push(EXTRA_ROWS);
  const paths = new Set((await findings.firstPage('different')).flatMap((finding) => finding.paths ?? []));
  const leftOver = unfilled.flatMap(({ name }) => (paths.has(name) ? name : []));
  if (leftOver.length > 0) {
    remedies.push(
      `The target has values in ${listOf(leftOver)}, which no column of the origin fills. Delete them with CQL. If they are someone else’s, add ${DECLARE_OTHERS}.`,
    );
  }
  if (addsUp(balance)) return remedies;
  const [before, now] = [details.othersAtStart ?? 0, tallies.recheck?.others ?? 0];
  if (now > balance.destination.others && details.verification?.existingDocuments === null) {
    const unclear = `The target held ${before} rows of other people before the copy, and now has ${now} that the origin lacks, which are not the same ones. If all are other people’s, add ${DECLARE_OTHERS}. To list them, add --conf docferry.existingDocuments=earlier-copy.`;
    return [...remedies, unclear];
  }
  return [...remedies, details.verification?.by === 'counts' ? UNEQUAL_COUNTS : CHANGING_ROWS];
}
