/**
 * Under a shard key `_id` is unique only per shard key value, which mongod cannot store. A document whose `_id` is taken
 * under another shard key value, a twin, goes to a hidden collection, a layer; find, count and aggregate unite them.
 * Change streams, findAndModify, distinct and unique indexes do not see a twin until a delete has freed its `_id`.
 */
import { type Encodable, encode, rawDocument } from '../../../src/bson/build.js';
import { fieldAt, fieldOf, type RawValue } from '../../../src/bson/elements.js';
import type { Collection, Session } from './account.js';
import { identityOf } from './keys.js';
import { succeeded } from './refusals.js';
import { type Command, documentsIn, edit, plain } from './wire.js';

export const LAYER_PREFIX = '__twins';

function layerName(collection: Collection, layer: number): string {
  return layer === 0 ? collection.name : `${LAYER_PREFIX}${layer}.${collection.name}`;
}

export function layersOf(collection: Collection): string[] {
  return Array.from({ length: collection.twins.layers + 1 }, (_, layer) => layerName(collection, layer));
}

export function mayHaveTwin({ twins }: Collection, id: RawValue | null): boolean {
  return twins.layers > 0 && (!id || twins.ids.has(identityOf(id)));
}

export function isIdConflict(error: Buffer | undefined): boolean {
  return error !== undefined && plain(error, 'code') === 11000 && plain(error, 'errmsg').includes('index: _id_ ');
}

/** The first layer that holds a match. */
export async function layerWith(session: Session, collection: Collection, filter: Encodable): Promise<string | null> {
  for (const find of layersOf(collection)) {
    const matches = await session.upstream.list(collection.db, { find, filter, projection: { _id: 1 }, limit: 1 });
    if (matches.length > 0) return find;
  }
  return null;
}

export interface Statement {
  bytes: Buffer;
  id: RawValue | null;
  shardKeyValue: RawValue | null;
}

/** Runs one statement across the layers, and gives mongod's replies. */
export function writeAcrossLayers(session: Session, command: Command, collection: Collection, statement: Statement) {
  const { bytes, id, shardKeyValue } = statement;
  const send = async (layer: string, item: Buffer) =>
    succeeded(await session.upstream.send(edit(command.body, { [command.name]: layer }), [item]));

  async function write(): Promise<Buffer[]> {
    const replies: Buffer[] = [];
    if (command.name !== 'insert') {
      for (const layer of layersOf(collection)) {
        const reply = await send(layer, edit(bytes, { upsert: undefined }));
        replies.push(reply);
        if (fieldOf(reply, 'writeErrors') || (plain(reply, 'n') > 0 && !plain(bytes, 'multi'))) return replies;
      }
      if (!plain(bytes, 'upsert') || replies.some((reply) => plain(reply, 'n') > 0)) return replies;
    }
    if (!id || !shardKeyValue) return [await send(collection.name, bytes)];
    const sameKey = { _id: { $eq: id }, [collection.shardKey!]: { $eq: shardKeyValue } };
    const holder = await layerWith(session, collection, sameKey);
    if (holder) return [await send(holder, bytes)];
    for (let layer = 0; ; layer++) {
      const reply = await send(layerName(collection, layer), bytes);
      if (isIdConflict(documentsIn(fieldOf(reply, 'writeErrors'))[0])) continue;
      collection.twins.layers = Math.max(collection.twins.layers, layer);
      if (layer > 0) collection.twins.ids.add(identityOf(id));
      return [reply];
    }
  }

  const replies = collection.twins.lock.then(async () => {
    const written = await write();
    if (command.name === 'delete' && id) await uncoverTwin(session, collection, id);
    return written;
  });
  collection.twins.lock = replies.catch(() => {});
  return replies;
}

/** Moves a twin into the collection itself, if its `_id` is free there. */
async function uncoverTwin({ upstream }: Session, collection: Collection, id: RawValue): Promise<void> {
  const filter = { _id: { $eq: id } };
  for (const layer of layersOf(collection).slice(1)) {
    const [twin] = await upstream.list(collection.db, { find: layer, filter });
    if (!twin) continue;
    // An insert would fill an empty timestamp. This upsert matches nothing, and so fails on a key that is taken.
    const q = { ...filter, $nor: [{ _id: { $exists: true } }] };
    const updates = [{ q, u: [{ $replaceWith: { $literal: rawDocument(twin) } }], upsert: true }];
    const inserted = await upstream.run(collection.db, { update: collection.name, updates });
    if (fieldOf(inserted, 'writeErrors')) return;
    await upstream.run(collection.db, { delete: layer, deletes: [{ q: filter, limit: 1 }] });
    return;
  }
}

/** Runs a find, count or aggregate over all layers. */
export async function readAcrossLayers(session: Session, command: Command, collection: Collection): Promise<Buffer> {
  const { name, body } = command;
  const [, ...hidden] = layersOf(collection);
  const union = hidden.map(($unionWith) => ({ $unionWith }));
  if (name === 'aggregate') {
    const stages = documentsIn(fieldOf(body, 'pipeline')).map(rawDocument);
    if (stages[0] && fieldOf(stages[0].bytes, '$changeStream')) return session.upstream.send(body);
    return session.upstream.send(edit(body, { pipeline: [...union, ...stages], hint: undefined }));
  }
  const options = { filter: '$match', query: '$match', sort: '$sort', skip: '$skip', limit: '$limit' };
  const stages = Object.entries({ ...options, projection: '$project' }).flatMap(([option, stage]) => {
    const value = fieldOf(body, option);
    return value && plain(body, option) !== 0 && value.bytes.length !== 5 ? [{ [stage]: value }] : [];
  });
  const reply = await session.upstream.run(command.db, {
    aggregate: collection.name,
    pipeline: [...union, ...stages, ...(name === 'count' ? [{ $count: 'n' }] : [])],
    cursor: { batchSize: fieldOf(body, 'batchSize') ?? (plain(body, 'limit') || undefined) },
    lsid: fieldOf(body, 'lsid') ?? undefined,
  });
  if (name === 'find') return reply;
  return encode({ n: fieldAt(succeeded(reply), 'cursor', 'firstBatch', '0', 'n') ?? 0, ok: 1 });
}
