/** Scenes whose destination is Cosmos DB: the simulator in front of the stage's mongod, or a real account. */
import { deepStrictEqual } from 'node:assert';
import { randomBytes } from 'node:crypto';
import { type Db, MongoClient } from 'mongodb';
import { onTestFinished } from 'vitest';
import type { CosmosSimulator, CosmosSimulatorOptions } from './cosmos-simulator/index.js';
import { lenient, startCosmosSimulator, strict } from './cosmos-simulator/index.js';
import type { Scene, Stage } from './migration.js';
import { fingerprint } from './oracle.js';

export type Mode = 'RU' | 'VCORE';
export type Account = Partial<Omit<CosmosSimulatorOptions, 'upstream' | 'mode'>> & { realUrl?: string };

/** Every hard outcome, apart from the two that change a document's bytes. */
export const STRICT = { ...strict, reordersFields: false, narrowsNumbers: false };

/** For `test.each`: both presets, and the real account that DOCFERRY_TEST_RU_URL or DOCFERRY_TEST_VCORE_URL names. */
export function accounts(mode: Mode, options: { lenient?: Account; strict?: Account } = {}): [string, Account][] {
  const realUrl = process.env[`DOCFERRY_TEST_${mode}_URL`];
  const simulated: [string, Account][] = [
    ['lenient', { ...lenient, ...options.lenient }],
    ['strict', { ...STRICT, ...options.strict }],
  ];
  return realUrl ? [...simulated, ['real', { realUrl }]] : simulated;
}

export interface CosmosScene extends Scene {
  /** Null on a real account. */
  simulator: CosmosSimulator | null;
  /** The destination as an application sees it. `destination` is the mongod behind it, where there is one. */
  account: Db;
  /** The config's `servers` and `tasks`, with these laid over the task and its destination. */
  settings(destination?: object, task?: object): object;
  provide(destination?: object, task?: object, settings?: object): void;
  /** Throws unless these collections, or all, hold the same bytes on both sides. */
  assertSameDocuments(collections?: string[]): Promise<void>;
}

export async function cosmosScene(stage: Stage, mode: Mode, { realUrl, ...options }: Account): Promise<CosmosScene> {
  const scene = await stage.scene();
  // Each simulator starts as an empty account.
  await stage.destination.client.db('_docferry').dropDatabase();
  const upstream = `mongodb://127.0.0.1:${stage.destination.port}`;
  const simulator = realUrl ? null : await startCosmosSimulator({ upstream, mode, ...options });
  const url = simulator?.url ?? realUrl!;
  // The newest driver refuses accounts that report an old version.
  const Client = realUrl || !options.version ? MongoClient : (await import('mongodb-compat')).MongoClient;
  const client = new Client(simulator?.observerUrl ?? url, { retryWrites: false }) as MongoClient;
  const database = simulator ? scene.name : `docferry_test_${randomBytes(4).toString('hex')}`;
  const status = simulator ? undefined : { serverName: 'new', database: `${database}_state`, collection: 'state' };
  const account = client.db(database);
  onTestFinished(async () => {
    await scene.workspace.killEverything();
    if (status) await Promise.all([account.dropDatabase(), client.db(status.database).dropDatabase()]);
    await client.close();
    await simulator?.stop();
  });

  const settings: CosmosScene['settings'] = (destination = {}, task = {}) => ({
    servers: { old: { url: stage.source.url }, new: { url } },
    status,
    tasks: [
      {
        migrationUnit: 'DATABASE',
        source: { serverName: 'old', databases: [scene.name] },
        destination: { serverName: 'new', databases: [database], ...destination },
        ...task,
      },
    ],
  });
  const provide: CosmosScene['provide'] = (destination, task, more) =>
    scene.configure({}, { ...settings(destination, task), quietSeconds: 1, ...more });
  provide();

  const assertSameDocuments: CosmosScene['assertSameDocuments'] = async (collections) => {
    const expected = await fingerprint(scene.source, { collections, indexes: false });
    const names = Object.keys(expected).filter((name) => expected[name]!.type === 'collection');
    if (names.length === 0) throw new Error('There is no collection to compare, which proves nothing');
    const behind = simulator ? await fingerprint(scene.destination, { collections, indexes: false }) : null;
    for (const name of names) {
      // The count through the account also sees a document that stands twice, under two shard key values.
      deepStrictEqual([name, await account.collection(name).countDocuments()], [name, expected[name]!.count]);
      if (behind) deepStrictEqual([name, behind[name]?.hash], [name, expected[name]!.hash]);
      else deepStrictEqual(await bytesOf(account, name), await bytesOf(scene.source, name));
    }
  };
  const destination = simulator ? scene.destination : account;
  return { ...scene, destination, simulator, account, settings, provide, assertSameDocuments };
}

export async function bytesOf(db: Db, name: string): Promise<string[]> {
  const documents = await db.collection(name).find({}, { raw: true }).toArray();
  return documents.map((bytes) => Buffer.from(bytes as unknown as Buffer).toString('base64')).sort();
}

export async function indexesOf(db: Db, name: string): Promise<Record<string, object>> {
  const listed = await db.collection(name).listIndexes().toArray();
  return Object.fromEntries(
    listed
      .filter(({ key }) => String(Object.keys(key)) !== '_id')
      .map(({ v, ns, key, name: indexName, ...options }) => [indexName, options]),
  );
}
