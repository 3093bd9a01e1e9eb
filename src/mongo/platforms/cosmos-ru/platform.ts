import { rawDocument } from '../../../bson/build.js';
import { limitsOf } from '../../connection/capabilities.js';
import type { Command } from '../../connection/driver.js';
import { classifyMongoError, explained } from '../../connection/errors.js';
import { positionOfParts, timestampOf } from '../../connection/position.js';
import { isThrottle, patiently } from '../../connection/retry.js';
import type { Server } from '../../connection/server.js';
import type { Metering } from '../../platform/metering.js';
import type { CollectionFeeds, Platform } from '../../platform/platform.js';
import { explainCosmosError } from '../cosmos-common/errors.js';
import { COSMOS_CAPABILITIES, cosmosSchemaRules } from '../cosmos-common/rules.js';
import { lowerAllBoosts, lowerBoost, raiseBoost } from './boosts.js';
import { AccountBudgets, withinBudget } from './budget.js';
import { ruIndexObjections } from './index-rules.js';
import { RuSender } from './metered-sender.js';
import { ruPlanChecks } from './plan-checks.js';
import { costAssumptions, costOf } from './prices.js';
import { ruProvisioner } from './provision.js';
import { ruStoreWrites } from './store-writes.js';

const HOST = /\.(mongo\.cosmos|documents)\.azure\.\w+(:|,|$)/i;

export const COSMOS_RU: Platform = {
  declaredAs: 'RU',
  isEvident: (_hello, address) => HOST.test(address),
  probe: answersWithCharge,
  capabilities: (hello) => ({
    ...COSMOS_CAPABILITIES,
    product: 'Azure Cosmos DB for MongoDB (RU)',
    // The handshake can promise more than the service stores.
    maxDocumentBytes: 2 * 1024 * 1024,
    sizeMeasure: 'JSON',
    maxWriteBatch: Math.min(1000, limitsOf(hello).maxWriteBatch),
    randomSamples: false,
    readsMayLag: true,
    chargesReads: true,
    rationedCatalog: true,
    validators: false,
    requiresShardKeyValue: true,
  }),
  explainError: explainCosmosError,
  attach: (server) => ({
    schemaRules: cosmosSchemaRules([], ruIndexObjections),
    provisioner: ruProvisioner(server),
    metering: ruMetering(server),
    feeds: ruFeeds(server),
    planChecks: ruPlanChecks(server),
  }),
};

function ruMetering(server: Server): Metering {
  const budgets = new AccountBudgets();
  return {
    sender: (collection, work, transmit) => new RuSender(collection, budgets.of(collection, work), work, transmit),
    paced: (collection, work, stage) => withinBudget(collection.record, budgets.of(collection, work), work, stage),
    raiseThroughput: (collection, jobStore, signal) => raiseBoost(server, jobStore, collection, signal),
    lowerThroughput: (record, jobStore) => lowerBoost(server, jobStore, record),
    lowerAllThroughput: (jobStore) => lowerAllBoosts(server, jobStore),
    costOf,
    costAssumptions,
    storeWriter: (database, throughput) => ruStoreWrites(server, database, throughput),
  };
}

async function answersWithCharge(ask: (command: Command) => Promise<unknown>): Promise<boolean> {
  try {
    await ask({ getLastRequestStatistics: 1 });
    return true;
  } catch (error) {
    if (isThrottle(error)) return true;
    if (classifyMongoError(explained(error, explainCosmosError)).passing) throw error;
    return false;
  }
}

/** A collection has a stream for each physical partition. */
function ruFeeds(server: Server): CollectionFeeds {
  return {
    reportsDeletes: false,
    // An account insists on exactly these stages.
    pipeline: (resumeAfter) => [
      { $changeStream: { fullDocument: 'updateLookup', resumeAfter } },
      { $match: { operationType: { $in: ['insert', 'update', 'replace'] } } },
      { $project: { _id: 1, fullDocument: 1, ns: 1, documentKey: 1 } },
    ],
    async tokensSince({ database, collection }, since) {
      const startAtOperationTime = timestampOf(positionOfParts(Math.floor(since / 1000), 0));
      const command = { customAction: 'GetChangeStreamTokens', collection, startAtOperationTime };
      type Reply = { resumeAfterTokens: Uint8Array[] };
      const reply = await patiently(() => server.once<Reply>(database, command, 'resumeAfterTokens')).catch(
        (error: Error) => (classifyMongoError(error).passing ? Promise.reject(error) : null),
      );
      return reply && reply.resumeAfterTokens.map((token) => rawDocument(Buffer.from(token)));
    },
  };
}
