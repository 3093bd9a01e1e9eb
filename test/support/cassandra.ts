import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Client } from 'cassandra-driver';
import { LOOPBACK } from '../../src/temporal/free-port.js';
import { type CassandraVersion, findCassandraJars, findJava } from './cassandra-jars.js';
import { startProcess } from './process.js';
import { reservePort } from './reserved-port.js';
import { createTempFolder, removeTempFolder } from './temp-folder.js';
import { waitFor } from './wait-for.js';

const OPENED = [
  ...['jdk.internal.misc', 'jdk.internal.ref', 'sun.nio.ch', 'java.io', 'java.nio', 'java.lang', 'java.lang.reflect'],
  ...['java.util', 'java.util.concurrent', 'java.util.concurrent.atomic', 'java.net'],
];
const EXPORTED = [
  'java.rmi/sun.rmi.registry',
  'java.rmi/sun.rmi.server',
  'java.management.rmi/com.sun.jmx.remote.internal.rmi',
];
const LOGGING = `<configuration>
  <appender name="out" class="ch.qos.logback.core.ConsoleAppender"><encoder><pattern>%level %msg%n</pattern></encoder></appender>
  <logger name="org.apache.cassandra.transport" level="INFO"/>
  <root level="ERROR"><appender-ref ref="out"/></root>
</configuration>`;

export interface Cassandra {
  port: number;
  pid: number;
  /** The plain driver, with none of docferry's settings. */
  client: Client;
  stop(): Promise<void>;
}

/** One of several nodes, which share their ports and differ in their loopback address. */
export interface Member {
  address: string;
  port: number;
  storagePort: number;
  token: bigint;
}

export interface CassandraOptions {
  version?: CassandraVersion;
  /** Demands a login, and checks its rights. */
  login?: boolean;
  member?: Member;
  partitioner?: 'Murmur3Partitioner' | 'RandomPartitioner';
  /** More of cassandra.yaml. */
  yaml?: object;
  /** The default starts quickly and stays small, at the price of speed. */
  jvm?: string[];
}

export function plainClient(port: number, address = LOOPBACK): Client {
  return new Client({
    contactPoints: [`${address}:${port}`],
    localDataCenter: 'datacenter1',
    credentials: { username: 'cassandra', password: 'cassandra' },
    socketOptions: { readTimeout: 60_000 },
  });
}

/** Starts one node on loopback. It dies with this process, at the latest. */
export async function startCassandra({
  version = '5.0',
  login = false,
  member,
  partitioner = 'Murmur3Partitioner',
  yaml = {},
  jvm = ['-Xmx768m', '-Xms768m', '-XX:+UseSerialGC', '-XX:TieredStopAtLevel=1'],
}: CassandraOptions = {}): Promise<Cassandra> {
  const [jars, java] = await Promise.all([findCassandraJars(version), findJava(version)]);
  const folder = createTempFolder('cassandra');
  const { address, port, storagePort } = member ?? {
    address: LOOPBACK,
    port: await reservePort(),
    storagePort: await reservePort(),
  };
  const seeds = [{ seeds: `${LOOPBACK}:${storagePort}` }];
  const settings = {
    cluster_name: 'docferry',
    num_tokens: 1,
    partitioner: `org.apache.cassandra.dht.${partitioner}`,
    commitlog_sync: 'periodic',
    ...(version === '4.0' ? { commitlog_sync_period_in_ms: 10_000 } : { commitlog_sync_period: '10000ms' }),
    endpoint_snitch: 'SimpleSnitch',
    seed_provider: [{ class_name: 'org.apache.cassandra.locator.SimpleSeedProvider', parameters: seeds }],
    listen_address: address,
    rpc_address: address,
    storage_port: storagePort,
    native_transport_port: port,
    auto_snapshot: false,
    ...(member && { initial_token: String(member.token), auto_bootstrap: false }),
    ...(login && { authenticator: 'PasswordAuthenticator', authorizer: 'CassandraAuthorizer' }),
    ...yaml,
  };
  // JSON is YAML.
  writeFileSync(join(folder, 'cassandra.yaml'), JSON.stringify(settings, null, 2));
  writeFileSync(join(folder, 'logback.xml'), LOGGING);
  const properties = {
    'cassandra.config': `file:${join(folder, 'cassandra.yaml')}`,
    'cassandra.storagedir': folder,
    'cassandra-foreground': 'yes',
    'cassandra.skip_wait_for_gossip_to_settle': 0,
    // A node that joins needs the time to hear from its seed.
    'cassandra.ring_delay_ms': address === LOOPBACK ? 0 : 10_000,
    'cassandra.superuser_setup_delay_ms': 0,
    // The least that bcrypt takes, since every connection pays for it.
    'cassandra.auth_bcrypt_gensalt_log2_rounds': 4,
    // Without these, every change of schema flushes a dozen tables.
    'cassandra.unsafesystem': true,
    'cassandra.test.flush_local_schema_changes': false,
    'logback.configurationFile': join(folder, 'logback.xml'),
  };
  const server = startProcess(java, [
    ...jvm,
    `-javaagent:${join(
      jars,
      readdirSync(jars).find((name) => name.startsWith('jamm-'))!,
    )}`,
    ...OPENED.map((name) => `--add-opens=java.base/${name}=ALL-UNNAMED`),
    ...EXPORTED.map((name) => `--add-exports=${name}=ALL-UNNAMED`),
    ...Object.entries(properties).map(([name, value]) => `-D${name}=${value}`),
    ...['-cp', join(jars, '*'), 'org.apache.cassandra.service.CassandraDaemon'],
  ]);
  const isUp = (): boolean => server.output.includes('Starting listening for CQL clients');
  await waitFor(() => isUp() || server.hasExited, { timeoutMs: 170_000, what: 'Cassandra' });
  if (!isUp()) throw new Error(`Cassandra did not start:\n${server.output.slice(-3000)}`);
  const client = await waitFor(async () => {
    const candidate = plainClient(port, address);
    await candidate.connect().catch(async (error: unknown) => (await candidate.shutdown(), Promise.reject(error)));
    return candidate;
  });
  return {
    port,
    pid: server.pid,
    client,
    stop: async () => {
      await client.shutdown();
      await server.killGroup();
      removeTempFolder(folder);
    },
  };
}
