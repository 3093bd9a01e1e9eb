import { documentOf, elementBytes, rawDocument, toRaw } from '../../../bson/build.js';
import { fieldOf } from '../../../bson/elements.js';
import type { CollectionInfo, CollectionKind } from '../../catalog/collections.js';
import { readSharding, type ShardKey } from '../../catalog/sharding.js';
import { bucketsOf, nameOf, type Namespace, STORED_FUNCTIONS } from '../../connection/namespace.js';
import type { Server } from '../../connection/server.js';
import type { Layout } from '../../mapping/details.js';
import type { CreateRequest, Provisioner } from '../../platform/provisioner.js';
import { CollectionReader } from '../../read/collection-reader.js';
import { presplit } from './presplit.js';
import { WIRE_VERSION } from './schema-rules.js';

/** Shards the collections that docferry creates on a cluster. One that exists keeps what it has. */
export function clusterProvisioner(server: Server): Provisioner {
  return {
    keys: ['shardKey'],

    async layoutOf(namespace, { shardKey }, exists, source) {
      const kind = source?.kind ?? 'collection';
      const isMirrored = source?.mirroredKey !== undefined;
      const isAskedFor = isMirrored || shardKey !== null;
      if (exists) {
        const present = await readSharding(server, namespace, kind);
        return present?.key || isAskedFor ? layoutWith(server, present?.key ?? null) : null;
      }
      if (!isAskedFor) return null;
      if (isMirrored) return layoutWith(server, source.mirroredKey ?? null);
      const isSharded = shardKey !== null && takesAnyShardKey(namespace, kind);
      return layoutWith(server, isSharded ? { fields: [{ path: shardKey, hashed: true }], unique: false } : null);
    },

    async create(request) {
      const { details, layout } = request;
      const created = await request.createCollection();
      if (created && layout.shardPattern && !details.preparedLayout)
        await shard(server, created, layout.shardPattern, request);
      return { destinationKind: created?.kind ?? null };
    },
  };
}

/** A time series can be sharded only by its meta and time fields, and the others not at all. */
function takesAnyShardKey({ collection }: Namespace, kind: CollectionKind): boolean {
  return (kind === 'collection' || kind === 'clustered') && collection !== STORED_FUNCTIONS;
}

function layoutWith({ capabilities }: Server, key: ShardKey | null): Layout {
  const [shardKey = null, ...furtherShardKeys] = key?.fields.map(({ path }) => path) ?? [];
  return {
    ...{ shardKey, furtherShardKeys, ...(key && { shardPattern: key }) },
    ...{ maxDocumentBytes: capabilities.maxDocumentBytes, fixedUniques: null },
    ...{ throughput: null, copyThroughput: null, autoscale: false, shared: false },
  };
}

/** An attempt may have ended after any step, so each looks first. */
async function shard(server: Server, created: CollectionInfo, key: ShardKey, request: CreateRequest): Promise<void> {
  const { destination } = request.details;
  if (!(await readSharding(server, destination, created.kind))) {
    await request.buildShardKeyIndex(key);
    if ((server.hello.maxWireVersion ?? 0) < WIRE_VERSION.v6_0)
      await server.command('admin', { enableSharding: destination.database });
    const pattern = key.fields.map(({ path, hashed }) => elementBytes(path, toRaw(hashed ? 'hashed' : 1)));
    await server.command('admin', {
      shardCollection: nameOf(destination),
      key: rawDocument(documentOf(pattern)),
      unique: key.unique,
      // A shard key orders strings by their bytes, whatever the collection's collation.
      collation: fieldOf(created.options, 'collation') ? { locale: 'simple' } : undefined,
    });
  }
  // The server spreads an empty collection by itself if the key starts with a hash. One with documents is the balancer's.
  const stored = created.kind === 'timeseries' ? bucketsOf(destination) : destination;
  if (key.fields[0]?.hashed || !(await new CollectionReader(server, stored).isEmpty())) return;
  const paths = (await readSharding(server, destination, created.kind))?.storedPaths ?? [];
  await presplit(server, stored, paths, request);
}
