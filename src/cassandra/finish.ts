import type { CheckResult } from '../engine/engine.js';
import type { CollectionWork } from '../engine/work.js';
import { NOT_MENDED } from './compare/ranges.js';
import { clearRefutations } from './compare/refutations.js';
import type { Details, EngineContext } from './job/context.js';
import { originProblem, presentChanges } from './job/identities.js';
import { loadMapping } from './job/table-pair.js';
import { skipsFinishedParts } from './job/token-ranges.js';
import { TrackedRun } from './job/tracking.js';
import { KEY_EXPIRES, unreadStamps } from './mapping/unread-stamps.js';
import { checkIndexes } from './schema/indexes.js';

const OVERRULING =
  'A repair does not win over a newer write or deletion at the target. To overrule those, add --conf transform.custom.writetime=MICROSECONDS with the present time.';

export async function finish(context: EngineContext, work: CollectionWork<Details>): Promise<CheckResult> {
  const { job, collection } = work;
  if (context.kind === 'guardrail') return { problems: [], notes: [] };
  const changes = await presentChanges(context, collection);
  if (changes.target) return { problems: [changes.target], notes: [] };
  const { copy, compare, extras } = collection.tallies;
  const mapping = await loadMapping(context, collection.details);
  const result = await checkIndexes(context, collection, mapping);
  if (changes.origin) result.problems.push(originProblem(changes.origin));
  const unread = (copy?.written || compare?.repaired) && unreadStamps(context.spec, mapping);
  if (unread) result.notes.push(unread.message);
  const { keyless = 0 } = copy ?? compare ?? {};
  if (keyless > 0) result.notes.push(`${keyless} rows were skipped for a null in the target’s primary key.`);
  const { read: counted = 0 } = extras ?? {};
  const { written = 0, uncounted = 0 } = copy ?? {};
  if (uncounted > 0 && !mapping.origin.hasCounters) result.notes.push(KEY_EXPIRES);
  if (extras && counted !== written) {
    const isShort = counted < written - uncounted && mapping.keepsKeys;
    const sentence = `${written} rows were written, and the target holds ${counted}. docferry compare checks each of them.`;
    result[isShort ? 'problems' : 'notes'].push(sentence);
  }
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
  const rerun = rerunResult(work);
  result.problems.push(...rerun.problems);
  result.notes.push(...rerun.notes);
  const isPartial = skipsFinishedParts(collection, 'compare');
  if (context.kind === 'compare') {
    const findings = await context.jobStore.findingsOf(collection.id).firstPage();
    if (findings.some(({ reason }) => reason === NOT_MENDED) && !mapping.target.hasCounters)
      result.notes.push(OVERRULING);
    if (findings.length === 0 && !isPartial && job.options.samplePercent === null)
      await clearRefutations(context, work);
  }
  await TrackedRun.of(context, collection)?.end('completed');
  return { ...result, isPartial };
}

function rerunResult({ job, collection }: CollectionWork<Details>): CheckResult {
  const { run } = collection.details;
  if (!run?.previous) return { problems: [], notes: [] };
  const isCounted = !job.options.verify;
  const done = isCounted ? 'copied and counted' : job.kind === 'migrate' ? 'copied' : 'compared';
  const lost = `The target has been truncated or made anew since run ${run.previous} began, so rows that this rerun left out may be gone. A run without --no-verify checks each of them.`;
  return {
    // A comparison of the whole table names those rows itself.
    problems: run.followsEmptying && isCounted ? [lost] : [],
    notes: [`Only the token ranges that run ${run.previous} left unfinished were ${done}.`],
  };
}
