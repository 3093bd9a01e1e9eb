// Usage: plain-loop.mjs copy|compare|stream SOURCE_URL DESTINATION_URL DATABASE
// The scripts that an engineer would write with the driver alone: no checkpoints, no retries, decoded documents.
import { isDeepStrictEqual } from 'node:util';
import { MongoClient } from 'mongodb';

const PARALLEL_RANGES = 4;
const MIN_SPLIT_BYTES = 8 * 1024 * 1024;
const BATCH_DOCUMENTS = 1000;

const [job, sourceUrl, destinationUrl, database] = process.argv.slice(2);
const clients = [new MongoClient(sourceUrl), new MongoClient(destinationUrl)];
const [source, destination] = clients.map((client) => client.db(database));

async function rangesOf({ name }) {
  const collection = source.collection(name);
  const [{ storageStats }] = await collection.aggregate([{ $collStats: { storageStats: {} } }]).toArray();
  if (storageStats.size < MIN_SPLIT_BYTES) return [{ name, filter: {} }];
  const keys = await collection
    .aggregate([{ $sample: { size: 100 } }, { $project: { _id: 1 } }, { $sort: { _id: 1 } }])
    .toArray();
  const border = (index) => keys[Math.floor((keys.length * index) / PARALLEL_RANGES)]._id;
  return Array.from({ length: PARALLEL_RANGES }, (_, index) => {
    const lower = index > 0 && { $gte: border(index) };
    const upper = index < PARALLEL_RANGES - 1 && { $lt: border(index + 1) };
    return { name, filter: { _id: { ...lower, ...upper } } };
  });
}

async function forEachRange(work) {
  const ranges = (await Promise.all((await source.listCollections().toArray()).map(rangesOf))).flat();
  const lane = async () => {
    while (ranges.length > 0) await work(ranges.shift());
  };
  await Promise.all(Array.from({ length: PARALLEL_RANGES }, lane));
}

/** Hands on what each reply of the server held. */
async function* batchesOf(cursor) {
  let batch = [];
  for await (const item of cursor) {
    batch.push(item);
    if (cursor.bufferedCount() > 0) continue;
    yield batch;
    batch = [];
  }
}

async function copy() {
  await forEachRange(async ({ name, filter }) => {
    for await (const batch of batchesOf(source.collection(name).find(filter, { batchSize: BATCH_DOCUMENTS }))) {
      await destination.collection(name).insertMany(batch, { ordered: false });
    }
  });
}

async function compare() {
  await forEachRange(async ({ name, filter }) => {
    const [left, right] = [source, destination].map((db) => db.collection(name).find(filter).sort({ _id: 1 }));
    for await (const document of left) if (!isDeepStrictEqual(document, await right.next())) process.exitCode = 4;
    if (await right.hasNext()) process.exitCode = 4;
  });
}

async function stream() {
  const { operationTime } = await source.command({ ping: 1 });
  await copy();
  const options = { fullDocument: 'updateLookup', startAtOperationTime: operationTime, batchSize: BATCH_DOCUMENTS };
  for await (const events of batchesOf(source.watch([], options))) {
    const writes = new Map();
    for (const { ns, documentKey: filter, fullDocument: replacement } of events) {
      if (!filter) continue;
      if (!writes.has(ns.coll)) writes.set(ns.coll, []);
      writes
        .get(ns.coll)
        .push(replacement ? { replaceOne: { filter, replacement, upsert: true } } : { deleteOne: { filter } });
    }
    for (const [name, operations] of writes) await destination.collection(name).bulkWrite(operations);
  }
}

await { copy, compare, stream }[job]();
await Promise.all(clients.map((client) => client.close()));
