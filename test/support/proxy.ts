import { once } from 'node:events';
import type { AddressInfo, Socket } from 'node:net';
import { connect, createServer } from 'node:net';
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
