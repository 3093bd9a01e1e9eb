import { type Document, EJSON } from 'bson';
import { encode, rawDocument } from '../../../../src/bson/build.js';
import { fieldOf } from '../../../../src/bson/elements.js';
import type { Collection, Session } from '../account.js';
import { ensureCollection } from '../catalog.js';
import { buildIndexes } from '../indexes.js';
import { namesIn } from '../keys.js';
import { Refusal } from '../refusals.js';
import { type Command, decode, documentsIn, edit, plain } from '../wire.js';
import { withFirstBatch } from './replies.js';
import { shardPathsOf } from './shard-key.js';

/** By index name: the key as it was asked for, where mongod was given a longer one. */
const askedKeys = new WeakMap<Collection, Map<string, Buffer>>();

function objectionTo(index: Document): [code: number, reason: string] | null {
  const [paths, kinds] = [Object.keys(index.key), Object.values(index.key)];
  const unknown = ['storageEngine', 'prepareUnique', 'safe'].find((option) => option in index);
  if (unknown) return [197, `The field '${unknown}' cannot be used in an index specification.`];
  if (index.hidden) return [115, 'hidden indexes are not supported yet.'];
  if (index.collation) return [115, 'createIndex.collation has not been implemented yet'];
  if ((index.textIndexVersion ?? 2) !== 2) {
    return [115, `Currently only textIndexVersion 2 is supported, not ${index.textIndexVersion}`];
  }
  if ((index['2dsphereIndexVersion'] ?? 3) !== 3) {
    return [67, 'unsupported geo index version found, only versions: [3] is supported'];
  }
  if (/"\$(in|or)"/.test(JSON.stringify(index.partialFilterExpression ?? {}))) {
    return [67, 'Expression not supported in partial index'];
  }
  if (paths.length > 1 && paths.some((path) => path.endsWith('$**'))) {
    return [67, 'wildcard indexes do not allow compounding'];
  }
  if (kinds.some((kind) => String(kind).startsWith('2d')) && kinds.some((kind) => typeof kind === 'number')) {
    return [115, 'Compound Regular & 2dsphere indexes are not supported yet'];
  }
  return null;
}

/** A unique index holds within one value of the shard key, as if that were part of its key. */
function forMongod(collection: Collection, index: Buffer): Buffer {
  const key = fieldOf(index, 'key')!.bytes;
  const lacking = shardPathsOf(collection).filter((path) => plain(index, 'unique') && !namesIn(key).includes(path));
  const asked = askedKeys.get(collection) ?? new Map<string, Buffer>();
  askedKeys.set(collection, asked.set(plain(index, 'name'), key));
  // A path that no document has keeps it apart from an index that was asked for with the shard key.
  const added = lacking.length > 0 ? [...lacking, '__within_shard'] : [];
  const longer = edit(key, Object.fromEntries(added.map((path) => [path, 1])));
  return edit(index, { key: rawDocument(longer), background: undefined, ns: undefined, dropDups: undefined });
}

export async function createIndexes(session: Session, command: Command): Promise<Buffer> {
  const indexes = documentsIn(fieldOf(command.body, 'indexes'));
  for (const index of indexes.map(decode)) {
    const objection = objectionTo(index);
    if (objection) throw new Refusal(objection[0], `Error in specification ${EJSON.stringify(index)}:${objection[1]}`);
  }
  const collection = await ensureCollection(session, command);
  const reply = await buildIndexes(
    session,
    collection,
    indexes.map((index) => forMongod(collection, index)),
  );
  return plain(reply, 'ok') ? encode({ raw: { defaultShard: rawDocument(reply) }, ok: 1 }) : reply;
}

/** Nested, and with booleans. */
function listedProjection(given: Document): Document {
  const listed: Document = {};
  for (const [path, value] of Object.entries(given)) {
    const steps = path.split('.');
    const last = steps.pop()!;
    steps.reduce((inner, step) => (inner[step] ??= {}), listed)[last] =
      typeof value === 'object' ? listedProjection(value) : Boolean(value);
  }
  return listed;
}

export async function listIndexes({ account, upstream }: Session, { db, collection, body }: Command): Promise<Buffer> {
  const known = account.collections.get(`${db}.${collection}`);
  return withFirstBatch(await upstream.send(body), (index) => {
    const key = known && plain(index, 'unique') && askedKeys.get(known)?.get(plain(index, 'name'));
    const projection = plain(index, 'wildcardProjection');
    return edit(index, {
      ...(key && { key: rawDocument(key) }),
      textIndexVersion: plain(index, 'textIndexVersion') && 2,
      wildcardProjection: projection && { ...listedProjection(projection), _id: Boolean(projection._id) },
    });
  });
}
