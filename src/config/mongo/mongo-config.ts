import type { LoadedConfig } from '../../spec/config.js';
import type { MongoSpec } from '../../spec/mongo-spec.js';
import type { Findings } from '../input/findings.js';
import { checkedName, safeName } from '../input/migration-name.js';
import type { Tree } from '../input/tree.js';
import type { Environment } from '../input/variables.js';
import { fingerprintOf } from './fingerprint.js';
import { readSettings } from './read-settings.js';
import { resolveServer, type Server } from './servers.js';
import { resolveStore } from './store.js';
import { resolveTask, SPARK_SIZED } from './tasks.js';
import { warnAboutUrl } from './url-warnings.js';

/** `fallbackName` is any text; it names the migration when the config does not. */
export function mongoConfig(
  tree: Tree,
  fallbackName: string,
  environment: Environment | null,
  findings: Findings,
): LoadedConfig {
  const settings = readSettings(tree, environment, findings);
  const { name = safeName(fallbackName) } = settings;
  findings.attempt(['name'], () => checkedName(name));
  if (settings.servers.size === 0) findings.problem(['servers'], 'is empty.', 'Add the source and the destination.');
  const servers = new Map(
    [...settings.servers].map(([label, server]) => [label, resolveServer(label, server, findings)]),
  );
  const tasks = settings.tasks.map((task, index) => resolveTask(task, ['tasks', index], settings, servers, findings));
  const store = resolveStore(settings, tasks, servers, findings);
  findings.throwProblems();

  for (const key of ['copyPartitions', 'copyBatchSize', 'streamingBatchSize'] as const) {
    if (settings[key] !== undefined) findings.warn([key], SPARK_SIZED);
  }
  const places = [
    store.status,
    store.changeLog,
    ...tasks.flatMap((task) => [task.source, task.destination, task.rollback]),
  ];
  const usedLabels = new Set(places.map((place) => place?.server));
  const used = [...servers].filter(([label]) => usedLabels.has(label));
  for (const label of [...servers.keys()].filter((candidate) => !usedLabels.has(candidate))) {
    findings.warn(['servers', label], 'is not used, and is not contacted.');
  }

  const spec: MongoSpec = {
    engine: 'mongo',
    name,
    servers: byLabel(used, 'spec'),
    tasks,
    store,
    parallelRanges: settings.copyPartitions ?? null,
    parallelCollections: settings.parallelCollections ?? null,
    docsPerSecond: settings.docsPerSecond ?? null,
    readPreference: settings.readPreference ?? 'primary',
    compression: settings.compression ?? 'none',
    tolerate: [...new Set(settings.tolerate)],
    streamingBatchSize: settings.streamingBatchSize ?? null,
    quietSeconds: settings.quietSeconds ?? 2,
  };
  for (const [label, server] of used) {
    if (server.spec.type === 'MONGODB') warnAboutUrl(spec, label, server.secret.url, findings);
  }
  return {
    spec,
    secrets: { servers: byLabel(used, 'secret'), sensitive: [...new Set(findings.sensitive)] },
    fingerprint: fingerprintOf(spec, (label) => servers.get(label)?.spec.address),
    flows: tasks.map((task) => task.flow),
    warnings: findings.warnings(),
  };
}

/** Without a prototype, so that `__proto__` and `constructor` are labels like any other. */
function byLabel<Part extends keyof Server>(servers: [string, Server][], part: Part): Record<string, Server[Part]> {
  const record = Object.create(null) as Record<string, Server[Part]>;
  for (const [label, server] of servers) record[label] = server[part];
  return record;
}
