import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { LOOPBACK } from '../../src/temporal/free-port.js';

const HEADER_BYTES = 9;
const [ERROR, EXECUTE, BATCH] = [0x00, 0x0a, 0x0d];
const [WRITE_TIMEOUT, UNAUTHORIZED] = [0x1100, 0x2100];
const AUTH_TIMEOUT = 'Unable to perform authorization of permissions: Operation timed out - received only 0 responses.';

interface Proxy {
  port: number;
  close(): void;
}

export interface TimeoutProxy extends Proxy {
  /** The late batches that the server has applied. */
  readonly applied: number;
}

/**
 * Holds before Cassandra, and answers the first batches that hold `marker` with a write timeout at once. It still
 * delivers each, after its delay in milliseconds, as happens when a replica is slow.
 */
export async function startTimeoutProxy(serverPort: number, marker: string, delays: number[]): Promise<TimeoutProxy> {
  let [timeouts, applied] = [0, 0];
  const proxy = await startProxy(serverPort, (client, upstream) => {
    // The driver uses the low stream ids again, so late batches travel under high ones, whose answers are dropped.
    const lateStream = 30_000;
    onFrames(upstream, (frame) =>
      frame.readInt16BE(2) < lateStream ? client.write(frame) : frame[4] !== ERROR && applied++,
    );
    onFrames(client, (frame) => {
      if (frame[4] !== BATCH || timeouts >= delays.length || !frame.includes(marker)) return upstream.write(frame);
      client.write(errorFor(frame, [int(WRITE_TIMEOUT), text('Timed out'), int(6, 2), int(0), int(1), text('SIMPLE')]));
      frame.writeInt16BE(lateStream + timeouts, 2);
      return setTimeout(() => upstream.write(frame), delays[timeouts++]);
    });
  });
  return {
    ...proxy,
    get applied() {
      return applied;
    },
  };
}

/** Answers every `nth` execution and batch as a node does that cannot read its roles in time. */
export async function startAuthTimeoutProxy(serverPort: number, nth: number): Promise<Proxy & { refused(): number }> {
  let requests = 0;
  const proxy = await startProxy(serverPort, (client, upstream) => {
    onFrames(upstream, (frame) => client.write(frame));
    onFrames(client, (frame) =>
      (frame[4] === EXECUTE || frame[4] === BATCH) && ++requests % nth === 0
        ? client.write(errorFor(frame, [int(UNAUTHORIZED), text(AUTH_TIMEOUT)]))
        : upstream.write(frame),
    );
  });
  return { ...proxy, refused: () => Math.floor(requests / nth) };
}

/** One address that leads to whichever server `serverPort` gives for a new connection, as a tunnel or a DNS name does. */
export function startTunnel(serverPort: () => number): Promise<Proxy> {
  return startProxy(serverPort, (client, upstream) => client.pipe(upstream).pipe(client));
}

/** `cut` resets every open connection, and the next `more` new ones as soon as they speak. */
export async function startCuttingProxy(serverPort: number): Promise<Proxy & { cut(more: number): void }> {
  const open: Socket[] = [];
  let toCut = 0;
  const proxy = await startProxy(serverPort, (client, upstream) => {
    client.once('close', () => upstream.destroy());
    if (toCut-- > 0) return void client.once('data', () => client.resetAndDestroy());
    open.push(client);
    client.pipe(upstream).pipe(client);
  });
  const cut = (more: number): void => {
    toCut = more;
    for (const client of open.splice(0)) if (!client.destroyed) client.resetAndDestroy();
  };
  return { ...proxy, cut };
}

/** After `silence`, the open connections pass nothing on and stay open, as behind a firewall that has forgotten them. */
export async function startSilencingProxy(serverPort: number): Promise<Proxy & { silence(): void }> {
  let silences = 0;
  const proxy = await startProxy(serverPort, (client, upstream) => {
    const atOpening = silences;
    client.on('data', (bytes) => silences === atOpening && upstream.write(bytes));
    upstream.on('data', (bytes) => silences === atOpening && client.write(bytes));
  });
  return { ...proxy, silence: () => void silences++ };
}

async function startProxy(
  serverPort: number | (() => number),
  join: (client: Socket, upstream: Socket) => void,
): Promise<Proxy> {
  const sockets: Socket[] = [];
  const server = createServer((client) => {
    const upstream = connect(typeof serverPort === 'number' ? serverPort : serverPort(), LOOPBACK);
    sockets.push(client, upstream);
    for (const socket of [client, upstream]) socket.setNoDelay().on('error', () => undefined);
    join(client, upstream);
  });
  await new Promise<void>((resolve) => server.listen(0, LOOPBACK, resolve));
  return {
    port: (server.address() as AddressInfo).port,
    close: () => {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}

function onFrames(socket: Socket, handle: (frame: Buffer) => unknown): void {
  let pending = Buffer.alloc(0);
  socket.on('data', (chunk) => {
    pending = Buffer.concat([pending, chunk]);
    while (pending.length >= HEADER_BYTES && pending.length >= HEADER_BYTES + pending.readInt32BE(5)) {
      const length = HEADER_BYTES + pending.readInt32BE(5);
      handle(pending.subarray(0, length));
      pending = pending.subarray(length);
    }
  });
}

const int = (value: number, bytes = 4): Buffer => Buffer.from(value.toString(16).padStart(bytes * 2, '0'), 'hex');
const text = (value: string): Buffer => Buffer.concat([int(value.length, 2), Buffer.from(value)]);

function errorFor(request: Buffer, fields: Buffer[]): Buffer {
  const body = Buffer.concat(fields);
  return Buffer.concat([
    Buffer.of(request[0]! | 0x80, 0),
    request.subarray(2, 4),
    Buffer.of(ERROR),
    int(body.length),
    body,
  ]);
}
