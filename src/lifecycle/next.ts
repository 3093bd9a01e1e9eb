/**
 * A collection's life cycle. Nothing else sets a record's state, stage, step or verdict.
 *
 *   pending ► working ► completed, or streaming until the cut-over
 *      ▲         ▼
 *      └───── blocked          a retry or a change on the servers leads back to pending, or to dropped
 */
import { imbalanceOf } from '../job/balance.js';
import { type CollectionPlan, type CollectionRecord, isOpen } from '../job/collection-record.js';
import { type FindingCounts, NO_FINDINGS, verdictOf } from '../job/findings.js';
import { isStreamed, type JobRecord, movesData } from '../job/job.js';
import type { Permit } from '../job/permit.js';
import { addTallies, type Range, type Stage, stagesOf, type Tally } from '../job/stages.js';
import type { CheckResult, CollectionEvent, Facts } from './events.js';

export const VERDICT_WITHDRAWN =
  'docferry undo has put back earlier documents since the last comparison, so its verdict is withdrawn.';

type Job = Pick<JobRecord, 'kind' | 'flows' | 'options'>;

/** The record after the event, or null if the event does not apply to it. `at` is in milliseconds since the epoch. */
export function next<Details>(
  job: Job,
  record: CollectionRecord<Details> | null,
  event: CollectionEvent<Details>,
  at: number,
): CollectionRecord<Details> | null {
  const changes = changesFor(job, record, event, at);
  return changes && withFacts({ ...record, ...changes } as CollectionRecord<Details>, event);
}

export function withFacts<Details>(
  record: CollectionRecord<Details>,
  { details, notes = [] }: Facts<Details>,
): CollectionRecord<Details> {
  return { ...record, details: { ...record.details, ...details }, notes: [...new Set([...record.notes, ...notes])] };
}

export function firstRecord<Details>(job: Job, plan: CollectionPlan<Details>): CollectionRecord<Details> {
  return {
    ...plan,
    permit: plan.permit ?? null,
    state: 'pending',
    stage: stagesOf(job)[0] ?? 'finish',
    step: 0,
    tallies: {},
    durations: {},
    ranges: null,
    repair: false,
    reopenedAt: null,
    stageStartedAt: null,
    startedAt: null,
    finishedAt: null,
    fault: null,
    verdict: null,
    balance: null,
    findings: NO_FINDINGS,
    problems: [],
    notes: [],
  };
}

/** Whether a retry has a completed collection checked again. */
export function needsRecheck(job: Job, { state, verdict }: CollectionRecord, consent: Permit | null): boolean {
  const fellShort = verdict === 'differences' || (verdict === 'counted' && job.options.verify);
  return state === 'completed' && movesData(job) && (fellShort || consent !== null);
}

type Changes = Partial<CollectionRecord> | null;

function changesFor(job: Job, record: CollectionRecord | null, event: CollectionEvent, at: number): Changes {
  if (event.type === 'listed') {
    const reopenedAt = isStreamed(job, event.plan) ? at : null;
    return { ...firstRecord(job, event.plan), step: (record?.step ?? 0) + 1, reopenedAt };
  }
  if (!record || (record.state === 'dropped' && event.type !== 'learned')) return null;
  const whileOpen = (changes: Changes): Changes => (isOpen(record) ? { fault: null, ...changes } : null);
  const reopened = (stage: Stage): Changes => ({
    ...rewound(job, record, stage),
    reopenedAt: isStreamed(job, record) ? at : record.reopenedAt,
  });
  switch (event.type) {
    case 'stageStarted':
      return whileOpen({
        state: 'working',
        startedAt: record.startedAt ?? at,
        stageStartedAt: record.stageStartedAt ?? at,
      });
    case 'checkpointed':
      return whileOpen({ ranges: event.ranges });
    case 'rangesStopped':
      return { step: record.step + 1, ranges: folded(event.ranges) };
    case 'stageDone':
      return whileOpen(afterStage(job, record, event.tally, at));
    case 'finished':
      return whileOpen({ ...afterStage(job, record, undefined, at), ...judged(job, record, event), finishedAt: at });
    case 'failed': {
      const { fault, findings = record.findings } = event;
      if (fault.passing) return whileOpen({ fault });
      return { state: 'blocked', step: record.step + 1, fault, findings, stageStartedAt: null };
    }
    case 'dropped':
      return { state: 'dropped', step: record.step + 1, fault: null, permit: event.permit ?? record.permit };
    case 'sourceReplaced':
      return { ...reopened('prepare'), repair: true, permit: event.permit };
    case 'schemaChanged':
      return { ...reopened('finish'), permit: event.permit ?? record.permit };
    case 'verificationOutdated':
      return {
        ...reopened(event.buildsIndexes && movesData(job) ? 'indexes' : 'compare'),
        repair: event.repair || record.repair,
        permit: event.permit ?? record.permit,
      };
    case 'retried': {
      const repair = event.consent && { repair: true, permit: event.consent };
      if (needsRecheck(job, record, event.consent)) return { ...rewound(job, record, 'retry'), ...repair };
      return record.state === 'blocked' ? { state: 'pending', fault: null, ...repair } : null;
    }
    case 'differenceFound':
      return { ...differing(record, event.problems ?? []), findings: event.findings ?? record.findings };
    case 'undone': {
      // Counts would not show a document that has been replaced.
      const repair = record.repair || (movesData(job) && !job.options.verify);
      return record.verdict === null ? null : { ...differing(record, [VERDICT_WITHDRAWN]), balance: null, repair };
    }
    case 'findingsCounted': {
      // One that is still at work counts its findings when it finishes.
      const { findings } = event;
      const isNews = record.state === 'streaming' && JSON.stringify(findings) !== JSON.stringify(record.findings);
      return isNews ? { findings, verdict: verdictOf(job, findings, record.problems) } : null;
    }
    case 'balanceTaken': {
      // A streamed collection whose balance does not add up refuses the cut-over instead.
      const problems = record.state === 'completed' && record.verdict !== 'differences' && imbalanceOf(event.balance);
      return { balance: event.balance, ...(problems && problems.length > 0 && differing(record, problems)) };
    }
    case 'cutOver': {
      // It stays `streaming`, which in a completed job counts as completed, so that the job ends in one write.
      // The cut-over has just checked the schema, so no earlier problem remains.
      const { findings } = event;
      return record.state === 'streaming' ? { findings, problems: [], verdict: verdictOf(job, findings, []) } : null;
    }
    case 'learned':
      return {};
  }
}

/** Back to a stage, without what that stage and later ones had counted. One that has not got so far only goes on. */
function rewound(job: Job, record: CollectionRecord, stage: Stage): Changes {
  const stages = stagesOf(job);
  const isEarlier = (name: string): boolean => stages.indexOf(name as Stage) < stages.indexOf(stage);
  const resumed = { state: 'pending', step: record.step + 1, fault: null } as const;
  if (isEarlier(record.stage)) return resumed;
  const tallies = Object.fromEntries(Object.entries(record.tallies).filter(([name]) => isEarlier(name)));
  return {
    ...resumed,
    stage,
    tallies,
    ranges: null,
    stageStartedAt: null,
    finishedAt: null,
    verdict: null,
    balance: null,
  };
}

function afterStage(job: Job, record: CollectionRecord, tally: Tally | undefined, at: number): Changes {
  const { stage, tallies, durations } = record;
  const stages = stagesOf(job);
  // Documents that arrive on a retry count as copied, however many retries there are.
  const counted =
    stage === 'retry' ? { copy: addTallies(tallies.copy, { written: tally?.written }) } : { [stage]: tally };
  return {
    stage: stages[stages.indexOf(stage) + 1] ?? stage,
    step: record.step + 1,
    ranges: null,
    tallies: tally ? { ...tallies, ...counted } : tallies,
    durations: { ...durations, [stage]: (durations[stage] ?? 0) + at - (record.stageStartedAt ?? at) },
    stageStartedAt: null,
  };
}

function judged(
  job: Job,
  record: CollectionRecord,
  { result, findings }: { result: CheckResult; findings: FindingCounts },
): Changes {
  const { balance = null, isPartial, notes } = result;
  // Findings and other problems explain figures that do not add up, and are reported themselves.
  const isExplained = verdictOf(job, findings, result.problems) === 'differences';
  const problems = balance && !isExplained ? imbalanceOf(balance) : result.problems;
  return {
    state: isStreamed(job, record) ? 'streaming' : 'completed',
    verdict: verdictOf(job, findings, problems, isPartial),
    ...{ balance, findings, problems, notes, repair: false, permit: null },
  };
}

function differing(record: CollectionRecord, problems: string[]): Changes {
  return { verdict: 'differences', problems: [...new Set([...record.problems, ...problems])] };
}

/** The finished ranges become one, so that the record stays small. */
function folded(ranges: Range[]): Range[] {
  const finished = ranges.filter(({ span }) => span === null).map(({ tally }) => tally);
  const id = String(ranges.reduce((highest, range) => Math.max(highest, Number(range.id)), 0) + 1);
  return [{ id, span: null, tally: addTallies(...finished) }, ...ranges.filter(({ span }) => span !== null)];
}
