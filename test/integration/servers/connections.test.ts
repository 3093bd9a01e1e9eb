import type { Db } from 'mongodb';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { giveMemoryBack } from '../../../src/bson/page-memory.js';
import { isPrimary } from '../../../src/mongo/catalog/deployment.js';
import { createClient, openCursor } from '../../../src/mongo/connection/driver.js';
import { Server } from '../../../src/mongo/connection/server.js';
import { createCertificates } from '../../support/certificates.js';
import { ROOT } from '../../support/logins.js';
import { exitedWith, useStage } from '../../support/migration.js';
import type { Mongod } from '../../support/mongod.js';
import { assertIdentical } from '../../support/oracle.js';
import { behindProxy } from '../../support/proxy.js';
import { stream } from '../../support/safety.js';
import { createTempFolder, removeTempFolder } from '../../support/temp-folder.js';

const folder = createTempFolder('certificates');
const { serverArguments, trusting, x509Login, clientSubject } = createCertificates(folder);
const server = { auth: ROOT, args: serverArguments };
const stage = useStage({ source: server, destination: server });

beforeAll(async () => {
  for (const { client } of [stage.source, stage.destination]) {
    await client.db('$external').command({ createUser: clientSubject, roles: [{ role: 'root', db: 'admin' }] });
  }
});
afterAll(() => removeTempFolder(folder));

const WAYS = [
  { way: 'a password', urlOf: ({ url }: Mongod) => url, inPlace: true },
  { way: 'TLS and a password', urlOf: ({ url }: Mongod) => `${url}&${trusting}`, inPlace: true },
  { way: 'x.509', urlOf: ({ url }: Mongod) => `${url.replace(/\/\/.*@/, '//')}&${x509Login}`, inPlace: true },
  { way: 'zlib', urlOf: ({ url }: Mongod) => `${url}&compressors=zlib`, inPlace: false },
];

/** Pages of every size, from a few bytes to several megabytes, so that one's memory serves another. */
async function fill(db: Db): Promise<void> {
  const sizes = { tiny: [3, 10], small: [3000, 1500], large: [40, 600_000] };
  for (const [name, [count, bytes]] of Object.entries(sizes)) {
    const documents = Array.from({ length: count }, (_, n) => ({
      _id: n,
      text: `${name}${n}`.padEnd(bytes + n, `${n}`),
    }));
    await db.collection<any>(name).insertMany(documents);
  }
}

test.each(WAYS)('with $way, a copy and its changes arrive', async ({ urlOf }) => {
  const scene = await stage.scene();
  await fill(scene.source);
  const servers = { old: { url: urlOf(stage.source) }, new: { url: urlOf(stage.destination) } };
  const run = await stream(scene, {}, { servers });
  for (const name of ['small', 'large']) await scene.source.collection(name).updateMany({}, { $set: { changed: 1 } });
  await scene.expectExit(0, 'cutover');
  expect(exitedWith(0, await run.exited).verdict).toBe('verified');
  await assertIdentical(scene.source, scene.destination);
});

test.each(WAYS.flatMap((it) => (['mongodb', 'mongodb-compat'] as const).map((driver) => ({ ...it, driver }))))(
  'with $way and $driver, whether a reply lands in reused memory is $inPlace',
  async ({ urlOf, inPlace, driver }) => {
    const client = createClient(driver, urlOf(stage.source), {});
    onTestFinished(() => client.close());
    const text = 'x'.repeat(2_000_000);
    await client.db('memory').collection<any>('one').replaceOne({ _id: 1 }, { text }, { upsert: true });
    const unusualSize = 3_000_001;
    giveMemoryBack(Buffer.allocUnsafeSlow(unusualSize));
    const reply = await openCursor(client.db('memory'), { find: 'one' }, { readPreference: 'primary' }).first();
    expect(reply.includes(text)).toBe(true);
    expect(reply.buffer.byteLength === unusualSize).toBe(inPlace);
  },
);

test('replies whose lengths are garbled on the way are asked for again', async () => {
  const scene = await stage.scene();
  await fill(scene.source);
  const garblings = [
    (reply: Buffer) => reply.writeInt32LE(2 ** 31 - 1, 0),
    (reply: Buffer) => reply.writeInt32LE(reply.readInt32LE(0) - 1000, 0),
    (reply: Buffer) => reply.writeInt32LE(reply.readInt32LE(21) + 1000, 21),
  ];
  const url = await behindProxy(stage.source, (client, upstream) => {
    let replyIsDue = false;
    client.on('data', () => (replyIsDue = true));
    upstream.on('data', (bytes: Buffer) => {
      if (replyIsDue && bytes.length > 25 && bytes.readInt32LE(0) > 1_000_000) garblings.shift()?.(bytes);
      replyIsDue = false;
    });
  });
  scene.configure({}, { servers: { old: { url }, new: { url: stage.destination.url } } });

  expect((await scene.expectExit(0, 'run')).verdict).toBe('verified');
  expect(garblings).toEqual([]);
  await assertIdentical(scene.source, scene.destination);
});

test.each(WAYS.slice(0, 2))(
  'with $way, a page whose connection breaks while it goes out is sent again',
  async ({ urlOf }) => {
    const scene = await stage.scene();
    await fill(scene.source);
    let cuts = 3;
    const url = await behindProxy(stage.destination, (client, upstream) => {
      client.on('data', () => {
        if (client.bytesRead < 100_000 || client.destroyed || cuts === 0) return;
        cuts--;
        client.resetAndDestroy();
        upstream.destroy();
      });
    });
    scene.configure(
      {},
      { servers: { old: { url: stage.source.url }, new: { url: urlOf({ ...stage.destination, url }) } } },
    );

    expect((await scene.expectExit(0, 'run')).verdict).toBe('verified');
    expect(cuts).toBe(0);
    await assertIdentical(scene.source, scene.destination);
  },
);

test('a primary that has just stepped down is waited for, unless the connection is direct', async () => {
  const connectBy = async (option: string) => {
    const secrets: any = { servers: { new: { url: `${stage.destination.url}&${option}` } }, sensitive: [] };
    const identify = async (): Promise<any> => ({ capabilities: { topology: 'replica set' } });
    const connected = await Server.connect(
      { label: 'new', title: 'the server', address: '', compression: 'none' },
      secrets,
      identify,
    );
    onTestFinished(() => connected.close());
    return connected;
  };
  const [direct, discovering] = await Promise.all(['directConnection=true', 'appName=test'].map(connectBy));
  await stage.destination.client
    .db('admin')
    .command({ replSetStepDown: 3, force: true, secondaryCatchUpPeriodSecs: 0 });
  expect(await Promise.all([isPrimary(direct), isPrimary(discovering)])).toEqual([false, true]);
});
