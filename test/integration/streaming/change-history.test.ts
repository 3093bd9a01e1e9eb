import { describe, expect, onTestFinished, test } from 'vitest';
import { showKey } from '../../../src/bson/keys.js';
import { readHistory } from '../../../src/mongo/history/change-history.js';
import { readLastWrites } from '../../../src/mongo/history/last-writes.js';
import { periodsFor } from '../../../src/mongo/history/periods.js';
import { connectServers } from '../../../src/mongo/platforms/connect.js';
import { startMongod } from '../../support/mongod.js';

const VERSIONS = ['4.2', '6.0', '8.0'] as const;

async function start(version: (typeof VERSIONS)[number], args: string[] = []) {
  const mongod = await startMongod({ version, args });
  onTestFinished(() => mongod.stop());
  const spec = { servers: { new: { type: 'MONGODB', address: 'new' } }, tasks: [] };
  const servers = await connectServers(['new'], spec as never, { servers: { new: { url: mongod.url } } } as never);
  onTestFinished(() => servers.close());
  const server = servers.get('new');
  return { mongod, server, db: mongod.client.db('shop'), now: async () => (await server.now())!.position };
}

describe.each(VERSIONS)('the history of MongoDB %s', (version) => {
  test("read in periods, shows every write after a collection's verification, and none of its copy", async () => {
    const { mongod, server, db, now } = await start(version);

    const marked = [];
    const expected: string[] = [];
    // More than fit a plain list of names. After each is copied, someone writes to the one before it.
    for (let index = 0; index < 26; index++) {
      const collection = `c.${index}`;
      await db.collection<any>(collection).insertMany([{ _id: 0 }, { _id: 1 }]);
      marked.push({ collection, verifiedAt: await now(), ownWrites: 1000 });
      const earlier = db.collection<any>(`c.${Math.max(0, index - 1)}`);
      const ids = Array.from({ length: index % 4 === 0 ? 12 : 1 }, (_, at) => 100 * (index + 1) + at);
      await mongod.client.withSession((session) => {
        const write = () =>
          earlier.insertMany(
            ids.map((_id) => ({ _id })),
            { session },
          );
        return index % 3 === 0 ? session.withTransaction(write) : write();
      });
      await db.collection('unwatched').insertOne({});
      expected.push(...ids.map((id) => `${earlier.namespace} ${id}`));
    }
    await db.collection<any>('c.25').deleteOne({ _id: 1 });
    const until = await now();
    await db.collection<any>('c.0').insertOne({ _id: 'too late' });

    const seen: string[] = [];
    const periods = periodsFor(marked, until);
    expect(periods).toHaveLength(26);
    for (const { period, watched } of periods) {
      const namespaces = watched.map(({ collection }) => ({ database: 'shop', collection }));
      const unreadable = await readHistory(server, namespaces, period, {
        signal: new AbortController().signal,
        take: async (writes) => void seen.push(...writes.map(({ namespace, key }) => `${namespace} ${showKey(key)}`)),
      });
      expect(unreadable).toBeNull();
    }
    expect(seen).toEqual([...expected, 'shop.c.25 1']);
  });

  test.skipIf(version === '4.2')('its oplog rules out only collections that were left alone', async () => {
    const parameter = ['--setParameter', 'maxNumberOfTransactionOperationsInSingleOplogEntry=2'];
    const { mongod, server, db, now } = await start(version, parameter);
    const inTransaction = (...names: string[]) =>
      mongod.client.withSession((session) =>
        session.withTransaction(async () => {
          for (const name of names) await db.collection(name).insertOne({}, { session });
        }),
      );
    const names = ['alone', 'inserted', 'updated', 'deleted', 'short', 'long'];
    const after = await now();
    for (const name of names) await db.collection(name).insertMany([{}, { applyOps: [{ ns: 'shop.alone' }] }, {}]);
    const verifiedAt = await now();
    const writtenSinceMark = async () => {
      const lastWriteTo = await readLastWrites(server, { after, until: await now() });
      return names.filter((name) => lastWriteTo!(`shop.${name}`) > verifiedAt);
    };
    expect(await writtenSinceMark()).toEqual([]);

    await db.collection('inserted').insertMany([{}, { applyOps: [{ ns: 'shop.alone' }] }]);
    await db.collection('updated').updateOne({}, { $set: { changed: true } });
    await db.collection('deleted').deleteMany({});
    await inTransaction('short');
    expect(await writtenSinceMark()).toEqual(expect.arrayContaining(['inserted', 'updated', 'deleted', 'short']));
    expect(await writtenSinceMark()).not.toContain('alone');
    await inTransaction('long', 'short', 'short', 'short', 'short');
    expect(await writtenSinceMark()).toEqual(names);
    expect(await readLastWrites(server, { after: '0000000100000000', until: verifiedAt })).toBeNull();
  });
});
