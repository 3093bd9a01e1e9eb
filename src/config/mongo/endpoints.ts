import type { Destination, Endpoint } from '../../spec/mongo-spec.js';
import { type Findings, type Path, quoted, suggestion } from '../input/findings.js';
import type { TaskSettings } from './schema.js';
import type { Server } from './servers.js';

type DestinationSettings = TaskSettings['destination'];
type NameList = 'databases' | 'collections';

export const STORE_DATABASE = '_docferry';
export const RESERVED_DATABASES = ['admin', 'config', 'local', STORE_DATABASE];
const NAME_LISTS = ['databases', 'collections'] as const;

const RU_KEYS = [
  'throughput',
  'migrationThroughput',
  'scaling',
  'databaseThroughput',
  'databaseMigrationThroughput',
  'databaseScaling',
  'enableAnalyticalStore',
  'maxRuPerSecond',
] as const;

export function endpointOf(settings: Pick<DestinationSettings, 'serverName' | NameList>): Endpoint {
  return { server: settings.serverName, databases: settings.databases ?? [], collections: settings.collections ?? [] };
}

export function destinationOf(
  settings: DestinationSettings,
  task: TaskSettings,
  path: Path,
  findings: Findings,
): Destination {
  if (settings.mongoType !== undefined && settings.mongoType !== 'RU') {
    for (const key of RU_KEYS.filter((name) => settings[name] !== undefined)) {
      findings.warn([...path, key], `has no effect: a ${settings.mongoType} server has no request units.`);
    }
  }
  return {
    ...endpointOf(settings),
    provisioning: {
      mongoType: settings.mongoType ?? null,
      shardKey: settings.shardKey ?? null,
      throughput: settings.throughput ?? null,
      migrationThroughput: settings.migrationThroughput ?? null,
      scaling: settings.scaling ?? 'AUTOSCALE',
      databaseThroughput: settings.databaseThroughput ?? null,
      databaseMigrationThroughput: settings.databaseMigrationThroughput ?? null,
      databaseScaling: settings.databaseScaling ?? 'AUTOSCALE',
      enableAnalyticalStore: settings.enableAnalyticalStore ?? task.enableAnalyticalStore ?? false,
      maxRuPerSecond: settings.maxRuPerSecond ?? null,
    },
  };
}

export function checkServerExists(label: string, block: Path, servers: Map<string, Server>, findings: Findings): void {
  if (servers.has(label) || findings.isBroken(['servers'])) return;
  const remedy = suggestion(label, [...servers.keys()].slice(0, 20), 'The labels are');
  findings.problem([...block, 'serverName'], `names ${quoted(label)}, which is not in "servers".`, remedy);
}

/** The servers and names of a task's source, destination and rollback blocks. */
export function checkEndpoints(task: TaskSettings, path: Path, servers: Map<string, Server>, findings: Findings): void {
  for (const side of ['source', 'destination', 'rollback'] as const) {
    const block = task[side];
    if (!block) continue;
    const server = servers.get(block.serverName);
    if (server?.spec.type === 'COSMOSDB' && !findings.isBroken(['servers', block.serverName, 'url'])) {
      findings.problem(
        [...path, side, 'serverName'],
        'names a Cosmos DB for NoSQL account, which can hold only "status" and "intermediate".',
        'Name a server with a mongodb:// connection string.',
      );
    } else if (side !== 'rollback') {
      checkServerExists(block.serverName, [...path, side], servers, findings);
    } else if (!server) {
      findings.warn([...path, side, 'serverName'], 'is not in "servers", so a rollback will be refused.');
    }
    checkNames(endpointOf(block), [...path, side], findings);
  }
  if (findings.isBroken([...path, 'migrationUnit'])) return;
  for (const list of NAME_LISTS) checkLengths(task, list, path, findings);
}

export function checkDatabaseName(name: string, path: Path, findings: Findings): void {
  if (!/[/\\. "$\0]/.test(name) && Buffer.byteLength(name) <= 255) return;
  findings.problem(path, 'is not a valid database name.', 'Give one name, without spaces or any of / \\ . " $.');
}

function checkNames({ databases, collections }: Endpoint, path: Path, findings: Findings): void {
  databases.forEach((name, index) => {
    checkDatabaseName(name, [...path, 'databases', index], findings);
    if (RESERVED_DATABASES.includes(name)) {
      findings.problem([...path, 'databases', index], `names "${name}", which is never migrated.`, 'Name another.');
    }
  });
  collections.forEach((name, index) => {
    if (!/[$\0]|^system\./.test(name)) return;
    findings.problem(
      [...path, 'collections', index],
      'is not the name of an ordinary collection.',
      'Give a name without $ that does not start with "system.".',
    );
  });
}

function checkLengths(task: TaskSettings, list: NameList, path: Path, findings: Findings): void {
  const unit = task.migrationUnit;
  const isNeeded = unit === 'COLLECTION' || (unit === 'DATABASE' && list === 'databases');
  const names = task.source[list] ?? [];
  const sourcePath = [...path, 'source', list];
  if (isNeeded && names.length === 0) {
    findings.problem(sourcePath, `is needed in a ${unit} task.`, `List the ${list} to move.`);
  } else if (unit === 'COLLECTION' && list === 'databases' && names.length > 1) {
    findings.problem(sourcePath, 'must name one database in a COLLECTION task.', 'Write a task for each database.');
  } else if (new Set(names).size < names.length && !names.includes('')) {
    findings.problem(sourcePath, 'has the same name twice.', 'List each name once.');
  }

  for (const side of ['source', 'destination', 'rollback'] as const) {
    const length = task[side]?.[list]?.length ?? 0;
    if (length === 0) continue;
    if (!isNeeded) {
      const fitting = list === 'databases' ? 'DATABASE' : 'COLLECTION';
      const remedy = `Remove it, or set "migrationUnit" to "${fitting}".`;
      findings.problem([...path, side, list], `cannot be given in a ${unit} task.`, remedy);
    } else if (length !== names.length && !findings.isBroken(sourcePath)) {
      const remedy = "Give one name for each of the source's, in the same order, or leave the list out.";
      findings.problem([...path, side, list], `lists ${length}, but the source lists ${names.length}.`, remedy);
    }
  }
}
