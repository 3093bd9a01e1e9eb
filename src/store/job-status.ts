import { traitsOf } from '../engine/traits.js';
import { type CollectionRecord, isSmall } from '../job/collection-record.js';
import { cleanVerdict, holdsUpCutover, type Verdict } from '../job/findings.js';
import { cutoverTimeOf, isOnline, type JobRecord, movesData, type VerdictMoment, writtenSideOf } from '../job/job.js';
import { abridged } from '../job/scope.js';
import { addTallies, type RangedStage, type Stage, type Tally } from '../job/stages.js';
import { type CollectionStatus, type JobStatus, NO_CONTROLS, type Phase } from '../job/status.js';
import { listOf } from '../messages/wording.js';
import type { JobStore, RangeProgress } from './job-store.js';
import { isCaughtUp, NO_STREAMS, readStreamStatus, type StreamStatus } from './stream-status.js';
import { UndoLog } from './undo-log.js';

const WORST_FIRST: Verdict[] = ['differences', 'sampled', 'counted', 'verified', 'within-limit'];
const COPYING: Stage[] = ['prepare', 'copy', 'retry', 'indexes'];

export interface JobView {
  job: JobRecord;
  records: CollectionRecord[];
  status: JobStatus;
}

export async function readJobStatus(jobStore: JobStore): Promise<JobStatus | null> {
  return (await readJobView(jobStore))?.status ?? null;
}

/** The job as the store has it. What only its workflow knows is added by `withControls`. */
export async function readJobView(current: JobStore, { polling = false } = {}): Promise<JobView | null> {
  const jobStore = polling ? current.forPolling() : current;
  // Progress is read before the records: a stage that closes in between then shows its total, not zero.
  const [job, controls, progress] = await Promise.all([current.job(), jobStore.controls(), jobStore.progress()]);
  if (!job) return null;
  const online = isOnline(job.flows);
  const all = await jobStore.collections();
  const streams = online ? await readStreamStatus(jobStore, job, all) : NO_STREAMS;
  const records = all.filter(({ state }) => state !== 'dropped').sort(byName);
  const now = job.finishedAt ?? Date.now();
  const tallies: JobStatus['tallies'] = {};
  const collections = records.map((record) => {
    const running = progress.filter(({ collection, step }) => collection === record.id && step === record.step);
    const live = liveTallies(record, running);
    for (const stage of Object.keys(live) as RangedStage[]) tallies[stage] = addTallies(tallies[stage], live[stage]);
    return collectionStatus(job, record, live, running, streams, now);
  });
  if (job.state === 'running') await addLiveFindings(jobStore, records, collections);

  const cutoverBlockers = online && job.state !== 'completed' ? blockers(job, collections, streams) : [];
  if (online && controls?.paused) cutoverBlockers.push('The migration is paused: resume it.');
  const moment: Partial<VerdictMoment> = (job.state === 'completed' && job.verdictMoment) || {};
  const { problems, excluded, onlyAtDestination, limits = [] } = moment;
  const status: JobStatus = {
    ...NO_CONTROLS,
    ...(controls && { paused: controls.paused, docsPerSecond: controls.docsPerSecond }),
    name: job.name,
    kind: job.kind,
    engine: job.engine,
    online,
    phase: jobPhase(job, collections, streams),
    lagSeconds: streams.lagSeconds,
    backlog: streams.backlog,
    changesApplied: streams.applied,
    ...(streams.oldestComparisonSeconds === null ? {} : { oldestComparisonSeconds: streams.oldestComparisonSeconds }),
    canCutOver: online && job.state === 'running' && cutoverBlockers.length === 0,
    cutoverBlockers,
    verdict: job.state === 'completed' ? jobVerdict(job, collections) : null,
    ...(problems && { problems }),
    ...(excluded && { excluded }),
    ...(onlyAtDestination && { onlyAtDestination }),
    verdictLimits: limits,
    saved: await savedBy(jobStore, job),
    ...(job.options.repair && { repair: { deletesExtra: job.options.deleteExtra } }),
    wasCutOver: await wasCutOver(jobStore, job),
    scope: job.scope && abridged(job.scope, job.finishedAt === null ? 'heartbeat' : 'result'),
    samplePercent: job.options.samplePercent,
    fault: job.fault ?? streams.fault,
    notes: [...streams.notes, ...(job.accountNotes ?? []), ...job.notes],
    tallies,
    startedAt: job.startedAt,
    finishedAt: job.finishedAt,
    observedAt: Date.now(),
    collections,
  };
  return { job, records, status };
}

async function savedBy(jobStore: JobStore, job: JobRecord): Promise<number | undefined> {
  if (!traitsOf(job).savesForUndo || job.kind === 'guardrail') return undefined;
  const hasLeave = job.kind === 'rollback' || job.options.repair || job.recopied;
  return hasLeave ? ((await new UndoLog(jobStore.store, job.name).savedBy(job)) ?? 0) : undefined;
}

function byName(a: CollectionRecord, b: CollectionRecord): number {
  return a.source === b.source ? (a.destination < b.destination ? -1 : 1) : a.source < b.source ? -1 : 1;
}

function liveTallies(record: CollectionRecord, running: RangeProgress[]): CollectionRecord['tallies'] {
  if (!record.ranges) return record.tallies;
  const byRange = new Map<string, Tally>(record.ranges.map(({ id, tally }) => [id, tally]));
  for (const { range, tally } of running) byRange.set(range, tally);
  return { ...record.tallies, [record.stage]: addTallies(...byRange.values()) };
}

function collectionStatus(
  job: JobRecord,
  record: CollectionRecord,
  tallies: CollectionRecord['tallies'],
  running: RangeProgress[],
  streams: StreamStatus,
  now: number,
): CollectionStatus {
  const phase = collectionPhase(job, record);
  return {
    source: record.source,
    destination: record.destination,
    phase,
    stage: record.stage,
    copied: (tallies.copy?.written ?? 0) + (tallies.retry?.written ?? 0),
    ...(tallies.copy?.unchanged ? { unchanged: tallies.copy.unchanged } : {}),
    ...record.findings,
    copiedBytes: tallies.copy?.bytes ?? 0,
    checked: (tallies.compare ?? tallies.scan)?.read ?? 0,
    repaired: addTallies(...Object.values(tallies)).repaired ?? 0,
    estimatedDocuments: record.estimatedDocuments,
    backlog: streams.backlogs.get(record.id) ?? 0,
    verdict: record.verdict,
    ...(record.balance && phase === 'completed' && { balance: record.balance }),
    problems: record.problems,
    notes: record.notes,
    fault: record.fault ?? running.find(({ fault }) => fault !== null)?.fault ?? null,
    durationMs: record.startedAt === null ? 0 : (record.finishedAt ?? now) - record.startedAt,
    ...(record.state === 'working' && record.stageStartedAt !== null
      ? {
          stageMs: Math.max(0, now - record.stageStartedAt),
          stageRead: tallies[record.stage as RangedStage]?.read ?? 0,
        }
      : {}),
  };
}

/** A record's own counts are as of its last stop, so those of large collections at work are taken afresh. */
async function addLiveFindings(
  jobStore: JobStore,
  records: CollectionRecord[],
  statuses: CollectionStatus[],
): Promise<void> {
  await Promise.all(
    records.map(async (record, index) => {
      if (record.state === 'working' && !isSmall(record))
        Object.assign(statuses[index] ?? {}, await jobStore.findingsOf(record.id).count());
    }),
  );
}

function collectionPhase(job: JobRecord, { state, stage, startedAt }: CollectionRecord): Phase {
  if (state === 'completed' || (state === 'streaming' && job.state === 'completed')) return 'completed';
  if (job.state === 'aborted') return 'aborted';
  if (state === 'blocked' || state === 'streaming') return state;
  if (startedAt === null) return 'planning';
  return movesData(job) && COPYING.includes(stage) ? 'copying' : 'verifying';
}

function jobPhase(job: JobRecord, collections: CollectionStatus[], streams: StreamStatus): Phase {
  if (job.state === 'failed') return 'blocked';
  if (job.state !== 'running') return job.state;
  const some = (phase: Phase): boolean => collections.some((collection) => collection.phase === phase);
  const waiting = some('planning') && job.flows.some((flow) => flow.copy || flow.apply);
  if (streams.historyLost) return 'blocked';
  if (movesData(job) && (some('copying') || waiting)) return 'copying';
  if (some('verifying') || waiting) return 'verifying';
  if (some('blocked')) return 'blocked';
  return isOnline(job.flows) ? 'streaming' : 'verifying';
}

function jobVerdict(job: JobRecord, collections: CollectionStatus[]): Verdict {
  if (job.verdictMoment?.problems) return 'differences';
  const present = new Set(collections.map(({ verdict }) => verdict));
  return WORST_FIRST.find((verdict) => present.has(verdict)) ?? cleanVerdict(job);
}

function blockers(job: JobRecord, collections: CollectionStatus[], streams: StreamStatus): string[] {
  if (job.state !== 'running') return [`The migration is ${job.state === 'planning' ? 'still planning' : job.state}.`];
  const sentences = [...streams.blockers];
  const name = (matching: CollectionStatus[], sentence: (names: string) => string): void => {
    if (matching.length > 0) sentences.push(sentence(listOf(matching.map(({ source }) => source))));
  };
  const inPhase = (...phases: Phase[]): CollectionStatus[] => collections.filter(({ phase }) => phases.includes(phase));
  name(inPhase('planning', 'copying'), (names) => `Not copied yet: ${names}.`);
  name(inPhase('verifying'), (names) => `Not verified yet: ${names}.`);
  name(inPhase('blocked'), (names) => `Blocked: ${names}. Fix the fault, then run docferry retry.`);
  const held = inPhase('streaming', 'completed').filter((it) => holdsUpCutover(it, it.problems));
  const isWrittenTo = ({ different, extra }: CollectionStatus): boolean => different + extra > 0;
  // A key that the source changed just before it was compared differs until that change has been applied.
  const isBehind = ({ backlog }: CollectionStatus): boolean => backlog > 0 && !isCaughtUp(streams.lagSeconds);
  name(
    held.filter((it) => isWrittenTo(it) && isBehind(it)),
    (names) => `Differing for now, which the waiting changes may settle: ${names}.`,
  );
  name(
    held.filter((it) => isWrittenTo(it) && !isBehind(it)),
    (names) =>
      `Someone else has written to ${writtenSideOf(job)}, or it holds an outdated or altered copy: ${names}. docferry cutover names the keys and the ways out.`,
  );
  name(
    held.filter((it) => !isWrittenTo(it)),
    (names) => `Rejected or differing: ${names}. See docferry report, fix the cause, then run docferry retry.`,
  );
  return sentences;
}

/** For a comparison it is the migration's record that tells. */
async function wasCutOver(jobStore: JobStore, job: JobRecord): Promise<true | undefined> {
  const migration = job.kind === 'compare' ? await jobStore.sibling({ name: job.name, kind: 'migrate' }).job() : job;
  return (migration?.kind === 'migrate' && cutoverTimeOf(migration) !== null) || undefined;
}
