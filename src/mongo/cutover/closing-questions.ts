/** What the closing check asks of MongoDB. */
import { mapConcurrently } from '../../batching/concurrency.js';
import type { ClosingQuestions } from '../../engine/engine.js';
import type { Work } from '../../engine/work.js';
import { movesData, type VerdictMoment } from '../../job/job.js';
import { NAMED_AFTER_SECONDS } from '../../job/status.js';
import { capitalised } from '../../messages/wording.js';
import { abridged } from '../../pipeline/closing-check.js';
import { SharedWaits } from '../../store/waits.js';
import { followAccounts } from '../accounts/follow.js';
import { isPrimary, NOT_PRIMARY } from '../catalog/deployment.js';
import { takeBalance } from '../compare/balance.js';
import { balanceCollections } from '../compare/collections.js';
import type { Server } from '../connection/server.js';
import { collectionPair } from '../job/collection-pair.js';
import { CATALOG_READS_AT_ONCE, type EngineContext, isBeingStreamed } from '../job/context.js';
import type { Details, MongoRecord } from '../mapping/details.js';
import { destinationChanges } from '../plan/destination-changes.js';
import { CopiedCollections } from './copied-collections.js';
import { positionsOf } from './later-writes.js';
import { awaitRunningWrites, runningInWords } from './running-writes.js';
import { VerdictLimits } from './verdict-limits.js';

/** A little more than the minute after which a server aborts a transaction by default. */
const TRANSACTION_PATIENCE_MS = 95_000;

interface CutoverQuestions {
  /** Until when to wait for open transactions and running writes, in milliseconds since the epoch. */
  deadline: number;
  /** About the streamed collections. It gives its reasons to refuse. */
  askStreams: (limits: VerdictLimits) => Promise<string[]>;
}

export function closingQuestions(
  context: EngineContext,
  work: Work,
  cutover?: CutoverQuestions,
): ClosingQuestions<Details> {
  const { spec, servers, jobStore } = context;
  const { job } = work;
  const limits = new VerdictLimits();
  const sources = [...new Set(spec.tasks.map(({ source }) => servers.get(source.server)))];
  const state = { positions: {} as VerdictMoment['positions'], isBesideStream: false };
  const moment = (): VerdictMoment => ({ at: Date.now(), positions: state.positions, limits: limits.sentences() });
  return {
    obstacles: async () => {
      const deadline = cutover?.deadline ?? Date.now() + TRANSACTION_PATIENCE_MS;
      for (const server of sources) {
        const obstacle =
          (await primaryObstacle(server)) ??
          (movesData(job) ? await runningWriteObstacle(context, work, server, { deadline, limits }) : null);
        if (obstacle) return [obstacle];
      }
      state.positions = await positionsOf(context);
      return [];
    },
    identities: () => destinationChanges(context, job),
    changes: async (records) => {
      const pairs = records.map((record) => collectionPair(context, job, record));
      for (const pair of pairs)
        if (pair.details.searchUnknown) limits.unseenSearchIndexes(pair, pair.details.searchUnknown);
      await limits.noteClusters(pairs);
      // Beside a running migration both sides move, and the comparison has said so.
      state.isBesideStream = await isBeingStreamed(job.kind, context.migrationStore);
      if (state.isBesideStream) return [];
      return new CopiedCollections(context, work, state.positions, limits).changes(
        pairs.filter(({ streamed }) => !streamed),
      );
    },
    conclusion: async () => {
      if (state.isBesideStream) return { reasons: [], moment: moment() };
      const reasons = (await cutover?.askStreams(limits)) ?? [];
      // No stream reports a change of a user or a role, so they are all read again.
      const accounts = await followAccounts(context, work);
      if (accounts.notes.length > 0) await jobStore.updateJob((it) => ({ ...it, accountNotes: accounts.notes }));
      // A cut-over waits until they are equal. Any other job ends with them, as it does with a collection's problems.
      if (cutover) reasons.push(...accounts.problems);
      // A member that stepped down meanwhile may have missed writes ever since.
      for (const server of sources) reasons.push(...[(await primaryObstacle(server)) ?? []].flat());
      const reached = { ...moment(), ...(accounts.problems.length > 0 && { problems: abridged(accounts.problems) }) };
      // A cut-over asks several times, and completes the figures only once.
      return { reasons, moment: reasons.length > 0 || cutover ? reached : await withBalance(context, work, reached) };
    },
  };
}

/** Completes the figures of a closing check that has passed. */
export async function withBalance(context: EngineContext, work: Work, moment: VerdictMoment): Promise<VerdictMoment> {
  const outdated = (await context.jobStore.collections()).filter(hasOutdatedBalance);
  await mapConcurrently(outdated, CATALOG_READS_AT_ONCE, async (record) => {
    const read = work.job.options.samplePercent === null ? undefined : record.tallies.compare?.read;
    const balance = await takeBalance(collectionPair(context, work.job, record), { read });
    await work.report(record.id, { type: 'balanceTaken', balance });
  });
  const { problems: leftOver, ...names } = await balanceCollections(context);
  const problems = [...(moment.problems ?? []), ...leftOver];
  return { ...moment, ...names, ...(problems.length > 0 && { problems }) };
}

/** The closing check may have added findings, and other sources were still filling a merged destination. */
function hasOutdatedBalance({ state, details, balance, findings, verdict }: MongoRecord): boolean {
  if (state !== 'completed' || details.kind === 'view' || details.sourceGone) return false;
  const hasFindings = findings.missing + findings.different + findings.extra > 0;
  return !balance || details.siblings.length > 0 || (verdict === 'differences' && hasFindings);
}

export async function primaryObstacle(server: Server): Promise<string | null> {
  return (await isPrimary(server))
    ? null
    : `${capitalised(server.title)}: ${NOT_PRIMARY.message} ${NOT_PRIMARY.remedy}`;
}

async function runningWriteObstacle(
  context: EngineContext,
  work: Work,
  server: Server,
  { deadline, limits }: { deadline: number; limits: VerdictLimits },
): Promise<string | null> {
  const [waits, began] = [new SharedWaits(context.jobStore), Date.now()];
  const onWait = (what: string): void => {
    const seconds = Math.round((Date.now() - began) / 1000);
    const wait = { server: server.label, seconds, message: `${what}.`, remedy: null };
    if (seconds >= NAMED_AFTER_SECONDS)
      waits.share(
        () => [wait],
        () => work.confirm(),
      );
  };
  const { writes, isComplete } = await awaitRunningWrites(context, server, { deadline, signal: work.signal, onWait });
  if (!isComplete) limits.noTransactions(server);
  if (writes.length === 0) return null;
  return `${capitalised(runningInWords(server.title, writes))}, whose changes would be left behind. Let the application finish, or stop it, and try again.`;
}
