/** Mends how the driver replaces the connection on which it follows the cluster. Its version is pinned. */
import type { Client } from 'cassandra-driver';

interface ControlConnection {
  /** `hosts` is given only where a refresh goes on with its next host. */
  _refresh(hosts?: unknown): Promise<void>;
}

/**
 * After the driver has gone back to its contact points, it listens twice for the loss of the new connection. Two
 * refreshes then clear each other's fields, and crash the process. One is enough: it connects, or plans the next.
 */
export function refreshOneAtATime(client: Client): void {
  const control = (client as unknown as { controlConnection: ControlConnection }).controlConnection;
  const refresh = control._refresh.bind(control);
  let running: Promise<void> | null = null;
  control._refresh = (hosts) => (hosts ? refresh(hosts) : (running ??= refresh().finally(() => (running = null))));
}
