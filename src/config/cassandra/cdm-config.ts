import { createHash } from 'node:crypto';
import type { CassandraSpec, ClusterSpec, ConsistencyLevel, TrackingSpec } from '../../spec/cassandra-spec.js';
import { CONSISTENCY_LEVELS, filtersByWritetime } from '../../spec/cassandra-spec.js';
import type { Fingerprint, LoadedConfig, Secrets } from '../../spec/config.js';
import type { Findings } from '../input/findings.js';
import type { Environment } from '../input/variables.js';
import { readCluster } from './clusters.js';
import { readCreateSchema, readName, readStore } from './own-settings.js';
import { parseProperties } from './properties.js';
import * as reshaping from './reshaping.js';
import { Settings } from './settings.js';

const MAX_INT32 = 2 ** 31 - 1;
/** The protocol counts a batch's statements in 16 bits. */
const MAX_BATCH_SIZE = 65_535;

export interface CdmFile {
  stem: string;
  text: string;
  overrides: string[];
  env: Environment;
}

/** Reads a properties file of Cassandra Data Migrator. */
export function cdmConfig({ stem, text, overrides, env }: CdmFile, findings: Findings): LoadedConfig {
  const settings = new Settings(parseProperties(text, findings), overrides, findings);
  const secrets: Secrets = { servers: {}, sensitive: findings.sensitive };
  const rates = ['origin', 'target'].flatMap(
    (side) => settings.integer(`perfops.ratelimit.${side}`, 1, MAX_INT32) ?? [],
  );
  const consistency = (use: 'read' | 'write', barred: string[]): ConsistencyLevel => {
    const levels = CONSISTENCY_LEVELS.filter((level) => !barred.includes(level));
    return settings.choice(`perfops.consistency.${use}`, levels) ?? 'LOCAL_QUORUM';
  };
  const tables = reshaping.readTables(settings);
  const { name, formerName } = readName(settings, stem, tables);
  const spec: CassandraSpec = {
    engine: 'cassandra',
    name,
    parallelRanges: null,
    parallelCollections: null,
    docsPerSecond: rates.length > 0 ? Math.min(...rates) : null,
    origin: readCluster(settings, 'origin', env, secrets),
    target: readCluster(settings, 'target', env, secrets),
    tables,
    skip: settings.list('schema.origin.column.skip'),
    rename: reshaping.readRenames(settings),
    writetime: reshaping.readStampRule(settings, 'writetime'),
    filteredWritetimes: settings.list('schema.origin.column.writetime.names'),
    writetimeIncrement: String(settings.bigInteger('transform.custom.writetime.incrementBy', { min: 0n }) ?? 0),
    ttl: reshaping.readStampRule(settings, 'ttl'),
    unreadableTtl: settings.choice('docferry.unreadableTtl', ['row', 'none'] as const) ?? null,
    useCollections: settings.flag('schema.ttlwritetime.calc.useCollections'),
    acceptLoss: settings.list('docferry.acceptLoss'),
    overwriteCounters: settings.flag('docferry.overwriteCounters'),
    existingDocuments: settings.choice('docferry.existingDocuments', ['earlier-copy', 'others'] as const) ?? null,
    autocorrect: {
      missing: settings.flag('autocorrect.missing'),
      mismatch: settings.flag('autocorrect.mismatch'),
      missingCounter: settings.flag('autocorrect.missing.counter'),
    },
    tracking: readTracking(settings),
    numParts: settings.integer('perfops.numParts', 1, MAX_INT32) ?? 5000,
    batchSize: settings.integer('perfops.batchSize', 1, MAX_BATCH_SIZE) ?? null,
    fetchSize: settings.integer('perfops.fetchSizeInRows', 1, MAX_INT32) ?? 1000,
    // Cassandra scans no token range at a serial level, and writes at one only under a condition.
    consistency: {
      read: consistency('read', ['ANY', 'SERIAL', 'LOCAL_SERIAL']),
      write: consistency('write', ['SERIAL', 'LOCAL_SERIAL']),
    },
    missingKeyTimestamp: settings.bigInteger('transform.missing.key.ts.replace.value')?.toString() ?? null,
    codecs: reshaping.readCodecs(settings),
    dropNullMapValues: settings.flag('transform.map.remove.null.value'),
    filter: reshaping.readFilter(settings),
    constants: reshaping.readConstants(settings),
    explodeMap: reshaping.readExplodeMap(settings),
    extractJson: reshaping.readExtractJson(settings),
    guardrailBytes: (settings.integer('feature.guardrail.colSizeInKB', 0, MAX_INT32) ?? 0) * 1000 || null,
    store: readStore(settings),
    createSchema: readCreateSchema(settings),
  };
  settings.reportUnread();
  findings.throwProblems();
  return {
    spec,
    secrets,
    fingerprint: fingerprintOf(spec),
    flows: [{ copy: true, capture: false, apply: false }],
    warnings: findings.warnings(),
    ...(formerName && { formerName }),
  };
}

function readTracking(settings: Settings): TrackingSpec | null {
  const id = (name: string): string | null => (settings.bigInteger(`trackRun.${name}`) || null)?.toString() ?? null;
  const tracking = {
    runId: id('runId'),
    previousRunId: id('previousRunId'),
    autoRerun: settings.flag('trackRun.autoRerun'),
    rerunMultiplier: settings.integer('trackRun.rerunMultiplier', 1, 1000) ?? 1,
  };
  return settings.flag('trackRun') || tracking.runId || tracking.previousRunId || tracking.autoRerun ? tracking : null;
}

/** What a refusal asks the user to add, such as `docferry.acceptLoss`, has no part in it, so that the job carries on. */
function fingerprintOf(spec: CassandraSpec): Fingerprint {
  const address = ({ bundle, contactPoints }: ClusterSpec): unknown => (bundle ? 'bundle' : contactPoints.toSorted());
  const filtersCustom = spec.writetime.from === 'custom' && filtersByWritetime(spec.filter);
  const deciding = {
    'connect.origin.host': address(spec.origin),
    'connect.target.host': address(spec.target),
    'schema.*.keyspaceTable': spec.tables,
    'schema.origin.column.skip': spec.skip,
    'schema.origin.column.names.to.target': spec.rename,
    writetime: [spec.writetime, spec.writetimeIncrement, spec.useCollections],
    ...(filtersCustom && { 'schema.origin.column.writetime.names': spec.filteredWritetimes }),
    ttl: spec.ttl,
    trackRun: spec.tracking && [spec.tracking.runId, spec.tracking.previousRunId],
    'transform.missing.key.ts.replace.value': spec.missingKeyTimestamp,
    'transform.codecs': { ...spec.codecs, isDefaultFormat: undefined },
    'transform.map.remove.null.value': spec.dropNullMapValues,
    filter: spec.filter,
    'feature.constantColumns': spec.constants,
    'feature.explodeMap': spec.explodeMap,
    'feature.extractJson': spec.extractJson,
  };
  const hash = (value: unknown): string =>
    createHash('sha256').update(JSON.stringify(value)).digest('hex').slice(0, 16);
  return Object.fromEntries(Object.entries(deciding).map(([name, value]) => [name, hash(value)]));
}
