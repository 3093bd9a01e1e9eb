import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { BSON } from 'bson';
import type { MongoClient } from 'mongodb';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { createClient, DocumentSequence, sendCommand } from '../../../src/mongo/connection/driver.js';
import { classifyMongoError } from '../../../src/mongo/connection/errors.js';
import { retrying } from '../../../src/mongo/connection/retry.js';
import { Server } from '../../../src/mongo/connection/server.js';
import { createCertificates } from '../../support/certificates.js';
import { ROOT } from '../../support/logins.js';
import { type Mongod, startMongod } from '../../support/mongod.js';
import { behindProxy, losingReplies } from '../../support/proxy.js';
import { createTempFolder, removeTempFolder } from '../../support/temp-folder.js';

const folder = createTempFolder('certificates');
const { serverArguments, trusting } = createCertificates(folder);
let mongod: Mongod;

/** More than the sockets' buffers hold, also when it is compressed. */
const noise = randomBytes(12_000_000);
const page = new DocumentSequence([Buffer.from(BSON.serialize({ _id: 1, noise }))]);
const WRITE = { insert: 'pages', documents: page };
const READ = { find: 'pages', singleBatch: true };

beforeAll(async () => {
  mongod = await startMongod({ auth: ROOT, args: serverArguments });
  await mongod.client.db('shop').collection<any>('pages').insertOne({ _id: 1, noise });
});
afterAll(async () => {
  await mongod?.stop();
  removeTempFolder(folder);
});

async function connectBy(
  driver: 'mongodb' | 'mongodb-compat',
  url: string,
  heartbeatFrequencyMS = 600_000,
): Promise<MongoClient> {
  // Rare heartbeats, so that a cut meets the request that it is meant for.
  const options = {
    serverMonitoringMode: 'poll',
    heartbeatFrequencyMS,
    minHeartbeatFrequencyMS: 10,
    zlibCompressionLevel: 1,
  } as const;
  const client = await createClient(driver, url, options).connect();
  onTestFinished(() => client.close());
  return client;
}

const serverOf = (client: any) => [...client.topology.s.servers.values()][0] as any;

async function expectPassingFault(request: Promise<unknown>): Promise<void> {
  const error = await request.catch((thrown) => thrown);
  expect(classifyMongoError(error).passing, String(error)).toBe(true);
}

async function expectRecovery(client: MongoClient): Promise<void> {
  expect(await retrying(() => sendCommand(client.db('shop'), { count: 'pages' }))).toMatchObject({ n: 1 });
}

const WAYS = { plain: '', TLS: `&${trusting}`, zlib: '&compressors=zlib' };
const CUTS = {
  reset: (socket: Socket) => socket.resetAndDestroy(),
  closed: (socket: Socket) => socket.destroy(),
  'half closed': (socket: Socket) => socket.pause().end(),
};
/** The cut comes once so many further bytes have arrived from that side. */
const MOMENTS = [
  { moment: 'a page that goes out', from: 'client', bytes: 100_000, command: WRITE },
  { moment: 'the wait for a reply', from: 'upstream', bytes: 1, command: READ },
  { moment: 'a page that comes in', from: 'upstream', bytes: 100_000, command: READ },
] as const;

describe.each(['mongodb', 'mongodb-compat'] as const)('with %s', (driver) => {
  const cases = Object.entries(WAYS).flatMap(([way, option]) =>
    Object.entries(CUTS).flatMap(([how, cut]) => MOMENTS.map((it) => ({ ...it, way, option, how, cut }))),
  );

  test.each(cases)(
    'a $way connection that is $how during $moment is a transient error',
    async (it) => {
      let bytesLeft = Infinity;
      const url = await behindProxy(mongod, (client, upstream) => {
        onTestFinished(() => [client, upstream].forEach((socket) => socket.destroy()));
        ({ client, upstream })[it.from].on('data', ({ length }) => {
          if ((bytesLeft -= length) > 0) return;
          bytesLeft = Infinity;
          client.unpipe(upstream);
          upstream.unpipe(client);
          it.cut(client);
        });
      });
      const client = await connectBy(driver, url + it.option);
      bytesLeft = it.bytes;
      await expectPassingFault(sendCommand(client.db('shop'), it.command));
      await expectRecovery(client);
    },
    30_000,
  );

  test.each(Object.entries(CUTS))('so is one that is %s during its handshake', async (_, cut) => {
    let cutting = false;
    const url = await behindProxy(mongod, (client, upstream) => {
      if (!cutting) return;
      client.once('data', () => {
        upstream.destroy();
        cut(client);
      });
    });
    const client = await connectBy(driver, `${url}&maxIdleTimeMS=1`);
    await sleep(10);
    cutting = true;
    await expectPassingFault(sendCommand(client.db('shop'), READ));
    cutting = false;
    await expectRecovery(client);
  });

  test('so is a member that the driver drops while a request waits for one of its connections', async () => {
    const client = await connectBy(driver, `${mongod.url}&maxPoolSize=1`);
    const member = serverOf(client);
    const [holding, waiting] = [READ, READ].map((command) => sendCommand(client.db('shop'), command));
    await once(client, 'connectionCheckedOut');
    (member.destroy ?? member.close).call(member);
    await Promise.all([holding.catch(() => null), expectPassingFault(waiting)]);
  });

  test('a reply that comes before the socket has said that it drained is kept', async () => {
    let replied = () => {};
    const url = await behindProxy(mongod, (_, upstream) => upstream.on('data', () => replied()));
    const client = await connectBy(driver, url);
    const { pool } = serverOf(client);
    const connection = await pool.checkOut({ timeoutContext: {} });
    pool.checkIn(connection);
    const emit = connection.socket.emit.bind(connection.socket);
    connection.socket.emit = (event: string, ...rest: unknown[]) => event === 'drain' || emit(event, ...rest);
    replied = () => void sleep(200).then(() => emit('drain'));
    expect(await sendCommand(client.db('shop'), WRITE)).toMatchObject({ writeErrors: [{ code: 11000 }] });
  }, 30_000);

  test('heartbeats go on after one was written to a socket that was closing', async () => {
    const client = await connectBy(driver, mongod.url, 500);
    const { monitor } = serverOf(client);
    client.once('serverHeartbeatStarted', () => monitor.connection.socket.destroy());
    const signal = AbortSignal.timeout(30_000);
    const [{ failure }] = await once(client, 'serverHeartbeatFailed', { signal });
    expect(failure.name).toBe('MongoNetworkError');
    await once(client, 'serverHeartbeatSucceeded', { signal });
  });
});

test.each([
  { version: '4.2', marks: ['saslContinue', 'ping\0'] },
  { version: '6.0', marks: ['saslContinue'] },
] as const)('connecting to $version outlasts the loss of a reply to the login', async ({ version, marks }) => {
  const own = await startMongod({ version, auth: ROOT });
  onTestFinished(() => own.stop());
  const unmet = new Set<string>(marks);
  const secrets: any = { servers: { old: { url: await losingReplies(own, unmet) } }, sensitive: [] };
  const identify = async (): Promise<any> => ({ capabilities: {} });
  const server = await Server.connect(
    { label: 'old', title: 'the server', address: '', compression: 'none' },
    secrets,
    identify,
  );
  onTestFinished(() => server.close());
  expect(unmet.size).toBe(0);
  expect(await server.command('admin', { listDatabases: 1 })).toMatchObject({ ok: 1 });
});
