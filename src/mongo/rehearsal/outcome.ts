/** Puts what the trials have shown into the words and figures of `plan`. */
import { problem, type Problem } from '../../engine/assessment.js';
import type { Rehearsal, RehearsedCollection } from '../../engine/rehearsal.js';
import type { Finding } from '../../job/findings.js';
import { listOf } from '../../messages/wording.js';
import { lossProblem } from '../plan/platform-checks.js';
import type { Trial } from './collection.js';

const LISTED_FINDINGS = 20;
const SHOWN_KEYS = 3;
const MOST_REASONS = 5;

export function rehearsedCollection({ plan, sizes, losses, findings }: Trial): RehearsedCollection {
  const { refused, changed } = sortedOut(findings);
  return {
    source: plan.source,
    destination: plan.destination,
    documents: sizes.length,
    bytes: sum(sizes),
    largestBytes: Math.max(0, ...sizes),
    losses: losses.map(({ name }) => name),
    refused: refused.length,
    changed: changed.length,
    findings: [refused, changed].flatMap((it) => it.slice(0, LISTED_FINDINGS)).map(({ rawKey, ...shown }) => shown),
  };
}

export function rateOf(trials: Trial[]): Rehearsal['rate'] {
  const writes = trials.flatMap(({ written }) => (written?.documents ? written : []));
  if (writes.length === 0) return null;
  const seconds = sum(writes.map((it) => it.seconds));
  return {
    documentsPerSecond: sum(writes.map((it) => it.documents)) / seconds,
    bytesPerSecond: sum(writes.map((it) => it.bytes)) / seconds,
  };
}

export function problemsOf(trial: Trial): Problem[] {
  const { plan, losses, differences, fault, searchedOnly } = trial;
  const notes = [
    searchedOnly !== null &&
      `Its largest documents were looked for among the first ${searchedOnly} only. docferry guardrail measures them all.`,
    plan.details.destinationKind !== null &&
      'Its destination exists already. The options, indexes and documents there took no part in the rehearsal.',
  ];
  return [
    ...losses.map((loss) => schemaProblem(trial, loss)),
    ...differences.map((text) => problem('error', plan.source, `Its schema came back changed. ${text}`)),
    ...documentProblems(trial),
    ...(fault === null ? [] : [problem('error', plan.source, `Its rehearsal failed: ${fault}`)]),
    ...notes.flatMap((note) => (note ? problem('note', plan.source, note) : [])),
  ];
}

/** `run` blocks a time series that is refused, whatever `acceptLoss` says: its measurements would stay behind. */
function schemaProblem({ plan }: Trial, loss: Trial['losses'][number]): Problem {
  if (loss.part !== 'timeseries') return lossProblem(plan.source, loss);
  return problem('error', plan.source, loss.what, 'Fix that, or exclude it.');
}

function documentProblems({ plan, sizes, findings }: Trial): Problem[] {
  const { refused, changed } = sortedOut(findings);
  const among = (some: Finding[]): string => `${some.length} of ${sizes.length} sampled documents`;
  const keysOf = (some: Finding[]): string =>
    listOf(
      some.map(({ key }) => key),
      SHOWN_KEYS,
    );
  const problems = [...new Set(refused.map(({ reason }) => reason))].slice(0, MOST_REASONS).map((reason) => {
    const alike = refused.filter((it) => it.reason === reason);
    const message = `${among(alike)} would be rejected: ${reason}. Keys: ${keysOf(alike)}.`;
    return problem('error', plan.source, message, 'Fix them at the source or with a modifier, or filter them out.');
  });
  if (changed.length === 0) return problems;
  const paths = [...new Set(changed.flatMap((it) => it.paths ?? []))];
  const how = paths.length > 0 ? `came back changed in ${listOf(paths)}` : 'did not come back';
  const message = `${among(changed)} ${how}. Keys: ${keysOf(changed)}.`;
  return [...problems, problem('error', plan.source, message, toleranceFor(changed))];
}

function toleranceFor(changed: Finding[]): string | null {
  const variants = new Set(changed.map(({ variant }) => variant ?? 'value'));
  if (variants.has('value')) return null;
  // A finding names only its gravest kind.
  const kinds = variants.has('number-type') ? ['field-order', 'number-type'] : ['field-order'];
  return `Their values are the same. To accept that, set "tolerate": ${JSON.stringify(kinds)}.`;
}

function sortedOut(findings: Finding[]): { refused: Finding[]; changed: Finding[] } {
  return {
    refused: findings.filter(({ kind }) => kind === 'rejected'),
    changed: findings.filter(({ kind }) => kind !== 'rejected'),
  };
}

function sum(figures: number[]): number {
  return figures.reduce((all, one) => all + one, 0);
}
