import type { MongoType, NamePattern, TaskSpec } from '../../spec/mongo-spec.js';
import { type Findings, type Path, quoted } from '../input/findings.js';
import { translateJavaRegex } from '../java-regex/translate.js';
import { checkEndpoints, destinationOf, endpointOf } from './endpoints.js';
import { compileFilter } from './filter.js';
import { isOnline, resolveFlow } from './flow.js';
import { resolveModifiers } from './modifiers.js';
import type { Settings, TaskSettings } from './schema.js';
import type { Server } from './servers.js';
import { changeLogOf } from './store.js';

export const SPARK_SIZED =
  "caps what docferry sizes by itself; leaving it out is usually faster than a Spark cluster's value.";

export function resolveTask(
  task: TaskSettings,
  path: Path,
  settings: Settings,
  servers: Map<string, Server>,
  findings: Findings,
): TaskSpec {
  const flow = resolveFlow(settings, task, path, findings);
  checkEndpoints(task, path, servers, findings);
  if (task.batchCount !== undefined) findings.warn([...path, 'batchCount'], SPARK_SIZED);
  if (task.mirrorSharding && task.destination.shardKey !== undefined) {
    const remedy = 'Remove one of them, or give the collections that need another key a task of their own.';
    findings.problem([...path, 'mirrorSharding'], 'contradicts the "shardKey" of the destination.', remedy);
  }
  const { migrationUnit: unit, filter = '', modifier, rollback } = task;
  return {
    unit,
    flow,
    source: endpointOf(task.source),
    sourceType: sourceTypeOf(task, path, findings),
    destination: destinationOf(task.destination, task, [...path, 'destination'], findings),
    rollback: rollback ? destinationOf(rollback, task, [...path, 'rollback'], findings) : null,
    ...(task.intermediate && { intermediate: changeLogOf(task.intermediate) }),
    excludedDatabases: exclusions(task, 'excludedDatabases', unit === 'SERVER', path, findings),
    excludedCollections: exclusions(task, 'excludedCollections', unit !== 'COLLECTION', path, findings),
    indexCreation: task.indexCreation ?? 'ALL_INDEXES',
    conflictPolicy: task.uniqueConstraintViolationHandling ?? 'NOTHING',
    filter: findings.attempt([...path, 'filter'], () => compileFilter(filter)) ?? null,
    modifiers: modifier ? resolveModifiers(modifier, isOnline(flow), [...path, 'modifier'], findings) : null,
    batchCount: task.batchCount ?? settings.copyBatchSize ?? null,
    partitioner: task.partitioner ?? 'SAMPLE',
    partitionField: task.partitionField ?? '_id',
    samplesPerPartition: task.samplesPerPartition ?? 10,
    partitionSizeMB: task.partitionSizeMB ?? 64,
    acceptLoss: task.acceptLoss ?? [],
    existingDocuments: task.existingDocuments ?? null,
    users: task.users ?? false,
    mirrorSharding: task.mirrorSharding ?? false,
  };
}

function sourceTypeOf(
  { mongoImplementationType: type }: TaskSettings,
  path: Path,
  findings: Findings,
): MongoType | null {
  if (type === 'MONGODB_API_FOR_COSMOSDB') return 'RU';
  if (type === 'MONGODB_API_FOR_DOCUMENTDB') {
    findings.warn([...path, 'mongoImplementationType'], 'has no effect with this value: the source is probed.');
  }
  return type === 'NATIVE' ? type : null;
}

function exclusions(
  task: TaskSettings,
  key: 'excludedDatabases' | 'excludedCollections',
  applies: boolean,
  path: Path,
  findings: Findings,
): NamePattern[] {
  const patterns = task[key] ?? [];
  const translated = patterns.flatMap((pattern, index) => {
    return findings.attempt([...path, key, index], () => translateJavaRegex(pattern)) ?? [];
  });
  if (applies) return translated;
  const listed = task.source[key === 'excludedDatabases' ? 'databases' : 'collections'] ?? [];
  const moved = listed.find((name) => translated.some(({ source, flags }) => new RegExp(source, flags).test(name)));
  if (moved !== undefined) {
    const message = `matches ${quoted(moved)}, but a ${task.migrationUnit} task moves exactly those that it lists.`;
    findings.problem([...path, key], message, 'Take the name out of the list, or remove the pattern.');
  } else if (patterns.length > 0) {
    findings.warn([...path, key], `has no effect: a ${task.migrationUnit} task moves exactly those that it lists.`);
  }
  return [];
}
