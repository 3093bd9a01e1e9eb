import type { ChildProcess } from 'node:child_process';
import { join } from 'node:path';
import { Client, Connection } from '@temporalio/client';
import { spawnDevServer } from '../../src/temporal/dev-server.js';
import { findTemporalExecutable } from '../../src/temporal/executable.js';
import { LOOPBACK } from '../../src/temporal/free-port.js';
import { killProcess } from '../../src/temporal/tethered-process.js';
import { reservePort } from './reserved-port.js';
import { createTempFolder, removeTempFolder } from './temp-folder.js';
import { waitFor } from './wait-for.js';

export interface TemporalServer {
  address: string;
  /** Points docferry, or the Temporal CLI, at this server. */
  env: { TEMPORAL_ADDRESS: string; TEMPORAL_NAMESPACE: string };
  /** The Temporal CLI. */
  executable: string;
  client: Client;
  readonly pid: number;
  /** SIGKILL. The database stays. */
  kill(): Promise<void>;
  /** Kills the server if it still runs, and starts it on its old port and database. */
  restart(): Promise<void>;
  stop(): Promise<void>;
}

/** Starts a Temporal server that docferry sees as an external cluster. It dies with this process, at the latest. */
export async function startTemporal(dynamicConfig: Record<string, number> = {}): Promise<TemporalServer> {
  const executable = await findTemporalExecutable(console.error);
  const folder = createTempFolder('temporal');
  const port = await reservePort();
  const address = `${LOOPBACK}:${port}`;
  const start = async (): Promise<ChildProcess> => {
    const files = { databaseFile: join(folder, 'temporal.db'), logFile: join(folder, 'temporal.log') };
    const server = spawnDevServer({
      executable,
      ...files,
      port,
      httpPort: await reservePort(),
      uiPort: null,
      dynamicConfig,
    });
    await server.ready;
    return server.process;
  };

  let child = await start();
  const connection = await Connection.connect({ address });
  return {
    address,
    env: { TEMPORAL_ADDRESS: address, TEMPORAL_NAMESPACE: 'default' },
    executable,
    client: new Client({ connection }),
    get pid() {
      return child.pid!;
    },
    kill: () => killProcess(child),
    restart: async () => {
      await killProcess(child);
      child = await start();
      await waitFor(() => connection.workflowService.getSystemInfo({}));
    },
    stop: async () => {
      await connection.close();
      await killProcess(child);
      removeTempFolder(folder);
    },
  };
}
