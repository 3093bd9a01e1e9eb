// Usage: delay-proxy.mjs LISTEN_PORT TARGET_PORT DELAY_MS. Relays TCP on loopback, delaying each direction.
import { connect, createServer } from 'node:net';
import { setTimeout } from 'node:timers';

/** The most bytes under way in one direction of one connection, like a TCP window. */
const WINDOW_BYTES = 16 * 1024 * 1024;

const [listenPort, targetPort, delayMs] = process.argv.slice(2).map(Number);

function relay(from, to) {
  let underWay = 0;
  from.on('data', (chunk) => {
    underWay += chunk.length;
    if (underWay > WINDOW_BYTES) from.pause();
    const delivered = () => {
      underWay -= chunk.length;
      if (underWay <= WINDOW_BYTES) from.resume();
    };
    // Timers of equal length fire in order.
    setTimeout(() => to.write(chunk, delivered), delayMs);
  });
  from.on('error', () => to.destroy()).on('close', () => setTimeout(() => to.end(), delayMs));
}

createServer({ noDelay: true }, (client) => {
  const server = connect({ host: '127.0.0.1', port: targetPort, noDelay: true });
  relay(client, server);
  relay(server, client);
}).listen(listenPort, '127.0.0.1', () => console.log('listening'));
