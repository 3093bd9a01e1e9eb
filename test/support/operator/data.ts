/** Reads and writes the users' data, with nothing but the driver. */
import { BSON, type Db, type Document } from 'mongodb';
import { type Situation, stepsOf } from './situation.js';
import type { Act, Side } from './steps.js';

/** The capped collection never fills up, so the server evicts nothing that could be blamed on docferry. */
export const COLLECTIONS: Record<string, Document> = {
  orders: {},
  users: {},
  log: { capped: true, size: 65_536 },
  readings: { timeseries: { timeField: 't', metaField: 'sensor' } },
};

/** Another team's collections at the destination. `salaries` is in a database of its own. */
export const NEIGHBOURS = ['invoices', 'salaries'];

/** In every value that a mask is meant to hide, and nowhere else. */
export const CONFIDENTIAL = 'hush-';

export const isPlain = (collection: string) => Object.keys(COLLECTIONS[collection] ?? {}).length === 0;
export const payrollOf = (db: Db) => db.client.db(`${db.databaseName}-payroll`);

export interface Contents {
  uuid: string;
  /** Each document's bytes, by `_id`. */
  documents: Map<number, string>;
  /** In the server's order. A time series can repeat one. */
  keys: number[];
}

export type Snapshot = Record<Side, Map<string, Contents>>;

export function documentsOf({ action, collection, keys, stamp, side }: Act, situation: Situation): Document[] {
  if (action === 'delete' || action === 'drop') return [];
  const isPersonal = side === 'source' && isPlain(collection);
  const email = situation.modifier === 'mask in another case' && collection === 'orders' ? 'Email' : 'email';
  // The application at the destination knows only the new name.
  const phone = side === 'destination' && stepsOf(situation).renameColumns ? 'contact' : 'phone';
  const clashes = isPersonal && situation.modifier === 'rename onto a field';
  return keys.map((_id) => ({
    ...{ _id, t: new Date(1e12 + stamp * 1000), sensor: _id % 2, tier: (_id + stamp) % 4, by: side, stamp },
    [phone]: `555-${stamp}`,
    ...(isPersonal && { [email]: `${CONFIDENTIAL}${_id}@example.test`, ssn: `${CONFIDENTIAL}${stamp}` }),
    ...(clashes && (_id + stamp) % 7 === 3 && { contact: 'next of kin' }),
  }));
}

/** A bucket decides the order of a measurement's fields, so those are sorted. */
export function bytesOf(collection: string, document: Document): string {
  const fields = Object.entries(document);
  if (COLLECTIONS[collection]?.timeseries) fields.sort(([left], [right]) => (left < right ? -1 : 1));
  return Buffer.from(BSON.serialize(new Map(fields))).toString('base64');
}

/** Numbers keep their types. */
export const decode = (bytes: string) => BSON.deserialize(Buffer.from(bytes, 'base64'), { promoteValues: false });

export function showBytes(bytes: string | undefined): string {
  return bytes === undefined ? 'nothing' : JSON.stringify(decode(bytes));
}

/** The read concern is stated, since the server's default may show orphans or hide the latest writes. */
export async function readSide(db: Db): Promise<Map<string, Contents>> {
  const side = new Map<string, Contents>();
  for (const home of [db, payrollOf(db)]) {
    const listed = await home.listCollections({}, { nameOnly: false }).toArray();
    for (const { name, info } of listed.filter(({ name }) => name in COLLECTIONS || NEIGHBOURS.includes(name))) {
      const found = await home.collection(name).find({}, { promoteValues: false, readConcern: 'local' }).toArray();
      const buckets = listed.find((it) => it.name === `system.buckets.${name}`);
      side.set(name, {
        uuid: String((buckets?.info ?? info)?.uuid),
        documents: new Map(found.map((document) => [Number(document._id), bytesOf(name, document)])),
        keys: found.map(({ _id }) => Number(_id)),
      });
    }
  }
  return side;
}

export async function perform(db: Db, act: Act, situation: Situation): Promise<void> {
  const collection = db.collection<any>(act.collection);
  if (act.action === 'delete') await collection.deleteMany({ _id: { $in: act.keys } });
  if (act.action === 'drop' || act.action === 'recreate') await collection.drop();
  await write(db, act.collection, documentsOf(act, situation));
}

export async function write(db: Db, name: string, documents: Document[]): Promise<void> {
  if (documents.length === 0) return;
  const home = name === 'salaries' ? payrollOf(db) : db;
  await home.createCollection(name, COLLECTIONS[name]).catch((error) => {
    if (error.codeName !== 'NamespaceExists') throw error;
  });
  const collection = home.collection<any>(name);
  // A worker may have written or removed a key since the step was drawn.
  const upsert = (replacement: Document) => ({
    replaceOne: { filter: { _id: replacement._id }, replacement, upsert: true },
  });
  await (isPlain(name) ? collection.bulkWrite(documents.map(upsert)) : collection.insertMany(documents));
}
