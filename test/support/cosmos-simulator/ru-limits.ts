/** What an RU account does with large collections, slow builds and collections that are missing. */
import { encode, rawDocument } from '../../../src/bson/build.js';
import { fieldAt, fieldOf } from '../../../src/bson/elements.js';
import type { Collection, Session } from './account.js';
import { findCollection } from './catalog.js';
import { missingNamespace, timedOut, wrapped } from './refusals.js';
import { type Command, documentsIn, edit, plain } from './wire.js';

export async function checkTimeLimit({ settings, upstream }: Session, { name, db, collection, body }: Command) {
  const limit = settings.documentsPerRequest;
  const isCount = name === 'count' || documentsIn(fieldOf(body, 'pipeline')).some((stage) => fieldOf(stage, '$group'));
  if (limit === Infinity || !(isCount || plain(body, 'skip') > limit)) return;
  const query = fieldOf(body, 'query') ?? fieldOf(body, 'filter') ?? fieldAt(body, 'pipeline', '0', '$match') ?? {};
  if (plain(await upstream.run(db, { count: collection, query }), 'n') > limit) throw timedOut(false);
}

export async function checkPartitionSize({ settings, upstream }: Session, { db, name, shardKey }: Collection) {
  if (settings.partitionDocuments === Infinity || shardKey || db === '_docferry') return;
  if (plain(await upstream.run(db, { count: name }), 'n') < settings.partitionDocuments) return;
  throw wrapped(13, 'Forbidden (403)', 'Partition key reached maximum size of 20 GB.');
}

/** For a command that found no collection. */
export function answerForMissing({ settings, upstream, observer }: Session, command: Command): Promise<Buffer> {
  if (settings.mode === 'RU' && settings.missingCollectionFails && !observer && command.collection) {
    throw missingNamespace(`${command.db}.${command.collection}`);
  }
  return upstream.send(command.body, command.items);
}

export async function listIndexes(session: Session, command: Command): Promise<Buffer> {
  const { settings, upstream } = session;
  const cursorOf = (indexes: Buffer[]) =>
    encode({
      cursor: { id: 0n, ns: `${command.db}.${command.collection}`, firstBatch: indexes.map(rawDocument) },
      ok: 1,
    });
  if (settings.missingCollectionListsNoIndexes && !(await findCollection(session, command))) return cursorOf([]);
  const reply = await upstream.send(command.body);
  if (!settings.omitsIndexVersions || !plain(reply, 'ok')) return reply;
  const indexes = documentsIn(fieldAt(reply, 'cursor', 'firstBatch'));
  return cursorOf(indexes.map((index) => edit(index, { '2dsphereIndexVersion': undefined })));
}

export function currentOp({ account, settings }: Session, { body }: Command): Buffer {
  const asked = `${plain(body, 'command.$db')}.${plain(body, 'command.createIndexes')}`;
  const inprog = [...account.collections.values()]
    .filter(
      ({ namespace, buildEndsAt = 0 }) =>
        buildEndsAt > Date.now() && (namespace === asked || asked.startsWith('undefined')),
    )
    .map(({ db, name, buildEndsAt = 0 }) => ({
      command: { createIndexes: name, indexes: [], $db: db },
      progress: { done: Math.floor(100 - (100 * (buildEndsAt - Date.now())) / settings.indexBuildMs), total: 100 },
    }));
  return encode({ inprog, ok: 1 });
}
