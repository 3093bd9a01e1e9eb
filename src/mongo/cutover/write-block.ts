import { succeedsWithin, within } from '../../batching/time-limit.js';
import { otherDeployment } from '../../job/rules.js';
import { DocferryError, TransientError } from '../../messages/errors.js';
import { type MongoSpec, storeLocations } from '../../spec/mongo-spec.js';
import { digestOf } from '../../store/digest.js';
import type { JobStore } from '../../store/job-store.js';
import { BLOCK_PREFIX, blockedServers } from '../../store/stream-status.js';
import { deploymentsOf, isSameServer } from '../catalog/deployment.js';
import { allOf } from '../connection/cursor.js';
import { classifyMongoError, Code, codeOf, unlessRefused } from '../connection/errors.js';
import { type Position, positionOfReply, type Timed } from '../connection/position.js';
import { retrying } from '../connection/retry.js';
import type { Server } from '../connection/server.js';
import { ailingMembers } from '../connection/waits.js';
import { writeBlockChangedSince } from '../history/oplog.js';
import type { EngineContext, JobTopology } from '../job/context.js';
import type { Servers } from '../platform/servers.js';

const BLOCK_MODE_ON = 2;
const LIFT_COMMAND = 'db.adminCommand({ setUserWriteBlockMode: 1, global: false })';
/** Where the server was once the block was set, which tells it from one that someone sets later. */
const SET_AT_PREFIX = 'blockSetAt.';

const MAJORITY_PATIENCE_MS = 3000;
/** Blocking waits for open transactions, and every other write waits behind it, also after the cut-over has given up. */
const LOCK_PATIENCE_MS = 3000;
const LIFT_PATIENCE_MS = 1500;

/** The blocks that this process has asked for, with where each was set. They can be lifted without the store. */
const ownBlocks = new WeakMap<Server, Position | null>();

type BlockContext = JobTopology & Pick<EngineContext, 'jobStore'>;

/** Throws what would keep a block from being set. Returns whether this job's own block is there already. */
export async function assertBlockable(context: BlockContext, label: string): Promise<boolean> {
  const { wasOurs, wasBlocked } = await examine(context, label);
  return wasOurs && (wasBlocked ?? (await blockPosition(context.jobStore, label)) !== null);
}

/**
 * Blocks writes on a whole source deployment, unless someone else has. Returns a position from which on the block has
 * held. The record comes first, so that a crash leaves no block of ours unknown.
 */
export async function blockWrites(context: BlockContext, label: string, signal: AbortSignal): Promise<Position> {
  const { servers, jobStore } = context;
  const server = servers.get(label);
  const { wasOurs, wasBlocked } = await examine(context, label);
  const now = async (): Promise<Position> => (await server.now())?.position ?? '';
  // Another process may have lifted the one that this process remembers.
  if (!wasOurs) await forgetBlock(jobStore, label).then(() => ownBlocks.delete(server));
  if (wasBlocked && !wasOurs) return now();
  const earlier = wasOurs && wasBlocked ? await blockPosition(jobStore, label) : null;
  await jobStore.write('marks', BLOCK_PREFIX + digestOf(label), label);
  const before = await now();
  signal.throwIfAborted();
  ownBlocks.set(server, null);
  const after = await setBlock(server, true).catch(async (error: unknown) => {
    if (codeOf(error) === Code.timeLimit) {
      throw new TransientError(
        `Writes on ${server.title} cannot be blocked while a transaction or a long write is open there.`,
      );
    }
    const { passing, message } = classifyMongoError(error);
    if (codeOf(error) === null || passing || wasOurs) throw error;
    ownBlocks.delete(server);
    await forgetBlock(jobStore, label);
    throw cannotBlock(
      server,
      codeOf(error) === Code.unauthorized ? 'the user lacks the privilege setUserWriteBlockMode' : message,
    );
  });
  // Where the role may not look, this tells: setting a block that is already in place writes nothing.
  if (!wasOurs && after === before) {
    ownBlocks.delete(server);
    await forgetBlock(jobStore, label);
    return before;
  }
  ownBlocks.set(server, earlier ?? after);
  // The cut-over was given up while this was on its way, so nobody else may lift it.
  if (signal.aborted) await liftOwnBlock(server);
  signal.throwIfAborted();
  // A router's answer may carry an earlier time than the last write that one of its shards let through.
  const heldFrom = earlier ?? (server.capabilities.topology === 'replica set' && after ? after : await now());
  await jobStore.write('marks', SET_AT_PREFIX + digestOf(label), heldFrom);
  return heldFrom;
}

/** `wasBlocked` is null where the role may not look. */
async function examine(
  { servers, spec, jobStore }: BlockContext,
  label: string,
): Promise<{ wasOurs: boolean; wasBlocked: boolean | null }> {
  const server = servers.get(label);
  const refuse = (reason: string): DocferryError => cannotBlock(server, reason);
  if (!server.capabilities.schemaEvents) throw refuse('that needs MongoDB 6.0 or later');
  const written = [
    ...spec.tasks.map(({ destination }) => destination.server),
    ...storeLocations(spec).map((it) => it.server),
  ];
  if (
    written.some((other) => spec.servers[other]?.type === 'MONGODB' && isSameServer(server, servers.get(other), false))
  ) {
    throw refuse('docferry itself must write to that server');
  }
  // Without a majority the block would take effect, and its command never answer.
  if (!(await reachesMajority(server, spec)))
    throw refuse(`its writes do not reach a majority${ailingMembers(server.members).replace(/^ (.*)\.$/, ' ($1)')}`);
  const wasOurs = (await blockedServers(jobStore)).includes(label) && !(await wasSetByOthers(jobStore, server));
  const wasBlocked = await isBlocked(server);
  // A cluster writes something for each such command, so its time does not tell either.
  if (wasBlocked === null && !wasOurs && server.capabilities.topology === 'sharded cluster')
    throw refuse("without the role clusterMonitor, docferry could take someone else's block for its own, and lift it");
  return { wasOurs, wasBlocked };
}

function cannotBlock({ title }: Server, reason: string): DocferryError {
  return new DocferryError(
    'refused',
    `Cannot block writes on ${title}: ${reason.replace(/\.$/, '')}.`,
    'Stop the application instead, and cut over without --block-writes.',
  );
}

function blockPosition(jobStore: JobStore, label: string): Promise<Position | null> {
  return jobStore.read('marks', SET_AT_PREFIX + digestOf(label));
}

/** Lifts the blocks that this job has set, and no others. */
export async function liftWriteBlocks(
  { servers }: Pick<EngineContext, 'servers'>,
  jobStore: JobStore,
  signal?: AbortSignal,
): Promise<void> {
  for (const label of (await blockedServers(jobStore)).filter((blocked) => servers.has(blocked))) {
    const server = servers.get(label);
    const [job, now] = await Promise.all([jobStore.job(), deploymentsOf(servers.all())]);
    const isSame = !job || otherDeployment(job, { [label]: now[label] ?? {} }) === null;
    const isOurs = isSame && !(await wasSetByOthers(jobStore, server));
    signal?.throwIfAborted();
    if (isOurs) await retrying(() => setBlock(server, false), signal);
    signal?.throwIfAborted();
    ownBlocks.delete(server);
    await forgetBlock(jobStore, label);
  }
}

/** Ends within seconds, whatever the servers do. Returns a sentence for each block that may still be in place. */
export async function liftWriteBlocksInTime(
  context: Pick<EngineContext, 'jobStore' | 'servers'>,
  { readsStore }: { readsStore: boolean },
): Promise<string[]> {
  // A lift that wakes later must not take away the block of the next cut-over.
  const overdue = new AbortController();
  if (
    readsStore &&
    (await succeedsWithin(LIFT_PATIENCE_MS, liftWriteBlocks(context, context.jobStore, overdue.signal)))
  )
    return [];
  overdue.abort();
  return (await liftOwnBlocks(context.servers)).map(mayBeBlocked);
}

function mayBeBlocked({ title }: Server): string {
  return `Writes on ${title} may still be blocked. docferry lifts the block when that server answers and a worker runs; to do it yourself, run there: ${LIFT_COMMAND}`;
}

/** Needs no store, and ends within seconds. Returns the servers that may still be blocked. */
async function liftOwnBlocks(servers: Servers): Promise<Server[]> {
  const lifts = servers
    .all()
    .filter((server) => ownBlocks.has(server))
    .map(async (server) => {
      if (await succeedsWithin(LIFT_PATIENCE_MS, liftOwnBlock(server))) return [];
      // Without a majority the block is lifted on the primary, and the command never answers.
      const holds = await within(LIFT_PATIENCE_MS / 3, isBlocked(server)).catch(() => true);
      return holds ? [server] : [];
    });
  return (await Promise.all(lifts)).flat();
}

export function ownBlocksOf(servers: Servers): Record<string, Position | null> {
  const blocked = servers.all().filter((server) => ownBlocks.has(server));
  return Object.fromEntries(blocked.map((server) => [server.label, ownBlocks.get(server) ?? null]));
}

/** Takes on those that a step in another process has set. */
export function adoptOwnBlocks(servers: Servers, blocks: Record<string, Position | null>): void {
  for (const [label, setAt] of Object.entries(blocks)) ownBlocks.set(servers.get(label), setAt);
}

export function howToLift({ title }: Server): string {
  return `Writes on ${title} stay blocked. To lift the block, run there: ${LIFT_COMMAND}. docferry rollback and docferry cleanup lift it too.`;
}

async function liftOwnBlock(server: Server): Promise<void> {
  const setAt = ownBlocks.get(server);
  if (!setAt || !(await writeBlockChangedSince(server, setAt))) await retrying(() => setBlock(server, false));
  ownBlocks.delete(server);
}

/** Sent once: a second try would find the first one's block, and take it for someone else's. */
async function setBlock(server: Server, global: boolean): Promise<Position | null> {
  const maxTimeMS = global ? LOCK_PATIENCE_MS : undefined;
  return positionOfReply(await server.once<Timed>('admin', { setUserWriteBlockMode: 1, global, maxTimeMS }));
}

/** A linearizable read ends only once a majority has answered the primary. True also where it cannot be asked. */
async function reachesMajority(server: Server, { tasks }: MongoSpec): Promise<boolean> {
  if (server.capabilities.topology !== 'replica set') return true;
  const { databases = [], collections = [] } = tasks.find(({ source }) => source.server === server.label)?.source ?? {};
  const find = { find: collections[0] ?? 'docferry', filter: { _id: { $in: [] } }, singleBatch: true };
  const read = server.once(databases[0] ?? 'docferry', {
    ...find,
    readConcern: { level: 'linearizable' },
    maxTimeMS: MAJORITY_PATIENCE_MS,
  });
  return read.then(
    () => true,
    (error: unknown) => !classifyMongoError(error).timedOut,
  );
}

/** Null where the role may not look. */
async function isBlocked(server: Server): Promise<boolean | null> {
  type Status = { repl?: { userWriteBlockMode?: number } };
  const status = await unlessRefused(server.command<Status>('admin', { serverStatus: 1 }));
  if (status?.repl?.userWriteBlockMode) return status.repl.userWriteBlockMode === BLOCK_MODE_ON;
  const find = { find: 'user_writes_critical_sections', filter: { blockUserWrites: true } };
  const sections = await unlessRefused(allOf(server.cursor('config', () => find)));
  return sections && sections.length > 0;
}

async function wasSetByOthers(jobStore: JobStore, server: Server): Promise<boolean> {
  const setAt = await blockPosition(jobStore, server.label);
  return setAt !== null && (await writeBlockChangedSince(server, setAt));
}

function forgetBlock(jobStore: JobStore, label: string): Promise<void> {
  return jobStore.remove('marks', [BLOCK_PREFIX + digestOf(label), SET_AT_PREFIX + digestOf(label)]);
}
