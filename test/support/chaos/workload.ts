import { setTimeout as sleep } from 'node:timers/promises';
import { type Db, Double, type MongoClient } from 'mongodb';
import { seed } from '../migration.js';
import type { Random } from '../random.js';

const ITEMS = 3000;
const SEATS = 20;
const SCRATCH = ['left', 'right', 'spare'];

/** `documents` needs nothing special of the destination; `schema` drops, renames and alters; `special` is the rest. */
export type Activity = 'documents' | 'schema' | 'special';
type Operation = (db: Db, random: Random, client: MongoClient) => Promise<unknown>;

const items = (db: Db) => db.collection<any>('items');
const anyItem = (random: Random) => ({ _id: random.below(ITEMS + 200) });

const OPERATIONS: Record<Activity, [weight: number, Operation][]> = {
  documents: [
    [20, (db, random) => items(db).updateOne({ _id: random.below(3) }, { $inc: { hot: 1 } })],
    [
      10,
      (db, random) =>
        items(db).replaceOne(anyItem(random), { list: [1, 2, 3, 4], n: random.below(99) }, { upsert: true }),
    ],
    [8, (db, random) => items(db).deleteOne(anyItem(random))],
    [
      5,
      (db, random) =>
        items(db).updateOne(anyItem(random), [{ $set: { list: { $slice: [[5, 6, 7], random.below(3) + 1] } } }]),
    ],
    [5, (db, random) => items(db).updateOne(anyItem(random), { $pop: { list: 1 }, $unset: { text: 1 } })],
    [1, (db, random) => items(db).updateMany({ group: random.below(7) }, { $inc: { bulk: 1 } })],
    [
      5,
      async (db, random) => {
        const { _id } = anyItem(random);
        await items(db).deleteOne({ _id });
        await items(db).insertOne({ _id: random.below(2) ? _id : new Double(_id), again: true });
      },
    ],
    [
      5,
      (db, random, client) =>
        client.withSession(async (session) => {
          const seats = db.collection<any>('seats');
          session.startTransaction();
          const [a, b] = random.shuffled(await seats.find({}, { session }).toArray());
          await seats.updateOne({ _id: a._id }, { $set: { group: -1 } }, { session });
          await seats.updateOne({ _id: b._id }, { $set: { group: a.group } }, { session });
          await seats.updateOne({ _id: a._id }, { $set: { group: b.group } }, { session });
          await items(db).updateOne(anyItem(random), { $inc: { paid: 1 } }, { session });
          await (random.below(5) ? session.commitTransaction() : session.abortTransaction());
        }),
    ],
  ],
  special: [
    [
      8,
      (db, random) =>
        db.collection<any>('log').insertOne({ _id: random.below(2 ** 30), line: 'x'.repeat(random.below(200)) }),
    ],
    [4, (db, random) => db.collection('sessions').insertOne({ seen: new Date(random.below(2) ? Date.now() : 4e12) })],
    [
      3,
      (db, random) =>
        db.collection('readings').insertOne({ t: new Date(), sensor: random.below(3), value: random.below(99) }),
    ],
    [
      0.1,
      (db) =>
        db
          .collection<any>('blobs')
          .replaceOne({ _id: 1 }, { at: new Date(), data: Buffer.alloc(2 ** 24 - 50) }, { upsert: true }),
    ],
  ],
  schema: [
    [6, (db, random) => db.collection(random.pick(SCRATCH)).insertOne({ n: random.below(99) })],
    [0.3, (db, random) => db.collection(random.pick(SCRATCH)).drop()],
    [0.3, (db, random) => db.renameCollection(random.pick(SCRATCH), random.pick(SCRATCH), { dropTarget: true })],
    [
      0.2,
      (db, random) =>
        items(db)
          .aggregate([{ $limit: 50 }, { $out: random.pick(SCRATCH) }])
          .toArray(),
    ],
    [0.3, (db, random) => db.collection(random.pick([...SCRATCH, 'items'])).createIndex({ n: 1 })],
    [0.3, (db, random) => db.collection(random.pick([...SCRATCH, 'items'])).dropIndex('n_1')],
    [0.2, (db, random) => db.command({ collMod: 'items', validator: { hot: { $ne: -random.below(99) - 1 } } })],
  ],
};

export async function seedForWorkload(db: Db, activities: Activity[]): Promise<void> {
  await seed(db, 'items', ITEMS);
  await db.collection<any>('seats').insertMany(Array.from({ length: SEATS }, (_, n) => ({ _id: n, group: n })));
  await db.collection('seats').createIndex({ group: 1 }, { unique: true });
  if (!activities.includes('special')) return;
  await db.createCollection('log', { capped: true, size: 8192 });
  await db.collection('sessions').createIndex({ seen: 1 }, { expireAfterSeconds: 1 });
  await db.createCollection('readings', { timeseries: { timeField: 't', metaField: 'sensor' } });
}

/** An application that does everything, until it is stopped. It shrugs off its own errors, as during an election. */
export function startWorkload(client: MongoClient, db: Db, random: Random, activities: Activity[]) {
  const operations = activities.flatMap((activity) => OPERATIONS[activity]);
  const lottery = operations.flatMap(([weight, operation]) =>
    Array<Operation>(Math.round(weight * 10)).fill(operation),
  );
  let running = true;
  let succeeded = 0;
  const ended = (async () => {
    while (running) {
      await random
        .pick(lottery)(db, random, client)
        .then(
          () => succeeded++,
          () => undefined,
        );
      await sleep(15);
    }
  })();
  return {
    /** Returns how many operations succeeded. */
    stop: async () => {
      running = false;
      await ended;
      return succeeded;
    },
  };
}
