import { type Capabilities, type Hello, limitsOf } from '../../connection/capabilities.js';
import type { Platform } from '../../platform/platform.js';
import { mongodbPlanChecks } from './plan-checks.js';
import { clusterProvisioner } from './provisioner.js';
import { schemaRulesOf, WIRE_VERSION } from './schema-rules.js';

/** MongoDB itself, on any host. It is what the engine is written for. */
export const MONGODB: Platform = {
  declaredAs: 'NATIVE',
  // Before 4.4 a handshake has no `topologyVersion`. An RU account may have one, and calls its replica set globaldb.
  isEvident: (hello) => Boolean(hello.topologyVersion) && hello.setName !== 'globaldb',
  capabilities,
  attach: (server) => ({
    schemaRules: schemaRulesOf(server.hello.maxWireVersion ?? 0),
    provisioner: isRouter(server.hello) ? clusterProvisioner(server) : undefined,
    planChecks: mongodbPlanChecks(server),
  }),
};

function capabilities(hello: Hello): Capabilities {
  const wire = hello.maxWireVersion ?? 0;
  const topology = isRouter(hello) ? 'sharded cluster' : hello.setName ? 'replica set' : 'standalone';
  return {
    ...limitsOf(hello),
    product: 'MongoDB',
    brand: 'MongoDB',
    topology,
    sizeMeasure: 'BSON',
    // Behind a router the fence would be only on the shards that the newer attempt has written to.
    fence: topology === 'replica set',
    clusterTime: topology !== 'standalone' && wire >= WIRE_VERSION.v4_0,
    readConcerns: true,
    optionalMajorityReads: topology !== 'standalone' && wire < WIRE_VERSION.v5_0,
    pipelineUpdates: wire >= WIRE_VERSION.v4_2,
    schemaEvents: wire >= WIRE_VERSION.v6_0,
    listsIndexBuilds: wire >= WIRE_VERSION.v4_2,
    buildsOnlyInStats: false,
    commitQuorum: topology !== 'standalone' && wire >= WIRE_VERSION.v4_4,
    cappedDeletes: wire >= WIRE_VERSION.v5_0,
    bucketVersion: [WIRE_VERSION.v5_0, WIRE_VERSION.v6_0, WIRE_VERSION.v8_0].filter((since) => wire >= since).length,
    hidesBuckets: wire >= WIRE_VERSION.v9_0,
    keepsStoredKey: false,
    indexBounds: true,
    sortsEveryRead: false,
    staleCounts: false,
    spillsSorts: wire >= WIRE_VERSION.v6_0,
    randomSamples: true,
    chargesReads: false,
    limitsRequests: false,
    rationedCatalog: false,
    searchCommands: wire >= WIRE_VERSION.v6_0,
    holdsAnySchema: true,
    validators: true,
    requiresShardKeyValue: wire < WIRE_VERSION.v4_4,
    maxBytesPerShardKeyValue: Infinity,
    listsPrivileges: true,
    keepsBytes: true,
  };
}

function isRouter({ msg }: Hello): boolean {
  return msg === 'isdbgrid';
}
