import { encode, rawDocument } from '../../../../src/bson/build.js';
import { fieldAt, fieldOf } from '../../../../src/bson/elements.js';
import type { Session } from '../account.js';
import { checkQuery } from '../query-rules.js';
import { Refusal } from '../refusals.js';
import { readAcrossLayers } from '../twins.js';
import { type Command, documentsIn, edit, plain } from '../wire.js';
import { staleCount } from './catalog.js';

/** How many small documents share a page of storage. */
const NEIGHBOURS = 100;

function send(session: Session, command: Command, changes = {}): Promise<Buffer> {
  checkQuery(session, command.body);
  const body = edit(command.body, { min: undefined, max: undefined, collation: undefined, ...changes });
  const collection = session.account.collections.get(`${command.db}.${command.collection}`);
  return collection?.twins.layers
    ? readAcrossLayers(session, { ...command, body }, collection)
    : session.upstream.send(body);
}

async function countOf({ upstream }: Session, { db, collection, body }: Command): Promise<number> {
  return plain(await upstream.run(db, { count: collection, query: fieldOf(body, 'filter') ?? undefined }), 'n') ?? 0;
}

/** No index gives the order, so a sorted read costs all that its filter matches, whatever its limit. */
export async function find(session: Session, command: Command): Promise<Buffer> {
  if (fieldOf(command.body, 'sort') && !session.observer && command.db !== '_docferry') {
    const [{ counts }, sorted] = [session.account, await countOf(session, command)];
    counts.sortedDocuments += sorted;
    if (!fieldOf(command.body, 'projection')) counts.largestSort = Math.max(counts.largestSort, sorted);
  }
  return send(session, command);
}

export async function aggregate(session: Session, command: Command): Promise<Buffer> {
  const [first, ...rest] = documentsIn(fieldOf(command.body, 'pipeline'));
  if (first && fieldOf(first, '$changeStream') && session.settings.openSource) {
    throw new Refusal(115, 'Stage $changeStream is not supported yet in native pipeline');
  }
  if (!first || !fieldAt(first, '$sample', 'size')) return send(session, command);
  // A sample takes whole pages.
  const size = Number(plain(first, '$sample', 'size'));
  const page = { $floor: { $divide: ['$place', NEIGHBOURS] } };
  const pages = [
    { $replaceWith: { document: '$$ROOT' } },
    { $setWindowFields: { sortBy: { 'document._id': 1 }, output: { place: { $documentNumber: {} } } } },
    { $group: { _id: page, documents: { $push: '$document' } } },
    { $sample: { size: Math.ceil(size / NEIGHBOURS) + 1 } },
    { $unwind: '$documents' },
    { $limit: size },
    { $replaceWith: '$documents' },
  ];
  return send(session, command, { pipeline: [...pages, ...rest.map(rawDocument)] });
}

/** Without a query it is an estimate. */
export async function count(session: Session, command: Command): Promise<Buffer> {
  const reply = await send(session, command);
  const isEstimate = plain(reply, 'ok') && !fieldOf(command.body, 'query');
  return isEstimate ? encode({ n: staleCount(plain(reply, 'n')), ok: 1 }) : reply;
}
