/** Azure Cosmos DB for MongoDB as documented, imposed on a real mongod by a wire-protocol proxy. */
import { once } from 'node:events';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import { encode } from '../../../src/bson/build.js';
import { Account, type Session, type SimulatorStats } from './account.js';
import { answer } from './commands.js';
import { Faults } from './faults.js';
import { OBSERVER_APP } from './handshake.js';
import { type CosmosSimulatorOptions, type InjectedFault, type Settings, settingsOf } from './options.js';
import { refuseInOutage, succeeded } from './refusals.js';
import { commandOf, messagesOf, plain, replyTo, Upstream } from './wire.js';

export type { SimulatorStats } from './account.js';
export { lenient, strict, type CosmosSimulatorOptions, type InjectedFault, type Switches } from './options.js';

const USER = 'simulated';
export const SIMULATOR_PASSWORD = 'Tm90QVJlYWxLZXlKdXN0Rm9yVGhlU2ltdWxhdG9yMQ==';

export interface CosmosSimulator {
  /** As the portal gives it, but on loopback and without TLS. */
  url: string;
  /** For seeding and oracles: free of charges, faults, statistics and read rules, and unlike mongod it shows twins. */
  observerUrl: string;
  stats(): SimulatorStats;
  /** Changes the RU/s of `db.collection` or a shared `db` at once, as an operator would. */
  setBudget(name: string, throughput: number): void;
  /** Multiplies every budget and leaves the reported throughput alone, as other traffic would. */
  scale(factor: number): void;
  inject(fault: InjectedFault): void;
  clearFaults(): void;
  dropConnections(): void;
  stop(): Promise<void>;
}

async function ensureUser(url: string): Promise<void> {
  const upstream = await Upstream.open(url);
  try {
    if (plain(await upstream.run('admin', { usersInfo: USER }), 'users', '0')) return;
    const reply = await upstream.run('admin', { createUser: USER, pwd: SIMULATOR_PASSWORD, roles: [] });
    const alreadyThere = plain(reply, 'code') === 51003;
    if (!alreadyThere) succeeded(reply);
  } finally {
    upstream.close();
  }
}

async function serve(socket: Socket, account: Account, faults: Faults): Promise<void> {
  const { settings } = account;
  const upstream = await Upstream.open(settings.upstream);
  upstream.onReply = (reply) => account.replica.note(reply);
  upstream.checkOwnReply = refuseInOutage;
  const request = { command: '', charge: 0, startedAt: 0, durationMs: 0, delayMs: 0 };
  const identity = { authenticated: false, observer: false };
  const session: Session = { account, settings, upstream, ...identity, request, lastRequest: null };
  try {
    for await (const message of messagesOf(socket)) {
      const body = await answer(session, commandOf(message), faults).catch((error) => {
        // A bug of the simulator's must not pass for a network fault, which clients retry in silence.
        if (error instanceof TypeError || error instanceof RangeError) {
          return encode({ ok: 0, code: 8, errmsg: `The simulator failed: ${error.stack}` });
        }
        throw error;
      });
      const reply = replyTo(message, body);
      if (reply) socket.write(reply);
    }
  } finally {
    upstream.close();
  }
}

function urlOf({ mode, port }: Settings, appName?: string): string {
  const options =
    mode === 'RU'
      ? `ssl=false&replicaSet=globaldb&retrywrites=false&maxIdleTimeMS=120000&appName=${appName ?? `@${USER}@`}`
      : `tls=false&authMechanism=SCRAM-SHA-256&retrywrites=false&maxIdleTimeMS=120000${appName ? `&appName=${appName}` : ''}`;
  return `mongodb://${USER}:${SIMULATOR_PASSWORD}@127.0.0.1:${port}/?${options}`;
}

export async function startCosmosSimulator(options: CosmosSimulatorOptions): Promise<CosmosSimulator> {
  const settings = settingsOf(options);
  const account = new Account(settings);
  const faults = new Faults();
  const sockets = new Set<Socket>();
  await ensureUser(settings.upstream);
  const server = createServer({ noDelay: true }, (socket) => {
    sockets.add(socket);
    socket.on('error', () => {}).on('close', () => sockets.delete(socket));
    const close = () => socket.destroy();
    serve(socket, account, faults).then(close, close);
  });
  await once(server.listen(settings.port, '127.0.0.1'), 'listening');
  settings.port = (server.address() as AddressInfo).port;
  const dropConnections = () => sockets.forEach((socket) => socket.destroy());

  return {
    url: urlOf(settings),
    observerUrl: urlOf(settings, OBSERVER_APP),
    stats: () => account.stats(),
    setBudget(name, throughput) {
      const offer = account.collections.get(name)?.offer ?? account.databases.get(name);
      if (!offer) throw new Error(`${name} has no throughput to change`);
      offer.set(throughput);
    },
    scale: (factor) => account.setScale(factor),
    inject: (fault) => faults.add(fault),
    clearFaults: () => faults.clear(),
    dropConnections,
    async stop() {
      const closed = new Promise((resolve) => server.close(resolve));
      dropConnections();
      await closed;
    },
  };
}
