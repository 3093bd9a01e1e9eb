import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { onTestFinished } from 'vitest';
import { LOOPBACK } from '../../src/temporal/free-port.js';
import type { Mongod } from './mongod.js';

/** Gives the server's URL through a proxy. `meddle` sees each connection's bytes before they are passed on. */
export async function behindProxy(
  { port, url }: Mongod,
  meddle: (client: Socket, upstream: Socket) => void,
): Promise<string> {
  const proxy = createServer((client) => {
    const upstream = connect(port, LOOPBACK);
    meddle(client, upstream);
    client.pipe(upstream).pipe(client);
    for (const end of [client, upstream]) end.on('error', () => [client, upstream].forEach((it) => it.destroy()));
  }).listen(0, LOOPBACK);
  onTestFinished(() => void proxy.close());
  await once(proxy, 'listening');
  return `${url.replace(`:${port}/`, `:${(proxy.address() as AddressInfo).port}/`)}&directConnection=true`;
}

/** Resets the connection in place of the reply, once for each of `marks`: texts of which a request holds one. */
export function losingReplies(mongod: Mongod, marks: Set<string>): Promise<string> {
  return behindProxy(mongod, (client, upstream) => {
    client.on('data', (request: Buffer) => {
      const mark = [...marks].find((text) => request.includes(text));
      if (mark === undefined) return;
      marks.delete(mark);
      upstream.unpipe(client);
      upstream.resume().once('data', () => [client, upstream].forEach((socket) => socket.resetAndDestroy()));
    });
  });
}
