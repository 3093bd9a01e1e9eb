import type { AddressInfo, Socket } from 'node:net';
import { connect, createServer } from 'node:net';
import { LOOPBACK } from '../../src/temporal/free-port.js';

const HEADER_BYTES = 9;
const [ERROR, BATCH] = [0x00, 0x0d];
const WRITE_TIMEOUT = 0x1100;

export interface TimeoutProxy {
  port: number;
  /** The late batches that the server has applied. */
  readonly applied: number;
  close(): void;
}

/**
 * Stands before Cassandra, and answers the first batches that hold `marker` with a write timeout at once. It still
 * delivers each, after its delay in milliseconds, as happens when a replica is slow.
 */
export async function startTimeoutProxy(serverPort: number, marker: string, delays: number[]): Promise<TimeoutProxy> {
  const sockets: Socket[] = [];
  let [timeouts, applied] = [0, 0];
  const server = createServer((client) => {
    const upstream = connect(serverPort, LOOPBACK);
    sockets.push(client, upstream);
    for (const socket of [client, upstream]) socket.setNoDelay().on('error', () => undefined);
    // The driver uses the low stream ids again, so late batches travel under high ones, whose answers are dropped.
    const lateStream = 30_000;
    onFrames(upstream, (frame) =>
      frame.readInt16BE(2) < lateStream ? client.write(frame) : frame[4] !== ERROR && applied++,
    );
    onFrames(client, (frame) => {
      if (frame[4] !== BATCH || timeouts >= delays.length || !frame.includes(marker)) return upstream.write(frame);
      client.write(timeoutFor(frame));
      frame.writeInt16BE(lateStream + timeouts, 2);
      return setTimeout(() => upstream.write(frame), delays[timeouts++]);
    });
  });
  await new Promise<void>((resolve) => server.listen(0, LOOPBACK, resolve));
  return {
    port: (server.address() as AddressInfo).port,
    get applied() {
      return applied;
    },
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

function timeoutFor(request: Buffer): Buffer {
  const int = (value: number, bytes = 4): Buffer => Buffer.from(value.toString(16).padStart(bytes * 2, '0'), 'hex');
  const text = (value: string): Buffer => Buffer.concat([int(value.length, 2), Buffer.from(value)]);
  const body = Buffer.concat([int(WRITE_TIMEOUT), text('Timed out'), int(6, 2), int(0), int(1), text('SIMPLE')]);
  return Buffer.concat([
    Buffer.of(request[0]! | 0x80, 0),
    request.subarray(2, 4),
    Buffer.of(ERROR),
    int(body.length),
    body,
  ]);
}
