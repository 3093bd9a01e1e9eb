import { auth, type Client, type ClientOptions, type HostMap, policies } from 'cassandra-driver';
import { type CassandraSpec, type Credential, credentialLabel, type Side } from '../../spec/cassandra-spec.js';
import type { Secrets } from '../../spec/config.js';

// How the driver is set up for one side.

/** Above the server's own limits, so that it is the server that says what became of a request. */
const REQUEST_TIMEOUT_MS = 30_000;
const CONNECT_TIMEOUT_MS = 15_000;

/** Takes the data centre of the contact point that answered as the local one, as CDM does. */
class ContactedDataCentre extends policies.loadBalancing.DCAwareRoundRobinPolicy {
  override init(client: Client, hosts: HostMap, callback: (error: Error) => void): void {
    const { controlConnection } = client as unknown as { controlConnection: { host?: { datacenter: string } } };
    Object.assign(this, { localDc: controlConnection.host?.datacenter });
    super.init(client, hosts, callback);
  }
}

export async function clientOptions(side: Side, spec: CassandraSpec, secrets: Secrets): Promise<ClientOptions> {
  const { bundle, contactPoints, tls } = spec[side];
  const secret = (credential: Credential): string => secrets.servers[credentialLabel(side, credential)]?.key ?? '';
  const common: ClientOptions = {
    authProvider: new auth.PlainTextAuthProvider(secret('username'), secret('password')),
    policies: {
      loadBalancing: new policies.loadBalancing.TokenAwarePolicy(new ContactedDataCentre(undefined as never)),
      // The driver must never repeat a write by itself: it could add to a counter or a list twice.
      retry: new (policies.retry.FallthroughRetryPolicy as new () => policies.retry.RetryPolicy)(),
      reconnection: new policies.reconnection.ExponentialReconnectionPolicy(250, 5000, true),
      // Rows bring their own timestamps, and the store's must come from the clock that its transactions use.
      timestampGeneration: null as never,
    },
    socketOptions: { connectTimeout: CONNECT_TIMEOUT_MS, readTimeout: REQUEST_TIMEOUT_MS },
    encoding: { useBigIntAsLong: true },
    maxPrepared: 5000,
  };
  if (bundle) return { ...common, cloud: { secureConnectBundle: bundle } };
  if (!tls) return { ...common, contactPoints };
  const passwords = { trustStore: secret('tls.trustStore.password'), keyStore: secret('tls.keyStore.password') };
  const { tlsOptions } = await import('./tls.js');
  return { ...common, contactPoints, sslOptions: await tlsOptions(tls, passwords) };
}

// Fixes how the driver replaces the connection on which it follows the cluster. Its version is pinned.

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

// Replaces connections that have stopped answering without closing. It needs the driver's internals, whose version is pinned.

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
