import { inspect } from 'node:util';
import { afterEach, describe, expect, test } from 'vitest';
import { type Finding, NO_FINDINGS } from '../../../src/job/findings.js';
import { DEFAULT_JOB_OPTIONS, type JobRecord } from '../../../src/job/job.js';
import { type CollectionStatus, type JobStatus, NO_CONTROLS } from '../../../src/job/status.js';
import type { CosmosOptions } from '../../../src/store/cosmos/index.js';
import { isTransientCosmosError, openCosmosStore, openSparkStatusMirror } from '../../../src/store/cosmos/index.js';
import { type CosmosNoSqlOptions, startCosmosNoSql } from '../../support/cosmos-nosql/index.js';

const partition = { job: 'shop', kind: 'job' };
const entries = [{ id: 'a', value: 1 }];
const cleanups: (() => Promise<void>)[] = [];

afterEach(async () => {
  for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
});

async function start(options: CosmosNoSqlOptions = {}) {
  const cosmos = await startCosmosNoSql(options);
  cleanups.push(cosmos.stop);
  // The fake credential is always given, so that no test can reach for a real identity.
  const { url, key, agent, credential } = cosmos;
  const base = { url, key, agent, credential, database: 'ops', container: 'X', throughput: 1500 };
  const closing = <Opened extends { close(): Promise<void> }>(opened: Opened) => {
    cleanups.push(() => opened.close());
    return opened;
  };
  const database = cosmos.client.database('ops');
  return {
    cosmos,
    open: async (changes: Partial<CosmosOptions> = {}) => closing(await openCosmosStore({ ...base, ...changes })),
    openMirror: async () => closing(await openSparkStatusMirror(base)),
    containers: async () => (await database.containers.readAll().fetchAll()).resources.map(({ id }) => id).sort(),
    query: async (container: string, text = 'SELECT * FROM c') =>
      (await database.container(container).items.query(text).fetchAll()).resources,
    async create(id: string, partitionKey: string) {
      await cosmos.client.databases.createIfNotExists({ id: 'ops' });
      await database.containers.create({ id, partitionKey });
    },
  };
}

describe('the store', () => {
  test.each([
    [false, { X_docferry: 2000 }],
    [true, {}],
  ])('creates only its own container (serverless: %s)', async (serverless, throughput) => {
    const { cosmos, open, containers } = await start({ serverless });
    await (await open()).put(partition, entries);
    expect(await containers()).toEqual(['X_docferry']);
    expect(cosmos.stats().throughput).toEqual(throughput);
  });

  test('with Entra ID asks for a container, and then uses it', async () => {
    const { open, create, containers } = await start({ tls: true });
    const store = await open({ key: undefined });
    await expect(store.put(partition, entries)).rejects.toMatchObject({
      kind: 'refused',
      message: expect.stringContaining('ops/X_docferry'),
      remedy: expect.stringContaining('/sessionId'),
    });
    await create('X_docferry', '/sessionId');
    await store.put(partition, entries);
    expect(await store.list(partition, { limit: 2 })).toEqual(entries);
    await store.erase('shop');
    expect([await store.count(partition), await containers()]).toEqual([0, ['X_docferry']]);
  });

  test('refuses what it cannot work with, and shows no key', async () => {
    const { cosmos, open, create } = await start({ tls: true });
    const failureOf = (changes: Partial<CosmosOptions>) =>
      open(changes)
        .then((store) => store.put(partition, entries))
        .catch((error) => error);
    await create('Y_docferry', '/tenant');
    const wrongKey = Buffer.from('the wrong key').toString('base64');
    const signedOut = Object.assign(new Error('Nobody is signed in.'), { name: 'CredentialUnavailableError' });
    const failures = [
      await failureOf({ key: wrongKey }),
      await failureOf({ key: undefined, credential: { getToken: () => Promise.reject(signedOut) } }),
      await failureOf({ url: `AccountEndpoint=${cosmos.url};AccountKey=${cosmos.key};` }),
      await failureOf({ container: 'Y' }),
    ];
    expect(failures).toMatchObject([
      { kind: 'refused', remedy: expect.stringContaining('read-write key') },
      { kind: 'refused', remedy: expect.stringContaining('az login') },
      { kind: 'usage' },
      { kind: 'refused', message: expect.stringContaining('/tenant') },
    ]);
    expect(failures.some(isTransientCosmosError)).toBe(false);
    const shown = inspect(failures, { depth: null, showHidden: true });
    for (const secret of [cosmos.key, wrongKey, 'sig=', 'sig%3D']) expect(shown).not.toContain(secret);
  });

  test('waits out more throttling than the SDK does, and marks other transient errors', async () => {
    const { cosmos, open } = await start();
    const store = await open();
    await store.put(partition, entries);
    cosmos.fail(429, 40);
    expect(await store.list(partition, { limit: 2 })).toEqual(entries);
    cosmos.fail(449, 2);
    await store.put(partition, entries);
    cosmos.fail(503);
    await expect(store.put(partition, entries)).rejects.toSatisfy(isTransientCosmosError);
    await cosmos.stop();
    await expect(store.put(partition, entries)).rejects.toSatisfy(isTransientCosmosError);
  });

  test.each([
    ['Session', 0],
    ['Strong', 1],
  ])("under %s consistency reads another process's writes", async (consistency, readsWithoutSession) => {
    const { cosmos, open } = await start({ consistency });
    await (await open()).put(partition, entries);
    expect(await (await open()).get(partition, 'a')).toMatchObject(entries[0]);
    expect(cosmos.stats()).toMatchObject({ readsWithoutSession });
  });

  test('refuses eventual consistency', async () => {
    const { open, create } = await start({ consistency: 'Eventual' });
    await create('X_docferry', '/sessionId');
    await expect((await open()).get(partition, 'a')).rejects.toMatchObject({ kind: 'refused' });
  });
});

describe("the Spark utility's documents", () => {
  const UUID = expect.stringMatching(/^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/);
  const job = {
    name: 'shop',
    kind: 'migrate',
    generation: '7d1f5a52-3c1e-4b0a-9c57-0e6f4d2b8a11',
    options: DEFAULT_JOB_OPTIONS,
    state: 'running',
    startedAt: Date.UTC(2024, 2, 5, 7, 8, 9),
  } as JobRecord;
  const done = { phase: 'completed', stage: 'finish', verdict: 'verified' } as const;

  function publication(phase: JobStatus['phase'], collections: Partial<CollectionStatus>[], record = job) {
    const filled = collections.map((changes, index) => ({
      ...{ ...NO_FINDINGS, source: `shop.c${index}.x`, destination: `new.c${index}`, estimatedDocuments: 9 },
      ...{ phase: 'copying', stage: 'copy', copied: 0, checked: 0, verdict: null, ...changes },
    }));
    return {
      job: record,
      status: { ...NO_CONTROLS, phase, observedAt: job.startedAt + 1000, collections: filled } as JobStatus,
      sourceNameOf: () => 'old',
      async *rejected({ rejected }: CollectionStatus): AsyncGenerator<Finding> {
        for (let id = 0; id < rejected; id++) {
          yield { kind: 'rejected', key: `{"_id":${id}}`, rawKey: `raw${id}`, reason: 'Too large.' };
        }
      },
    };
  }

  test('follow the job, and only changes are written, even by a new process', async () => {
    const { cosmos, openMirror, query, containers } = await start();
    const mirror = await openMirror();
    await mirror.publish(publication('copying', [{}, {}, {}]));
    const common = { id: UUID, sessionId: job.generation, sourceName: 'old', database: 'shop' };
    expect(await query('X', "SELECT * FROM c WHERE c.collection = 'c0.x'")).toMatchObject([
      {
        ...common,
        migrationType: 'BULK_COPY',
        parentId: null,
        timestamp: 'Tue Mar 05 07:08:09 UTC 2024',
        sourceDocumentCount: 9,
        destinationDocumentCountAfterBulkCopy: -1,
        destinationDocumentCountAtEnd: -1,
        finalDocumentCount: 0,
        status: 'RUNNING',
      },
    ]);
    await mirror.publish(publication('copying', [{ copied: 5 }, {}, {}]));
    expect([cosmos.stats().writes, await containers()]).toEqual([3, ['X']]);

    const last = publication('blocked', [
      { ...done, copied: 10 },
      { ...done, verdict: 'differences', copied: 8, rejected: 2 },
      { phase: 'blocked' },
    ]);
    await mirror.publish(last);
    await (await openMirror()).publish(last);
    expect(cosmos.stats().writes).toBe(3 + 3 + 2);
    expect(await query('X', 'SELECT * FROM c ORDER BY c.collection')).toMatchObject([
      { status: 'SUCCESSFUL', sourceDocumentCount: 10, finalDocumentCount: 10 },
      { status: 'PARTIAL', sourceDocumentCount: 10, finalDocumentCount: 8, destinationDocumentCountAtEnd: 8 },
      { status: 'FAILED', finalDocumentCount: 0 },
    ]);
    const error = { ...common, collection: 'c1.x', error: 'Too large.', containsDocumentId: true };
    expect(await query('X_error')).toHaveLength(2);
    expect(await query('X_error')).toContainEqual(expect.objectContaining({ ...error, documentKeys: ['{"_id":1}'] }));

    const later = { ...job, generation: '0b9e7c1c-55aa-4c3d-8f10-6a2b3c4d5e6f' };
    await mirror.publish(publication('copying', [{}], later));
    await mirror.publish(publication('verifying', [{}], { ...job, kind: 'guardrail' }));
    await mirror.erase(job);
    expect([await query('X'), await query('X_error')]).toMatchObject([[{ sessionId: later.generation }], []]);
  });

  test('many rejections are written a part at a time, and a failed publication is made up for', async () => {
    const { cosmos, openMirror, query } = await start({ throttleEvery: 0 });
    const mirror = await openMirror();
    const running = publication('copying', [{ rejected: 503 }]);
    await mirror.publish(running);
    expect(await query('X_error', 'SELECT VALUE COUNT(1) FROM c')).toEqual([500]);
    cosmos.fail(503);
    await expect(mirror.publish(running)).rejects.toSatisfy(isTransientCosmosError);
    await mirror.publish(running);
    expect(await query('X_error', 'SELECT VALUE COUNT(1) FROM c')).toEqual([503]);
  });
});
