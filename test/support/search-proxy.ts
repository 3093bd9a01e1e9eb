/**
 * A proxy that gives a mongod the four commands for search indexes, after MongoDB's manual, mongot's source and
 * published listings. It stands in for mongot, and answers no search. Every other command goes to the real server.
 */
import { once } from 'node:events';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import { isDeepStrictEqual } from 'node:util';
import { BSON, type Document, Long, MongoClient, ObjectId } from 'mongodb';
import { LOOPBACK } from '../../src/temporal/free-port.js';
import { type Command, commandOf, decode, messagesOf, replyTo, Upstream } from './cosmos-simulator/wire.js';
import { type Deployment, type Mongod, startMongod } from './mongod.js';

interface Behaviour {
  /** What becomes of an index that is created or changed from now on. `BUILDING` and `STALE` last until this changes. */
  builds: 'READY' | 'BUILDING' | 'FAILED' | 'STALE';
  /** The status of every index's synonyms. */
  synonyms: 'READY' | 'BUILDING' | 'FAILED';
  /** A definition is listed as it was sent, with defaults, or as community search 0.60.1 does: mongot's own, and no status. */
  lists: 'sent' | 'filled' | 'internal';
  /** Listing is refused, as for a role without the privilege. */
  deniesListing: boolean;
  updatesVectors: boolean;
  /** Every other request of each command meets an outage. */
  flickers: boolean;
}

export const USUAL: Behaviour = {
  builds: 'READY',
  synonyms: 'READY',
  lists: 'sent',
  deniesListing: false,
  updatesVectors: true,
  flickers: false,
};

export interface SearchServer extends Deployment, Behaviour {
  /** The mongod behind it, which has no search. */
  plain: Mongod;
  /** The view that each index of a collection was created on, by name; null for the collection itself. */
  ownersIn(db: string, collection: string): Promise<Record<string, string | null>>;
}

interface Entry {
  id: string;
  name: string;
  type: string;
  definition: Document;
  view: string | null;
  status: string;
  /** An earlier definition still answers queries. */
  wasReady: boolean;
}

const DEFAULTS: Record<string, Document> = {
  string: { indexOptions: 'offsets', store: true, norms: 'include' },
  document: { dynamic: false },
  vector: { quantization: 'none', indexingMethod: 'hnsw' },
  autocomplete: { minGrams: 2, maxGrams: 15, foldDiacritics: true, tokenization: 'edgeGram' },
};

const failure = (code: number, errmsg: string) => ({ ok: 0, code, errmsg });

/** mongot keeps fields in a hash map, so their order changes too. */
function withDefaults(value: any): any {
  if (Array.isArray(value)) return value.map(withDefaults);
  if (value?.constructor !== Object) return value;
  const fields = Object.entries({ ...DEFAULTS[value.type], ...value }).reverse();
  return Object.fromEntries(fields.map(([name, it]) => [name, withDefaults(it)]));
}

const filled = (definition: Document): Document => ({ numPartitions: 1, ...withDefaults(definition) });

export async function startSearchServer(): Promise<SearchServer> {
  const plain = await startMongod();
  /** By the collection's UUID, so that a dropped collection takes its indexes with it, and its views share them. */
  const catalog = new Map<string, Entry[]>();
  const interrupted = new Set<string>();

  async function baseOf(db: string, name: string): Promise<Document | undefined> {
    const [info] = await plain.client.db(db).listCollections({ name }, { nameOnly: false }).toArray();
    return info?.type === 'view' ? baseOf(db, info.options?.viewOn) : info;
  }

  function listed(
    { id, name, type, definition, view, status, wasReady }: Entry,
    db: string,
    base?: Document,
  ): Document {
    if (server.lists === 'internal') {
      const latestDefinition = {
        indexID: new ObjectId(id),
        name,
        database: db,
        lastObservedCollectionName: base?.name,
        collectionUUID: base?.info.uuid,
        ...(type === 'search' ? {} : { type }),
        ...(view ? { view: { name: view, effectivePipeline: [] } } : {}),
        ...filled(definition),
        indexFeatureVersion: 4,
        definitionVersion: 0,
        definitionVersionCreatedAt: new ObjectId(id).getTimestamp().toISOString(),
      };
      return { id, name, type, latestDefinition };
    }
    return {
      ...{ id, name, type, status },
      queryable: wasReady || status === 'READY' || status === 'STALE',
      latestDefinition: server.lists === 'filled' ? filled(definition) : definition,
      ...(definition.synonyms ? { synonymMappingStatus: server.synonyms } : {}),
    };
  }

  async function answer({ name, db, collection, body }: Command): Promise<Document | null> {
    const isListing = name === 'aggregate' && decode(body).pipeline[0]?.$listSearchIndexes;
    if (!isListing && !['createSearchIndexes', 'updateSearchIndex', 'dropSearchIndex'].includes(name)) return null;
    if (server.flickers && !interrupted.delete(`${name} ${collection}`)) {
      interrupted.add(`${name} ${collection}`);
      return failure(
        125,
        isListing ? 'Error connecting to Search Index Management service.' : 'Error processing request.',
      );
    }
    const base = await baseOf(db, collection);
    const uuid = String(base?.info?.uuid);
    const entries = catalog.get(uuid) ?? [];
    if (isListing) {
      if (server.deniesListing) return failure(13, `not authorized on ${db} to execute command`);
      for (const entry of entries) if (['BUILDING', 'STALE'].includes(entry.status)) entry.status = server.builds;
      const firstBatch = entries.map((entry) => listed(entry, db, base));
      // A dropped index is listed once more.
      catalog.set(
        uuid,
        entries.filter(({ status }) => status !== 'DELETING'),
      );
      return { ok: 1, cursor: { id: Long.ZERO, ns: `${db}.${collection}`, firstBatch } };
    }
    if (!base) return failure(26, `Collection '${db}.${collection}' does not exist.`);
    catalog.set(uuid, entries);
    const command = decode(body);
    if (name === 'createSearchIndexes')
      return create(entries, command.indexes, base.name === collection ? null : collection);
    const entry = entries.find((it) => it.name === command.name && it.status !== 'DELETING');
    if (!entry) return failure(27, 'Search index not found');
    if (name === 'dropSearchIndex') entry.status = 'DELETING';
    else if (entry.type === 'vectorSearch' && !server.updatesVectors) return failure(125, '"mappings" is required');
    else
      Object.assign(entry, { definition: command.definition, wasReady: entry.status === 'READY', status: 'BUILDING' });
    return { ok: 1 };
  }

  function create(entries: Entry[], indexes: Document[], view: string | null): Document {
    const indexesCreated = [];
    for (const { name = 'default', type = 'search', definition } of indexes) {
      if (!definition[type === 'search' ? 'mappings' : 'fields'])
        return failure(2, 'The definition does not fit the type');
      if (definition.indexID) return failure(125, 'unrecognized field "indexID"');
      const standing = entries.find((it) => it.name === name);
      if (
        standing &&
        (standing.status === 'DELETING' || !isDeepStrictEqual(filled(standing.definition), filled(definition)))
      )
        return failure(68, 'Duplicate Index');
      const id = standing?.id ?? new ObjectId().toHexString();
      if (!standing) entries.push({ id, name, type, definition, view, status: 'BUILDING', wasReady: false });
      indexesCreated.push({ id, name });
    }
    return { ok: 1, indexesCreated };
  }

  async function ownersIn(db: string, collection: string): Promise<Record<string, string | null>> {
    const entries = catalog.get(String((await baseOf(db, collection))?.info.uuid)) ?? [];
    return Object.fromEntries(entries.map(({ name, view }) => [name, view]));
  }

  const sockets = new Set<Socket>();
  async function serve(socket: Socket): Promise<void> {
    sockets.add(socket.setNoDelay().on('error', () => undefined));
    const upstream = await Upstream.open(`mongodb://${LOOPBACK}:${plain.port}`);
    try {
      for await (const message of messagesOf(socket)) {
        const command = commandOf(message);
        const own = await answer(command);
        const reply = replyTo(
          message,
          own ? Buffer.from(BSON.serialize(own)) : await upstream.send(command.body, command.items),
        );
        if (reply) socket.write(reply);
      }
    } finally {
      upstream.close();
      sockets.delete(socket);
    }
  }
  const listener = createServer((socket) => void serve(socket).catch(() => socket.destroy())).listen(0, LOOPBACK);
  await once(listener, 'listening');
  const url = `mongodb://${LOOPBACK}:${(listener.address() as AddressInfo).port}/?directConnection=true`;
  const client = await new MongoClient(url, { serverMonitoringMode: 'poll' }).connect();
  const stop = async (): Promise<void> => {
    await client.close();
    listener.close();
    for (const socket of sockets) socket.destroy();
    await plain.stop();
  };
  const server: SearchServer = { url, client, stop, plain, ownersIn, ...USUAL };
  return server;
}
