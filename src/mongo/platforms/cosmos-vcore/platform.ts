import { problem } from '../../../engine/assessment.js';
import { readInfo } from '../../catalog/collections.js';
import { limitsOf } from '../../connection/capabilities.js';
import { nameOf, STORED_FUNCTIONS } from '../../connection/namespace.js';
import type { Server } from '../../connection/server.js';
import { asListed, shardPathsOf } from '../../mapping/shard-key.js';
import type { CollectionFeeds, PlanChecks, Platform } from '../../platform/platform.js';
import type { Provisioner } from '../../platform/provisioner.js';
import { COSMOS_CAPABILITIES, cosmosSchemaRules, countProblems, plannedLayout } from '../cosmos-common/rules.js';
import { explainVcoreError } from './errors.js';
import { VCORE_INDEX_SPELLING, vcoreIndexObjections, vcoreIndexWeakness } from './index-rules.js';

const HOST = /\.mongocluster\.cosmos\.azure\.\w+(:|,|$)/i;

const FEEDS: CollectionFeeds = {
  reportsDeletes: true,
  pipeline: (resumeAfter) => [
    { $changeStream: { resumeAfter } },
    { $match: { operationType: { $in: ['insert', 'update', 'replace', 'delete'] } } },
    { $project: { _id: 1, operationType: 1, ns: 1, documentKey: 1 } },
  ],
};

export const COSMOS_VCORE: Platform = {
  declaredAs: 'VCORE',
  // It poses as a router, but no router has `internal`. The open-source engine leaves that field empty.
  isEvident: ({ internal, msg }, address) =>
    Boolean(internal?.documentdb_versions ?? internal?.cosmos_versions) ||
    (internal !== undefined && msg === 'isdbgrid') ||
    HOST.test(address),
  capabilities: (hello) => ({
    ...COSMOS_CAPABILITIES,
    ...limitsOf(hello),
    product: 'Azure Cosmos DB for MongoDB (vCore)',
    sizeMeasure: 'BSON',
    buildsOnlyInStats: true,
    keepsStoredKey: true,
    sortsEveryRead: true,
    staleCounts: true,
    randomSamples: true,
    chargesReads: false,
    rationedCatalog: false,
    validators: true,
    requiresShardKeyValue: false,
  }),
  explainError: explainVcoreError,
  indexSpelling: VCORE_INDEX_SPELLING,
  attach: (server) => ({
    schemaRules: {
      ...cosmosSchemaRules(['view', 'validator'], vcoreIndexObjections),
      indexWeakness: vcoreIndexWeakness,
    },
    provisioner: vcoreProvisioner(server),
    feeds: FEEDS,
    planChecks: vcorePlanChecks(server),
  }),
};

const MOST_COLLECTIONS = 1000;

function vcorePlanChecks(server: Server): PlanChecks {
  return {
    collection({ source, details }, { shardKey }) {
      if (details.destination.collection === STORED_FUNCTIONS) {
        const remedy = `Add "${STORED_FUNCTIONS}" to the task's "excludedCollections".`;
        return [problem('error', source, 'The destination holds no stored functions.', remedy)];
      }
      const actual = shardPathsOf(details.layout).join(', ');
      if (details.kind === 'view' || actual === (shardKey ?? '')) return [];
      const kept = actual ? `keeps its shard key ${actual}` : 'is not verified until you shard or drop it';
      return [problem(shardKey ? 'warning' : 'note', source, `The destination exists already, and ${kept}.`)];
    },
    server: (plans) => countProblems(server, 'collections', plans.length, MOST_COLLECTIONS),
  };
}

/** A collection is created as in MongoDB, and then given its hashed shard key. One that exists keeps what it has. */
function vcoreProvisioner(server: Server): Provisioner {
  return {
    keys: ['shardKey'],
    async layoutOf(namespace, provisioning, exists) {
      const planned = plannedLayout(server, provisioning);
      return exists ? asListed({ ...planned, shardKey: null }, await readInfo(server, namespace)) : planned;
    },
    async create(request) {
      const { details, layout } = request;
      const created = await request.createCollection();
      if (!created || created.kind === 'view') return { destinationKind: created && 'view' };
      // An attempt may have ended between the two commands.
      if (layout.shardKey && !created.shardKey && !details.preparedLayout) {
        const key = { [layout.shardKey]: 'hashed' };
        await server.command('admin', { shardCollection: nameOf(details.destination), key });
      }
      return { destinationKind: 'collection', layout: asListed(layout, created) };
    },
    async check({ destination }, { shardKey }) {
      const info = shardKey === null ? null : await readInfo(server, destination);
      if (!info || info.kind === 'view' || info.shardKey) return [];
      return [
        `The destination was to have the shard key ${shardKey}, and has none. It may have been dropped, and recreated by a write. Shard or drop it there, and run again.`,
      ];
    },
  };
}
