/** Replaces connections that have stopped answering without closing. It needs the driver's internals, whose version is pinned. */
import type { Client } from 'cassandra-driver';

interface PooledHost {
  pool: { connections: { timedOutOperations: number }[] };
  removeFromPool(connection: unknown): void;
}

/** The driver keeps one until 64 requests have timed out on it, and never looks after a statement that it prepares. */
export function dropSilentConnections(client: Client): void {
  for (const host of client.hosts.values() as unknown as PooledHost[]) {
    for (const connection of host.pool.connections) {
      if (connection.timedOutOperations > 0) host.removeFromPool(connection);
    }
  }
}
