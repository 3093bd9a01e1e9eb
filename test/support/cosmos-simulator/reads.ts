import { rawDocument } from '../../../src/bson/build.js';
import { fieldAt, fieldOf } from '../../../src/bson/elements.js';
import type { Session } from './account.js';
import { findCollection } from './catalog.js';
import { continueStream, openStream, streamOf } from './change-streams.js';
import { equalityIn, partitionHash } from './keys.js';
import { admit, sizeFactor, spend } from './metering.js';
import { checkQuery, checkSort } from './query-rules.js';
import { answerForMissing, checkTimeLimit } from './ru-limits.js';
import { readAcrossLayers } from './twins.js';
import { type Command, documentsIn, edit } from './wire.js';

const QUERY_CHARGE = 2.5;
const CHARGE_PER_RESULT = 0.03;

/** find, getMore, aggregate, count and distinct. */
export async function read(session: Session, command: Command): Promise<Buffer> {
  const { settings, upstream } = session;
  let { body } = command;
  checkQuery(session, body);
  if (settings.mode === 'VCORE') return upstream.send(body);
  if (fieldAt(body, 'pipeline', '0', '$changeStream')) return openStream(session, command);
  if (command.name === 'getMore' && streamOf(session, command)) return continueStream(session, command);
  const collection = await findCollection(session, command);
  if (!collection) return answerForMissing(session, command);
  if (!session.observer) await checkTimeLimit(session, command);

  const stages = documentsIn(fieldOf(body, 'pipeline'));
  const firstWork = stages.find((stage) => !fieldOf(stage, '$match'));
  const sort = firstWork ? fieldOf(firstWork, '$sort') : fieldOf(body, 'sort');
  if (sort && !session.observer) checkSort(collection, sort.bytes);
  if (settings.sampleRepeats && stages.some((stage) => fieldOf(stage, '$sample'))) {
    const pipeline = stages.map((stage) => {
      const $limit = fieldAt(stage, '$sample', 'size');
      return $limit ? { $limit } : rawDocument(stage);
    });
    body = edit(body, { pipeline });
  }

  const filter = fieldOf(body, 'filter')?.bytes;
  const hash = partitionHash(collection, collection.shardKey ? equalityIn(filter, collection.shardKey) : null);
  await admit(session, command, collection, hash);
  const mayLag = !session.observer && ['find', 'aggregate'].includes(command.name) && !fieldOf(body, 'autocommit');
  const reply =
    collection.twins.layers > 0 && ['find', 'count', 'aggregate'].includes(command.name)
      ? await readAcrossLayers(session, { ...command, body }, collection)
      : (mayLag && (await session.account.replica.read(upstream, body))) || (await upstream.send(body));
  const results = documentsIn(fieldAt(reply, 'cursor', command.name === 'getMore' ? 'nextBatch' : 'firstBatch'));
  const bytesCharge = sizeFactor(results.reduce((sum, result) => sum + result.length, 0));
  const pointRead = hash !== null && equalityIn(filter, '_id') !== null;
  spend(session, collection, hash, bytesCharge + (pointRead ? 0 : QUERY_CHARGE + CHARGE_PER_RESULT * results.length));
  return reply;
}
