import type { Client } from '@temporalio/client';
import type { ClientConnectConfig } from '@temporalio/envconfig';
import { DocferryError } from '../messages/errors.js';
import { hideSecrets } from './log.js';

const CONNECT_TIMEOUT_MS = 8000;
/** Where Temporal's own CLI looks when a profile names no address. */
const DEFAULT_ADDRESS = 'localhost:7233';

/** All that a client or a worker needs to reach Temporal. It may hold an API key or a private key. */
export interface TemporalEndpoint {
  options: ClientConnectConfig['connectionOptions'] & { address: string };
  namespace: string;
}

export interface Temporal {
  endpoint: TemporalEndpoint;
  client: Client;
  /** True for the development server in the state folder. */
  embedded: boolean;
  uiUrl: string | null;
  /** Keeps the development server running for this long after `close`. */
  keepFor?(milliseconds: number): void;
  close(): Promise<void>;
}

/** What `TEMPORAL_*` variables or `temporal.toml` name. Null when they name nothing. */
export async function configuredEndpoint(env: NodeJS.ProcessEnv): Promise<TemporalEndpoint | null> {
  let found: ClientConnectConfig;
  try {
    found = await readSettings(env);
  } catch (error) {
    throw new DocferryError(
      'usage',
      // A TOML error goes on to quote the file, which may hold an API key.
      `Temporal's settings cannot be read: ${messageOf(error).split('\n')[0]}`,
      'Check the TEMPORAL_* variables and temporal.toml.',
    );
  }
  const { connectionOptions: options, namespace } = found;
  if (!options.address && !namespace && !options.apiKey) return null;
  if (typeof options.apiKey === 'string') hideSecrets([options.apiKey]);
  return { options: { ...options, address: options.address ?? DEFAULT_ADDRESS }, namespace: namespace ?? 'default' };
}

async function readSettings(env: NodeJS.ProcessEnv): Promise<ClientConnectConfig> {
  const { loadClientConnectConfig } = await import('@temporalio/envconfig');
  const set = Object.entries(env).filter((entry): entry is [string, string] => Boolean(entry[1]));
  const overrideEnvVars = Object.fromEntries(set);
  try {
    return loadClientConnectConfig({ overrideEnvVars });
  } catch (error) {
    // The library stumbles over a file without any profile, which Temporal's CLI takes as no settings.
    if (!(error instanceof TypeError && error.message.includes("'default'"))) throw error;
    return loadClientConnectConfig({ overrideEnvVars, disableFile: true });
  }
}

/** Connects to `configured`, or for null to the state folder's development server, which is started if need be. */
export async function connectTemporal(
  configured: TemporalEndpoint | null,
  stateDir: string,
  say: (message: string) => void,
): Promise<Temporal> {
  if (configured) return { ...(await connect(configured)), embedded: false, uiUrl: null };
  const { acquireEmbeddedServer } = await import('./embedded-server.js');
  const server = await acquireEmbeddedServer(stateDir, say);
  try {
    const connected = await connect({ options: { address: server.address }, namespace: 'default' });
    const close = (): Promise<void> => connected.close().finally(() => server.release());
    return {
      ...connected,
      embedded: true,
      uiUrl: server.uiUrl,
      keepFor: (milliseconds) => server.keepFor(milliseconds),
      close,
    };
  } catch (error) {
    await server.release();
    throw error;
  }
}

async function connect(endpoint: TemporalEndpoint): Promise<Omit<Temporal, 'embedded' | 'uiUrl'>> {
  const { Client, Connection } = await import('@temporalio/client');
  const { options, namespace } = endpoint;
  const connection = Connection.lazy({ ...options, connectTimeout: CONNECT_TIMEOUT_MS });
  try {
    const deadline = Date.now() + CONNECT_TIMEOUT_MS;
    await connection.withDeadline(deadline, () => connection.workflowService.describeNamespace({ namespace }));
  } catch (error) {
    await connection.close();
    throw new DocferryError(
      'refused',
      `Temporal at ${options.address}, namespace ${namespace}, cannot be used: ${messageOf(error)}`,
      "Check the TEMPORAL_* variables and temporal.toml. With neither, docferry runs Temporal's development server itself.",
    );
  }
  return { endpoint, client: new Client({ connection, namespace }), close: () => connection.close() };
}

function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
