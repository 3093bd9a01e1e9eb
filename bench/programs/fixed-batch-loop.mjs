// Usage: fixed-batch-loop.mjs SOURCE_URL DESTINATION_URL DATABASE COLLECTION
// The usual way to load an RU account: a few writers, batches of a fixed size, and a retry after the delay it asks for.
import { setTimeout as sleep } from 'node:timers/promises';
import { MongoClient } from 'mongodb';

const WRITERS = 4;
const BATCH_DOCUMENTS = 100;
const DEFAULT_DELAY_MS = 100;
const THROTTLED = 16500;

const [sourceUrl, destinationUrl, database, name] = process.argv.slice(2);
const clients = [new MongoClient(sourceUrl), new MongoClient(destinationUrl)];
const [source, destination] = clients.map((client) => client.db(database).collection(name));

async function* batches() {
  let batch = [];
  for await (const document of source.find()) {
    if (batch.push(document) < BATCH_DOCUMENTS) continue;
    yield batch;
    batch = [];
  }
  if (batch.length > 0) yield batch;
}

async function insert(batch) {
  while (batch.length > 0) {
    const error = await destination.insertMany(batch, { ordered: false }).then(
      () => null,
      (thrown) => thrown,
    );
    if (!error) return;
    const listed = [error.writeErrors ?? []].flat();
    const failures =
      listed.length > 0 ? listed : batch.map((_, index) => ({ index, code: error.code, errmsg: error.message }));
    if (failures.some(({ code }) => code !== THROTTLED)) throw error;
    await sleep(Number(/RetryAfterMs=(\d+)/.exec(failures[0].errmsg)?.[1] ?? DEFAULT_DELAY_MS));
    batch = failures.map(({ index }) => batch[index]);
  }
}

const shared = batches();
await Promise.all(
  Array.from({ length: WRITERS }, async () => {
    for await (const batch of shared) await insert(batch);
  }),
);
await Promise.all(clients.map((client) => client.close()));
