import { fieldOf } from '../../bson/elements.js';
import { type PlannedServer, problem, type Problem } from '../../engine/assessment.js';
import type { Flow } from '../../spec/common-spec.js';
import { storeLocations } from '../../spec/mongo-spec.js';
import { isPrimary, lacksMajorityReads, NOT_PRIMARY } from '../catalog/deployment.js';
import type { Privileges } from '../catalog/privileges.js';
import { allOf } from '../connection/cursor.js';
import { positionOfTimestamp, secondsOf } from '../connection/position.js';
import type { Server } from '../connection/server.js';
import type { EngineContext, JobTopology } from '../job/context.js';
import { capturedSources, watchedDatabase } from '../mapping/scope.js';
import { CollectionReader } from '../read/collection-reader.js';

const SHORT_OPLOG_SECONDS = 3600;

export async function describeServer(server: Server, role: PlannedServer['role']): Promise<PlannedServer> {
  const [{ version }, oplog] = await Promise.all([
    server.command<{ version?: string }>('admin', { buildInfo: 1 }),
    role === 'source' ? readOplog(server) : null,
  ]);
  const description = `${server.capabilities.product} ${version ?? 'of unknown version'}, ${server.capabilities.topology}`;
  return {
    label: server.label,
    address: server.address,
    role,
    description,
    oplogWindowSeconds: oplog?.seconds ?? null,
  };
}

export async function sourceProblems(
  context: JobTopology & Pick<EngineContext, 'kind'>,
  server: Server,
  rights: Privileges,
  flows: Flow[],
): Promise<Problem[]> {
  const { label, capabilities } = server;
  const tasks = context.spec.tasks
    .map((task, index) => ({ task, flow: flows[index] }))
    .filter(({ task }) => task.source.server === label);
  const problems: Problem[] = [];
  if (context.kind !== 'guardrail' && !(await isPrimary(server))) {
    problems.push(problem('error', label, NOT_PRIMARY.message, NOT_PRIMARY.remedy));
  }
  if (tasks.some(({ task }) => task.unit === 'SERVER') && rights.lacking('cluster', ['listDatabases']).length > 0) {
    const message = 'The user lacks the privilege listDatabases, so some databases would be missed.';
    problems.push(problem('error', label, message, 'Grant readAnyDatabase, or name the databases.'));
  }
  if (context.kind === 'migrate' && tasks.some(({ task }) => task.unit !== 'COLLECTION')) {
    const [staying, remedy] = tasks.every(({ task }) => task.users)
      ? ['Server settings', 'Make them at the destination.']
      : [
          'Users, roles, server settings',
          'Create them at the destination. "users": true in a task moves users and roles.',
        ];
    problems.push(problem('note', label, `${staying} and the databases admin, config and local do not move.`, remedy));
  }
  if (!tasks.some(({ flow }) => flow?.capture)) return problems;

  // Those are tried out, once the collections are known.
  if (context.servers.platformOf(label).feeds) return problems;
  if (!capabilities.clusterTime) {
    const standalone = capabilities.topology === 'standalone';
    const message = standalone
      ? 'The source is a standalone server, which has no change stream, so it cannot be migrated online.'
      : 'The source cannot start a change stream at a given time, which an online migration needs.';
    const remedy = standalone
      ? 'Restart it with --replSet and run rs.initiate(): one member is enough. Or stop writes and migrate offline.'
      : 'Upgrade it to MongoDB 4.0 or later, or stop writes and migrate offline.';
    return [...problems, problem('error', label, message, remedy)];
  }
  const database = watchedDatabase(context.spec, label, flows);
  if (rights.lacking({ database: database ?? '', collection: '' }, ['find', 'changeStream']).length > 0) {
    const remedy = database === null ? 'Grant readAnyDatabase.' : `Grant the role read on ${database}.`;
    problems.push(problem('error', label, 'The user lacks the privilege changeStream.', remedy));
  }
  if (!capabilities.schemaEvents) {
    problems.push(
      problem('note', label, 'This version reports no changes of indexes or options. They are found at cut-over.'),
    );
  }
  if (
    capabilities.topology !== 'replica set' ||
    rights.lacking({ database: 'local', collection: 'oplog.rs' }, ['find']).length > 0
  ) {
    const message =
      'An atomic applyOps shows in no change stream, and the oplog cannot be read. Its writes would not arrive.';
    problems.push(problem('note', label, message, 'If anything uses applyOps there, grant the role read on local.'));
  }
  if (rights.lacking('cluster', ['inprog']).length > 0) {
    const message = 'The user lacks the privilege inprog, so a cut-over cannot wait for open transactions.';
    problems.push(
      problem('note', label, message, 'Grant clusterMonitor, or stop the application before the cut-over.'),
    );
  }
  if (capabilities.topology === 'sharded cluster' && rights.lacking('cluster', ['listShards']).length > 0) {
    const message =
      'The user may not list the shards, so all collections are compared again whenever docferry has been stopped for a while.';
    problems.push(problem('note', label, message, 'Grant clusterMonitor.'));
  }
  const oplog = await readOplog(server);
  if (oplog?.full && oplog.seconds < SHORT_OPLOG_SECONDS) {
    const message = `The oplog reaches back only ${Math.round(oplog.seconds / 60)} minutes. A longer outage of docferry would force a recopy.`;
    problems.push(problem('warning', label, message, 'Enlarge it with replSetResizeOplog.'));
  }
  return problems;
}

/** Tries the read with a name that the source's first task covers, and its user may therefore read. */
export function hasNoMajorityReads({ spec }: Pick<JobTopology, 'spec'>, server: Server): Promise<boolean> {
  const { databases = [], collections = [] } = spec.tasks.find((it) => it.source.server === server.label)?.source ?? {};
  return lacksMajorityReads(server, { database: databases[0] ?? 'any', collection: collections[0] ?? 'any' });
}

export async function majorityProblems(context: JobTopology, server: Server, flows: Flow[]): Promise<Problem[]> {
  const { spec } = context;
  const isCaptured = capturedSources(spec, flows).includes(server.label);
  if (!isCaptured && spec.readPreference !== 'secondaryPreferred') return [];
  if (!(await hasNoMajorityReads(context, server))) return [];
  const remedy = 'Restart its members, one at a time, with --enableMajorityReadConcern true.';
  if (!isCaptured) {
    const message = 'Majority reads are switched off, so docferry reads from the primary and not from a secondary.';
    return [problem('warning', server.label, message, remedy)];
  }
  const message =
    'Majority reads are switched off. An online migration needs them, or it could copy a write that the source then rolls back.';
  return [problem('error', server.label, message, `${remedy} Or stop writes and migrate offline.`)];
}

export async function destinationProblems(server: Server): Promise<Problem[]> {
  if (await isPrimary(server)) return [];
  return [
    problem(
      'error',
      server.label,
      'The destination is not a primary, so it takes no writes.',
      'Name the whole replica set in its URL.',
    ),
  ];
}

export async function storeProblems(
  { spec, servers }: JobTopology,
  rightsOn: (server: Server) => Promise<Privileges>,
): Promise<Problem[]> {
  const problems: Problem[] = [];
  for (const location of storeLocations(spec).filter(({ server }) => spec.servers[server]?.type === 'MONGODB')) {
    const lacking = (await rightsOn(servers.get(location.server))).lacking(location, [
      'find',
      'insert',
      'update',
      'remove',
    ]);
    if (lacking.length === 0) continue;
    const message = `The user lacks the privileges ${lacking.join(', ')} on ${location.database}.${location.collection}, where docferry keeps its records.`;
    problems.push(
      problem(
        'error',
        location.server,
        message,
        `Grant readWrite on ${location.database}, or move the records with a "status" block.`,
      ),
    );
  }
  return problems;
}

/** Null where the oplog cannot be read: behind a router, or without the right. */
async function readOplog(server: Server): Promise<{ seconds: number; full: boolean } | null> {
  if (server.capabilities.topology !== 'replica set') return null;
  const oplog = new CollectionReader(server, { database: 'local', collection: 'oplog.rs' });
  const edge = async (direction: number): Promise<number> => {
    const [entry] = await allOf(oplog.find({ sort: { $natural: direction }, projection: { ts: 1 }, limit: 1 }));
    const time = entry && fieldOf(entry, 'ts');
    return time ? secondsOf(positionOfTimestamp(time)) : NaN;
  };
  try {
    const stats = server.command<{ size: number; maxSize: number }>('local', { collStats: 'oplog.rs' });
    const [first, last, { size, maxSize }] = await Promise.all([edge(1), edge(-1), stats]);
    return Number.isNaN(last - first) ? null : { seconds: last - first, full: size > 0.8 * maxSize };
  } catch {
    return null;
  }
}
