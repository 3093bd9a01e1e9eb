/** Open transactions and write commands that have not ended. No stream shows what they are yet to write. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { EncodableFields } from '../../bson/build.js';
import { BsonType, elementsOf, fieldAt, fieldOf, type RawValue, textAt, textOf } from '../../bson/elements.js';
import { listOf } from '../../messages/wording.js';
import { allOf } from '../connection/cursor.js';
import { unlessRefused } from '../connection/errors.js';
import { BUCKETS_PREFIX, nameOf, type Namespace, namespaceOf } from '../connection/namespace.js';
import type { Server } from '../connection/server.js';
import type { JobTopology } from '../job/context.js';

const POLL_MS = 200;
const STATEMENTS = ['insert', 'update', 'remove'];
/** Each has the name of the collection that it writes to as its value. */
const COLLECTION_COMMANDS = [
  ...['insert', 'update', 'delete', 'findAndModify', 'findandmodify'],
  ...['create', 'drop', 'collMod', 'convertToCapped'],
];
const OTHER_COMMANDS = [
  ...['aggregate', 'getMore', 'mapReduce', 'mapreduce', 'bulkWrite', 'applyOps'],
  ...['renameCollection', 'cloneCollectionAsCapped', 'dropDatabase'],
];
const TEMPORARY_COLLECTION = /^(system\.buckets\.)?tmp\.(agg_out|mr)\./;
const IN_TRANSACTION = { 'transaction.parameters.autocommit': false };
const WITHOUT_BODIES = Object.fromEntries(
  ['documents', 'updates', 'deletes', 'ops', 'q', 'u'].map((field) => [`command.${field}`, 0]),
);

/** A null collection stands for any in its database. */
export type WrittenPlace = { database: string; collection: string | null };

export interface RunningWrite {
  id: string;
  /** The migrated collection that a command writes to; null for a transaction, which may write anywhere. */
  target: string | null;
}

export interface RunningWrites {
  writes: RunningWrite[];
  /** False if the server lists only this login's operations, or none. */
  isComplete: boolean;
}

/**
 * Waits for those that are running now to end, and returns the ones that have not. Later ones do not count: on a shared
 * server there is always one.
 */
export async function awaitRunningWrites(
  context: Pick<JobTopology, 'spec' | 'scope'>,
  server: Server,
  { deadline, signal, onWait }: { deadline: number; signal: AbortSignal; onWait?: (what: string) => void },
): Promise<RunningWrites> {
  if (server.capabilities.topology === 'managed service') return { writes: [], isComplete: false };
  const ofEveryone = await listOperations(server, true);
  const isComplete = ofEveryone !== null;
  const writesAmong = (operations: Buffer[] | null): RunningWrite[] =>
    (operations ?? []).flatMap((operation) => runningWriteOf(context, server.label, operation) ?? []);
  // Listing one's own takes no privilege, and the application may use the same login.
  let writes = writesAmong(ofEveryone ?? (await listOperations(server, false)));
  const first = new Set(writes.map(({ id }) => id));
  while (writes.length > 0 && Date.now() < deadline) {
    onWait?.(runningInWords(server.title, writes));
    await sleep(POLL_MS, undefined, { signal });
    const listed = await listOperations(server, isComplete);
    if (listed) writes = writesAmong(listed).filter(({ id }) => first.has(id));
  }
  return { writes, isComplete };
}

/** A clause, without its full stop. */
export function runningInWords(serverTitle: string, writes: RunningWrite[]): string {
  const transactions = new Set(writes.filter(({ target }) => target === null).map(({ id }) => id)).size;
  const targets = [...new Set(writes.flatMap(({ target }) => target ?? []))].sort();
  const parts = [
    transactions > 0 && (transactions === 1 ? 'an open transaction' : `${transactions} open transactions`),
    targets.length > 0 && `a write to ${listOf(targets)} that is still running`,
  ];
  return `${serverTitle} has ${parts.filter(Boolean).join(' and ')}`;
}

/** Where an entry of `$currentOp` writes. An index build is no write, and neither is the server's own work, such as TTL. */
export function placesWrittenBy(operation: Buffer): WrittenPlace[] {
  if (!fieldOf(operation, 'client') && !fieldOf(operation, 'client_s')) return [];
  const listed = namespaceOf(textAt(operation, 'ns'));
  const command = fieldAt(operation, 'cursor', 'originatingCommand') ?? fieldOf(operation, 'command');
  const [first] = command ? elementsOf(command.bytes) : [];
  const database = (command && textAt(command.bytes, '$db')) || listed.database;
  if (STATEMENTS.includes(textAt(operation, 'op')) && !listed.collection.startsWith('$cmd')) return [placeOf(listed)];
  if (!command || !first) return [];
  const named = (field: string): string => textAt(command.bytes, field);
  const listIn = (field: string): Buffer[] => {
    const list = fieldOf(command.bytes, field);
    const elements = list?.type === BsonType.array ? elementsOf(list.bytes) : [];
    return elements.flatMap(({ value }) => (value.type === BsonType.document ? value.bytes : []));
  };
  if (COLLECTION_COMMANDS.includes(first.name)) return [placeOf({ database, collection: named(first.name) })];
  switch (first.name) {
    case 'aggregate': {
      const stage = listIn('pipeline').at(-1);
      return outputOf(database, stage ? (fieldOf(stage, '$out') ?? fieldOf(stage, '$merge')) : null);
    }
    case 'mapReduce':
    case 'mapreduce':
      return outputOf(database, fieldOf(command.bytes, 'out'));
    case 'bulkWrite':
      return listIn('nsInfo').map((info) => placeOf(namespaceOf(textAt(info, 'ns'))));
    case 'applyOps':
      return listIn('applyOps').map((entry) => placeOf(namespaceOf(textAt(entry, 'ns'))));
    case 'renameCollection':
      return [named('renameCollection'), named('to')].map((name) => placeOf(namespaceOf(name)));
    case 'cloneCollectionAsCapped':
      return [{ database, collection: named('toCollection') }];
    case 'dropDatabase':
      return [{ database, collection: null }];
    default:
      return [];
  }
}

/** Of `$out`, `$merge` or `mapReduce`. */
function outputOf(database: string, output: RawValue | null): WrittenPlace[] {
  if (output?.type === BsonType.string) return [placeOf({ database, collection: textOf(output) })];
  if (output?.type !== BsonType.document) return [];
  const [inner] = ['into', 'coll', 'replace', 'merge', 'reduce'].flatMap((name) => fieldOf(output.bytes, name) ?? []);
  return outputOf(textAt(output.bytes, 'db') || database, inner ?? null);
}

function placeOf({ database, collection }: Namespace): WrittenPlace {
  if (!collection || collection.startsWith('$cmd') || TEMPORARY_COLLECTION.test(collection))
    return { database, collection: null };
  return {
    database,
    collection: collection.startsWith(BUCKETS_PREFIX) ? collection.slice(BUCKETS_PREFIX.length) : collection,
  };
}

function runningWriteOf(
  { spec, scope }: Pick<JobTopology, 'spec' | 'scope'>,
  label: string,
  operation: Buffer,
): RunningWrite | null {
  const idFrom = (...parts: (RawValue | null)[]): string => parts.map((it) => it?.bytes.toString('hex')).join();
  const parameters = fieldAt(operation, 'transaction', 'parameters');
  if (parameters && fieldOf(parameters.bytes, 'autocommit')?.bytes[0] === 0)
    return { id: idFrom(fieldAt(operation, 'lsid', 'id'), fieldOf(parameters.bytes, 'txnNumber')), target: null };
  const isMigrated = ({ database, collection }: WrittenPlace): boolean =>
    collection === null
      ? spec.tasks.some(
          (task) =>
            task.source.server === label &&
            (task.unit === 'SERVER'
              ? !scope.excludesDatabase(task, database)
              : task.source.databases.includes(database)),
        )
      : scope.mappingsFrom(label, { database, collection }).length > 0;
  const place = placesWrittenBy(operation).find(isMigrated);
  if (!place) return null;
  const { database, collection } = place;
  return {
    id: idFrom(fieldOf(operation, 'opid')),
    target: collection === null ? database : nameOf({ database, collection }),
  };
}

/** Null if the server will not say. A router lists its shards' operations, and its own only when asked for them. */
async function listOperations(server: Server, allUsers: boolean): Promise<Buffer[] | null> {
  const commands = [...COLLECTION_COMMANDS, ...OTHER_COMMANDS].map((it) => ({ [`command.${it}`]: { $exists: true } }));
  const list = (options: EncodableFields): Promise<Buffer[] | null> => {
    const pipeline = [
      { $currentOp: { allUsers, ...options } },
      { $match: { $or: [IN_TRANSACTION, { op: { $in: STATEMENTS } }, ...commands] } },
      { $project: WITHOUT_BODIES },
    ];
    return unlessRefused(allOf(server.cursor('admin', () => ({ aggregate: 1, pipeline, cursor: {} }))));
  };
  const { topology } = server.capabilities;
  // The router comes first: a write that leaves it meanwhile is then found on a shard.
  const atRouter = topology === 'sharded cluster' ? await list({ localOps: true, idleSessions: false }) : [];
  const listed = await list(topology === 'standalone' ? {} : { idleSessions: true });
  return listed ? [...(atRouter ?? []), ...listed] : atRouter?.length && !allUsers ? atRouter : null;
}
