import { setTimeout as sleep } from 'node:timers/promises';
import { Binary, serialize } from 'bson';
import { encode, rawDocument } from '../../../src/bson/build.js';
import { fieldAt, fieldOf, type RawValue } from '../../../src/bson/elements.js';
import type { Collection, Session } from './account.js';
import { existingCollection } from './catalog.js';
import { partitionHash, valueAt } from './keys.js';
import { isMetered, sizeFactor, spend } from './metering.js';
import { missingNamespace, Refusal, succeeded, unsupported } from './refusals.js';
import { type Command, documentsIn, edit, plain } from './wire.js';

const OPERATIONS = ['insert', 'replace', 'update'];
const PROJECTED = ['_id', 'documentKey', 'fullDocument', 'ns'];
const THROTTLED_PAGE_MS = 20;

/** Wraps mongod's token, with the physical partition that it stands for. */
function tokenOf(position: string, partition: number | null): RawValue {
  const _data = new Binary(Buffer.from(JSON.stringify([position, partition])));
  return rawDocument(Buffer.from(serialize({ _data, _kind: 1 })));
}

function checkStages({ account }: Session, stages: Buffer[]): void {
  const [options, match, project] = ['$changeStream', '$match', '$project'].map(
    (name, index) => stages[index] && plain(stages[index], name),
  );
  const same = (given: string[], required: string[], preview: string) =>
    String(given.filter((name) => name !== preview || !account.can('ChangeStreamDeletes')).sort()) === String(required);
  if (options.fullDocument !== 'updateLookup') throw new Refusal(2, "fullDocument option must be 'updateLookup'.");
  if (!same(match?.operationType?.$in ?? [], OPERATIONS, 'delete')) {
    throw new Refusal(2, 'Change stream must be followed by a match on the operation types insert, update, replace.');
  }
  if (stages.length !== 3 || !same(Object.keys(project ?? {}), PROJECTED, 'operationType')) {
    throw new Refusal(2, 'Change stream must end with a projection of _id, fullDocument, ns and documentKey.');
  }
  const known = ['fullDocument', 'resumeAfter', 'startAtOperationTime'];
  const unknown = Object.keys(options).find((option) => !known.includes(option));
  if (unknown) throw unsupported(`The change stream option ${unknown}`);
}

/** Every event of a page gets the token of the page's end. */
function pageOf(session: Session, reply: Buffer, collection: Collection, partition: number | null): Buffer {
  const cursor = fieldOf(succeeded(reply), 'cursor')!.bytes;
  const batch = fieldOf(cursor, 'firstBatch') ? 'firstBatch' : 'nextBatch';
  const token = tokenOf(plain(cursor, 'postBatchResumeToken', '_data'), partition);
  const events = documentsIn(fieldOf(cursor, batch)).filter((event) => {
    // An update of a document that is gone by now has left no trace in the feed.
    if (plain(event, 'operationType') !== 'delete' && !fieldAt(event, 'fullDocument', '_id')) return false;
    const key = collection.shardKey ? valueAt(event, `fullDocument.${collection.shardKey}`) : null;
    return partition === null || (partitionHash(collection, key) ?? 0) % collection.offer.partitions === partition;
  });
  spend(session, collection, null, 1 + sizeFactor(cursor.length));
  const page = events.map((event) => rawDocument(edit(event, { _id: token })));
  return edit(reply, { cursor: rawDocument(edit(cursor, { [batch]: page, postBatchResumeToken: token })) });
}

function isThrottled(session: Session, collection: Collection): boolean {
  collection.offer.refill();
  const throttled = isMetered(session) && collection.offer.waitMs(null, 1) > 0;
  if (throttled) collection.usage.readsThrottled++;
  return throttled;
}

export async function openStream(session: Session, command: Command): Promise<Buffer> {
  if (!command.collection) throw unsupported('A change stream on a database or account');
  const [first, ...stages] = documentsIn(fieldOf(command.body, 'pipeline'));
  checkStages(session, [first, ...stages]);
  const collection = await existingCollection(session, command);
  const token = plain(first, '$changeStream', 'resumeAfter', '_data');
  if (token !== undefined && !(token instanceof Binary)) throw new Refusal(2, 'The resume token is invalid.');
  const [_data, partition] = token ? JSON.parse(token.toString('utf8')) : [undefined, null];
  const options = edit(fieldOf(first, '$changeStream')!.bytes, { resumeAfter: _data && { _data } });
  const body = edit(command.body, {
    pipeline: [{ $changeStream: rawDocument(options) }, ...stages.map(rawDocument)],
    ...(isThrottled(session, collection) && { cursor: { batchSize: 0 } }),
  });
  const reply = pageOf(session, await session.upstream.send(body), collection, partition);
  session.account.streams.set(fieldAt(reply, 'cursor', 'id')!.bytes.toString('hex'), { collection, partition });
  return reply;
}

export function streamOf({ account }: Session, getMore: Command) {
  return account.streams.get(fieldOf(getMore.body, 'getMore')!.bytes.toString('hex'));
}

export async function continueStream(session: Session, command: Command): Promise<Buffer> {
  const { collection, partition } = streamOf(session, command)!;
  if (isThrottled(session, collection)) {
    await sleep(THROTTLED_PAGE_MS);
    return encode({
      cursor: { nextBatch: [], id: fieldOf(command.body, 'getMore')!, ns: collection.namespace },
      ok: 1,
    });
  }
  const reply = await session.upstream.send(command.body);
  const dropped = session.account.collections.get(collection.namespace) !== collection;
  if (dropped || plain(reply, 'cursor', 'id') === 0) throw missingNamespace(collection.namespace);
  return pageOf(session, reply, collection, partition);
}

export async function partitionTokens(session: Session, command: Command): Promise<RawValue[]> {
  const collection = await existingCollection(session, command);
  const startAtOperationTime = fieldOf(command.body, 'startAtOperationTime') ?? undefined;
  const pipeline = [{ $changeStream: { startAtOperationTime } }];
  const { db, name } = collection;
  const reply = succeeded(await session.upstream.run(db, { aggregate: name, pipeline, cursor: { batchSize: 0 } }));
  await session.upstream.run(db, { killCursors: name, cursors: [fieldAt(reply, 'cursor', 'id')!] });
  const position = plain(reply, 'cursor', 'postBatchResumeToken', '_data');
  return Array.from({ length: collection.offer.partitions }, (_, partition) => tokenOf(position, partition));
}
