import type { ClosingResult } from '../../engine/engine.js';
import type { Work } from '../../engine/work.js';
import { movesData } from '../../job/job.js';
import { NAMED_AFTER_SECONDS } from '../../job/status.js';
import { SharedWaits } from '../../store/waits.js';
import { followAccounts, isAccountsNote } from '../accounts/follow.js';
import { isPrimary, NOT_PRIMARY } from '../catalog/deployment.js';
import type { Position } from '../connection/position.js';
import type { Server } from '../connection/server.js';
import { collectionPair } from '../job/collection-pair.js';
import type { EngineContext } from '../job/context.js';
import { isBeingStreamed } from '../job/context.js';
import { confirmCollections } from '../plan/confirm-collections.js';
import { CopiedCollections } from './copied-collections.js';
import { awaitRunningWrites, runningInWords } from './running-writes.js';
import { VerdictLimits } from './verdict-limits.js';

/** A little more than the minute after which a server aborts a transaction by default. */
const TRANSACTION_PATIENCE_MS = 95_000;
const MAX_REASONS = 20;
export const NOT_READY: ClosingResult = { outcome: 'not-ready' };

export interface ClosingRequest {
  /** It reopens no collection, and refuses in place of that. */
  lastRound: boolean;
  /** Until when to wait for open transactions and running writes, in milliseconds since the epoch. */
  deadline?: number;
  /** A cut-over's own questions about the streamed collections. It gives its reasons to refuse. */
  askStreams?: (limits: VerdictLimits) => Promise<string[]>;
}

/** The last step of every offline run, cut-over, rollback and comparison. It asks the servers, and not the records. */
export async function closingCheck(
  context: EngineContext,
  work: Work,
  request: ClosingRequest,
): Promise<ClosingResult> {
  const { spec, servers, jobStore } = context;
  const { job } = work;
  const limits = new VerdictLimits();
  const accepted = (positions: Record<string, Position>, problems: string[] = []): ClosingResult => ({
    outcome: 'accepted',
    moment: { at: Date.now(), positions, limits: limits.sentences(), ...(problems.length > 0 && { problems }) },
  });
  if (context.kind === 'guardrail') return accepted({});
  const sources = [...new Set(spec.tasks.map(({ source }) => servers.get(source.server)))];
  const deadline = request.deadline ?? Date.now() + TRANSACTION_PATIENCE_MS;
  for (const server of sources) {
    const obstacle =
      (await primaryObstacle(server)) ??
      (movesData(job) ? await runningWriteObstacle(context, work, server, { deadline, limits }) : null);
    if (obstacle) return refused(obstacle);
  }

  const positions = await positionsOf(context);
  const lost = await confirmCollections(context, work);
  if (lost.length > 0 && (request.askStreams || request.lastRound)) {
    return refused(
      ...lost.map(
        ({ destination }) =>
          `${destination} has been dropped or made anew at the destination. It is copied again, and whatever it holds now is left alone.`,
      ),
    );
  }
  if (lost.length > 0) return NOT_READY;
  const pairs = (await jobStore.collections())
    .filter(({ state }) => state !== 'dropped')
    .map((record) => collectionPair(context, job, record));
  if (pairs.some(({ record }) => record.state !== 'completed' && record.state !== 'streaming')) return NOT_READY;
  for (const pair of pairs)
    if (pair.details.searchUnknown) limits.unseenSearchIndexes(pair, pair.details.searchUnknown);
  await limits.noteClusters(pairs);
  // Beside a running migration both sides move, and the comparison has said so.
  if (await isBeingStreamed(job.kind, context.migrationStore)) return accepted(positions);

  const copied = new CopiedCollections(context, work, { positions, limits, lastRound: request.lastRound });
  const { reasons, reopened } = await copied.check(pairs.filter(({ streamed }) => !streamed));
  if (reopened) return NOT_READY;
  reasons.push(...((await request.askStreams?.(limits)) ?? []));
  const differences = await accountDifferences(context, work);
  // A cut-over waits until they are mended. Any other job ends with them, as it does with a collection's.
  if (request.askStreams) reasons.push(...differences);
  // A member that stepped down meanwhile may have missed writes ever since.
  for (const server of sources) reasons.push(...[(await primaryObstacle(server)) ?? []].flat());
  return reasons.length > 0 ? refused(...reasons) : accepted(positions, abridged(differences));
}

/** No stream reports a change of a user or a role, so they are all read again. */
async function accountDifferences(context: EngineContext, work: Work): Promise<string[]> {
  const { problems, notes } = await followAccounts(context, work);
  if (notes.length === 0) return problems;
  await context.jobStore.updateJob((job) => ({
    ...job,
    notes: [...new Set([...job.notes.filter((note) => !isAccountsNote(note)), ...notes])],
  }));
  return problems;
}

export async function positionsOf({ servers }: Pick<EngineContext, 'servers'>): Promise<Record<string, Position>> {
  const read = servers.all().map(async (server) => [server.label, (await server.now())?.position] as const);
  return Object.fromEntries(
    (await Promise.all(read)).flatMap(([label, position]) => (position ? [[label, position]] : [])),
  );
}

export async function primaryObstacle(server: Server): Promise<string | null> {
  return (await isPrimary(server)) ? null : `${server.label}: ${NOT_PRIMARY.message} ${NOT_PRIMARY.remedy}`;
}

export function refused(...reasons: string[]): ClosingResult {
  return { outcome: 'refused', reasons: abridged(reasons) };
}

function abridged(reasons: string[]): string[] {
  const more = reasons.length - MAX_REASONS;
  // The last one may be the way out.
  return more > 0 ? [...reasons.slice(0, MAX_REASONS - 1), `And ${more} more.`, ...reasons.slice(-1)] : reasons;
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
  return `${runningInWords(server.label, writes)}, whose changes would be left behind. Let the application finish, or stop it, and try again.`;
}
