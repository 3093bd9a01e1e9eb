import { encode, rawDocument } from '../../../src/bson/build.js';
import { fieldOf } from '../../../src/bson/elements.js';
import type { Collection, Session } from './account.js';
import type { Offer } from './offer.js';
import { checkCollation } from './query-rules.js';
import { badRequest, missingNamespace, Refusal, succeeded, unsupported } from './refusals.js';
import { LAYER_PREFIX, layersOf } from './twins.js';
import { type Command, documentsIn, edit, plain } from './wire.js';

export const SHARED_COLLECTIONS = 25;
const RU_IGNORABLE = ['viewOn', 'pipeline', 'timeseries', 'validator', 'validationLevel', 'validationAction'];

export async function loadIndexes({ upstream }: Session, collection: Collection): Promise<void> {
  collection.indexes = await upstream.list(collection.db, { listIndexes: collection.name });
}

/** A collection that was made on mongod directly counts as created by its first insert. */
export async function findCollection(session: Session, { db, collection: name }: Command): Promise<Collection | null> {
  const { account, upstream } = session;
  const known = account.collections.get(`${db}.${name}`);
  if (known) return known;
  if ((await upstream.list(db, { listCollections: 1, filter: { name }, nameOnly: true })).length === 0) return null;
  const collection = account.collections.get(`${db}.${name}`) ?? account.add(db, name, null, null);
  await loadIndexes(session, collection);
  return collection;
}

export async function existingCollection(session: Session, command: Command): Promise<Collection> {
  const collection = await findCollection(session, command);
  if (!collection) throw missingNamespace(`${command.db}.${command.collection}`);
  return collection;
}

export async function ensureCollection(session: Session, command: Command): Promise<Collection> {
  return (await findCollection(session, command)) ?? createCollection(session, command);
}

export function admitCreation(session: Session, ...names: string[]): void {
  const { account, settings } = session;
  if (settings.mode === 'VCORE') {
    if (account.collections.size >= 1000) throw new Refusal(2, 'The cluster has reached 1000 collections');
    return;
  }
  for (const name of names) {
    if (!name || name.length > 255 || /[/\\#?]| $/.test(name) || (settings.rejectsSpacesInNames && /\s/.test(name))) {
      throw new Refusal(73, `The name '${name}' is invalid.`);
    }
  }
  if (account.databases.size + account.collections.size >= 500) {
    throw new Refusal(13, 'The account has reached its limit of 500 databases and collections.');
  }
  account.admitMetadata(session, 'create');
}

export function checkAccountLimit({ account, settings }: Session, added: number): void {
  if (added <= 0 || account.totalThroughput + added <= settings.totalThroughputLimit) return;
  throw new Refusal(
    13,
    `Your account is currently configured with a total throughput limit of ${settings.totalThroughputLimit} RU/s. ` +
      `This operation failed because it would have increased the total throughput to ${account.totalThroughput + added} RU/s.`,
  );
}

interface Creation {
  shardKey?: string | null;
  newOffer?: () => Offer;
  /** mongod's `create` command. */
  body?: Buffer;
}

export async function createCollection(session: Session, command: Command, creation: Creation = {}) {
  const { account, settings, upstream } = session;
  const { db, collection: name } = command;
  const { shardKey = null, newOffer, body = encode({ create: name, $db: db }) } = creation;
  // Another connection may have come first.
  const raced = account.collections.get(`${db}.${name}`);
  if (raced) return raced;
  admitCreation(session, db, name);
  if (!newOffer && !account.databases.get(db)) checkAccountLimit(session, settings.defaultThroughput);
  else if (!newOffer && settings.limitsSharedDatabases) {
    if (!shardKey) throw badRequest('Shared throughput collection should have a partition key');
    if (account.collectionsIn(db).filter(({ shared }) => shared).length >= SHARED_COLLECTIONS) {
      throw badRequest(`Collection create failed. The database already has ${SHARED_COLLECTIONS} collections.`);
    }
  }
  const collection = account.add(db, name, shardKey, newOffer?.() ?? null);
  const reply = await upstream.send(body);
  if (!plain(reply, 'ok') && plain(reply, 'code') !== 48) {
    account.collections.delete(collection.namespace);
    succeeded(reply);
  }
  await loadIndexes(session, collection);
  return collection;
}

export async function create(session: Session, command: Command): Promise<Buffer> {
  const { settings } = session;
  const ignorable = settings.mode === 'RU' ? RU_IGNORABLE : [];
  const refused = ['capped', 'clusteredIndex', ...(settings.mode === 'VCORE' ? ['timeseries'] : [])];
  if (!settings.ignoresUnsupportedOptions) refused.push(...ignorable);
  const option = refused.find((name) => plain(command.body, name));
  if (option) throw unsupported(`The collection option '${option}'`);
  checkCollation(session, command.body);
  if (await findCollection(session, command)) throw new Refusal(48, 'Collection already exists.');
  await createCollection(session, command, settings.mode === 'VCORE' ? { body: command.body } : {});
  return encode({ ok: 1 });
}

export async function drop(session: Session, command: Command): Promise<Buffer> {
  const collection = await existingCollection(session, command);
  for (const layer of layersOf(collection)) await session.upstream.run(command.db, { drop: layer });
  session.account.collections.delete(collection.namespace);
  return encode({ ns: collection.namespace, ok: 1 });
}

export async function dropDatabase({ account, upstream }: Session, { db, body }: Command): Promise<Buffer> {
  const reply = await upstream.send(body);
  for (const { namespace } of account.collectionsIn(db)) account.collections.delete(namespace);
  account.databases.delete(db);
  return reply;
}

export async function renameCollection({ account, upstream }: Session, { body }: Command): Promise<Buffer> {
  const reply = succeeded(await upstream.send(body));
  for (const field of ['renameCollection', 'to']) account.collections.delete(plain(body, field));
  return reply;
}

export function listCollections(session: Session, { body }: Command): Promise<Buffer> {
  session.account.admitMetadata(session, 'read');
  const visible = { name: { $not: { $regex: `^${LAYER_PREFIX}` } } };
  return session.upstream.send(edit(body, { filter: { $and: [fieldOf(body, 'filter') ?? {}, visible] } }));
}

/** Without mongod's own, and with those that hold no collection yet. */
export async function databasesOf({ account, upstream }: Session): Promise<Map<string, Buffer>> {
  const stored = documentsIn(fieldOf(await upstream.run('admin', { listDatabases: 1 }), 'databases'));
  const empty = [...account.databases.keys()].map((name) => encode({ name, sizeOnDisk: 0, empty: true }));
  const databases = new Map([...empty, ...stored].map((database) => [plain(database, 'name') as string, database]));
  for (const name of ['admin', 'config', 'local']) databases.delete(name);
  return databases;
}

export async function listDatabases(session: Session): Promise<Buffer> {
  session.account.admitMetadata(session, 'read');
  return encode({ databases: [...(await databasesOf(session)).values()].map(rawDocument), ok: 1 });
}

export async function shardCollection(session: Session, command: Command): Promise<Buffer> {
  const [db, ...name] = command.collection.split('.');
  const target = { ...command, db, collection: name.join('.') };
  const keys = Object.entries(plain(command.body, 'key') ?? {});
  if (keys.length === 0 || keys.some(([, kind]) => kind !== 'hashed')) {
    throw new Refusal(2, 'Only hashed shard keys are supported');
  }
  const shardKey = keys.map(([path]) => path).join();
  if (session.settings.mode === 'RU') {
    if (keys.length > 1) throw new Refusal(2, 'The shard key must be a single field');
    if (await findCollection(session, target)) throw new Refusal(48, 'Collection already exists.');
    await createCollection(session, target, { shardKey });
  } else {
    const resharding = command.name === 'reshardCollection';
    const collection = await (resharding ? existingCollection : ensureCollection)(session, target);
    if (!resharding && collection.shardKey && collection.shardKey !== shardKey) {
      throw new Refusal(23, `Sharding already enabled for collection ${collection.namespace}`);
    }
    collection.shardKey = shardKey;
  }
  return encode({ collectionsharded: command.collection, ok: 1 });
}
