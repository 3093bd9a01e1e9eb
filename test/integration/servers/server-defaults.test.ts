import type { Socket } from 'node:net';
import { PassThrough } from 'node:stream';
import { expect, onTestFinished, test } from 'vitest';
import { commandOf, messagesOf, plain } from '../../support/cosmos-simulator/wire.js';
import { exitedWith, useStage } from '../../support/migration.js';
import type { Mongod } from '../../support/mongod.js';
import { assertIdentical } from '../../support/oracle.js';
import { behindProxy } from '../../support/proxy.js';
import { documentsOf, stream } from '../../support/safety.js';
import { stopReplication } from '../../support/sickness.js';

const READS = ['find', 'aggregate', 'count', 'distinct'];
const WRITES = ['insert', 'update', 'delete', 'findAndModify', 'create', 'createIndexes', 'collMod', 'drop'];
const OP_MSG = 2013;

const stage = useStage({ source: { members: 2 } });

/** Gives a URL for the server, and adds to `seen` each command that goes there. */
async function watched(server: Mongod, seen: Record<string, any>[]): Promise<string> {
  const record = async (client: Socket) => {
    for await (const message of messagesOf(client.pipe(new PassThrough()) as unknown as Socket))
      if (message.readInt32LE(12) === OP_MSG) seen.push(plain(commandOf(message).body));
  };
  const { primary } = await server.client.db('admin').command({ hello: 1 });
  const url = server.url.replace(/\/\/[^/]*\//, `//${primary}/`);
  return behindProxy({ ...server, url, port: Number(primary.split(':')[1]) }, (client) => void record(client));
}

test('every read and write states its own concern, whatever the URL says', async () => {
  const scene = await stage.scene();
  const orders = scene.source.collection<any>('orders');
  await orders.insertMany([{ _id: 1 }, { _id: 2 }].map((it) => ({ ...it, code: it._id })));
  await orders.createIndex({ code: 1 }, { unique: true });
  const seen: Record<string, any>[] = [];
  const urlOf = async (server: Mongod) => ({ url: `${await watched(server, seen)}&readConcernLevel=available&w=1` });
  const servers = { old: await urlOf(stage.source), new: await urlOf(stage.destination) };

  scene.configure({}, { servers });
  await scene.expectExit(0, 'plan', '--rehearse');
  const run = await stream(scene, {}, { servers });
  await orders.deleteOne({ _id: 1 });
  await scene.expectExit(0, 'cutover');
  exitedWith(0, await run.exited);
  await scene.expectExit(0, 'compare');
  await assertIdentical(scene.source, scene.destination);

  const among = (names: string[]) => seen.filter((command) => names.includes(Object.keys(command)[0]!));
  const concernOf = ({ pipeline, readConcern }: Record<string, any>) =>
    `${pipeline?.[0]?.$changeStream ? 'stream' : readConcern?.afterClusterTime ? 'timed read' : 'read'}: ${readConcern?.level}`;
  expect(new Set(among(READS).map(concernOf))).toEqual(
    new Set(['read: local', 'stream: majority', 'timed read: majority']),
  );
  expect(new Set(among(WRITES).map(({ writeConcern }) => writeConcern?.w))).toEqual(new Set(['majority']));
});

test('an offline copy has the writes that a majority lacks, although reads are "majority" by default', async () => {
  const scene = await stage.scene();
  const orders = scene.source.collection<any>('orders');
  await orders.insertOne({ _id: 1 }, { writeConcern: { w: 2 } });
  const admin = stage.source.client.db('admin');
  await admin.command({ setDefaultRWConcern: 1, defaultReadConcern: { level: 'majority' } });
  const cure = await stopReplication(stage.source);
  onTestFinished(async () => {
    await cure();
    await admin.command({ setDefaultRWConcern: 1, defaultReadConcern: {} });
  });
  await orders.insertOne({ _id: 2 }, { writeConcern: { w: 1 } });
  expect(await documentsOf(scene.source, 'orders')).toEqual([{ _id: 1 }]);

  // Another application's writes keep the oplog ahead of the commit point up to the closing check.
  const other = stage.source.client.db('other').collection('log');
  const writer = setInterval(() => void other.insertOne({}, { writeConcern: { w: 1 } }), 50);
  const status = await scene.expectExit(0, 'run').finally(() => clearInterval(writer));
  expect(status.verdict).toBe('verified');
  expect(await documentsOf(scene.destination, 'orders')).toEqual([{ _id: 1 }, { _id: 2 }]);
});
