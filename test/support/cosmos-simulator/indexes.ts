import { encode, rawDocument } from '../../../src/bson/build.js';
import { fieldOf } from '../../../src/bson/elements.js';
import type { Collection, Session } from './account.js';
import { ensureCollection, existingCollection, loadIndexes } from './catalog.js';
import { namesIn } from './keys.js';
import { checkCollation } from './query-rules.js';
import { Refusal, reworded, succeeded, unsupported, wrapped } from './refusals.js';
import { layerWith } from './twins.js';
import { type Command, decode, documentsIn, edit, plain } from './wire.js';

const pathsOf = (index: Buffer) => namesIn(fieldOf(index, 'key')!.bytes);
const isUnique = (index: Buffer) => Boolean(plain(index, 'unique'));
export const isIdIndex = (index: Buffer) => String(pathsOf(index)) === '_id';

function cannotCreate({ settings }: Session, reason: string): Refusal {
  return new Refusal(settings.vagueErrorCodes ? 2 : 67, reason);
}

function uniqueIndexIsFixed(): Refusal {
  const reason =
    'The unique index cannot be modified. To change the unique index, remove the collection and re-create a new one.';
  return wrapped(13, 'Forbidden (403)', reason);
}

function checkRuIndex(session: Session, shardKey: string | null, index: Buffer): void {
  const { account, settings } = session;
  const { key, unique, sparse, expireAfterSeconds, partialFilterExpression, wildcardProjection } = decode(index);
  const paths = pathsOf(index);
  const kind = Object.values(key).find((value) => typeof value === 'string' && value !== '2dsphere');
  if (kind) throw unsupported(`'${kind}'`);
  if (sparse && !unique && !settings.ignoresUnsupportedOptions) throw unsupported("'sparse'");
  if (partialFilterExpression && !(unique && account.can('EnablePartialUniqueIndex'))) {
    throw unsupported("'partialFilterExpression'");
  }
  const customTtl = account.can('EnableTtlOnCustomPath') && !account.can('ContinuousBackup');
  if (expireAfterSeconds !== undefined && String(paths) !== '_ts' && !customTtl) {
    throw new Refusal(2, "The 'expireAfterSeconds' option is supported on '_ts' field only.");
  }
  if (paths.some((path) => path.endsWith('$**')) && (paths.length > 1 || unique || wildcardProjection)) {
    throw cannotCreate(session, 'A wildcard index cannot be compound, unique or projected');
  }
  if (paths.length > (unique ? 16 : 8)) throw cannotCreate(session, 'The index has too many fields');
  const nested = paths.some((path) => path.includes('.'));
  if (nested && (unique || paths.length > 1) && !account.can('EnableUniqueCompoundNestedDocs')) {
    throw unsupported('A unique or compound index on a nested path');
  }
  if (unique && shardKey && paths[0] !== shardKey) {
    const pattern = `{ ${shardKey} : "hashed" }`;
    throw cannotCreate(
      session,
      `cannot create unique index over ${JSON.stringify(key)} with shard key pattern ${pattern}`,
    );
  }
}

/** Checks a collection's indexes as they would be afterwards. */
export function checkIndexes(session: Session, shardKey: string | null, kept: Buffer[], added: Buffer[]): void {
  for (const index of added) {
    checkCollation(session, index);
    if (pathsOf(index).some((path) => path.split('.').length > 6)) throw cannotCreate(session, 'The path is too deep');
    checkRuIndex(session, shardKey, index);
  }
  const all = [...kept, ...added];
  // mongod's own limit of 64 indexes cuts short RU's 500.
  if (all.filter(isUnique).length > 10) throw cannotCreate(session, 'The collection has too many unique indexes');
  if (all.filter((index) => fieldOf(index, 'expireAfterSeconds')).length > 1) {
    throw cannotCreate(session, 'The collection already has a TTL index');
  }
}

function newAmong(collection: Collection, indexes: Buffer[]): Buffer[] {
  const names = collection.indexes.map((index) => plain(index, 'name'));
  return indexes.filter((index) => !isIdIndex(index) && !names.includes(plain(index, 'name')));
}

async function checkLateUnique(session: Session, collection: Collection, added: Buffer[]): Promise<void> {
  const { account, settings } = session;
  if (!added.some(isUnique)) return;
  const fixed = account.can('ContinuousBackup');
  const reIndexes = account.can('EnableUniqueIndexReIndex') && !settings.reIndexNeedsEmpty;
  if (!fixed && (reIndexes || !(await layerWith(session, collection, {})))) return;
  if (settings.lateUniqueIndexUnauthorized) throw uniqueIndexIsFixed();
  const when = fixed ? 'after the collection was created' : 'when collection contains documents';
  throw cannotCreate(session, `Cannot create unique index ${when}`);
}

export async function buildIndexes(session: Session, collection: Collection, given: Buffer[]): Promise<Buffer> {
  const { settings, upstream } = session;
  const indexes = given
    .filter((index) => !isIdIndex(index))
    .map((index) => rawDocument(settings.mode === 'RU' ? edit(index, { sparse: undefined }) : index));
  if (indexes.length === 0) return encode({ ok: 1 });
  const reply = await upstream.run(collection.db, { createIndexes: collection.name, indexes });
  await loadIndexes(session, collection);
  return reworded(reply, collection.namespace, settings);
}

export async function createIndexes(session: Session, command: Command): Promise<Buffer> {
  const collection = await ensureCollection(session, command);
  const indexes = documentsIn(fieldOf(command.body, 'indexes'));
  const added = newAmong(collection, indexes);
  checkIndexes(session, collection.shardKey, collection.indexes, added);
  await checkLateUnique(session, collection, added);
  if (added.length > 0) collection.buildEndsAt = Date.now() + session.settings.indexBuildMs;
  return buildIndexes(session, collection, indexes);
}

export async function dropIndexes(session: Session, command: Command): Promise<Buffer> {
  const collection = await existingCollection(session, command);
  const reply = await session.upstream.send(command.body);
  await loadIndexes(session, collection);
  return reply;
}

/** UpdateCollection's `indexes`: those that are not listed go. */
export async function replaceIndexes(session: Session, collection: Collection, indexes: Buffer[]): Promise<void> {
  const names = indexes.map((index) => plain(index, 'name'));
  const dropped = collection.indexes.filter((index) => !isIdIndex(index) && !names.includes(plain(index, 'name')));
  checkIndexes(session, collection.shardKey, [], indexes);
  await checkLateUnique(session, collection, newAmong(collection, indexes));
  for (const index of dropped) {
    await session.upstream.run(collection.db, { dropIndexes: collection.name, index: plain(index, 'name') });
  }
  await loadIndexes(session, collection);
  succeeded(await buildIndexes(session, collection, indexes));
}
