import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { readServerRecord, writeServerRecord } from '../../src/temporal/embedded-server-state.js';
import { commandLineOf, type Outcome, type Running, signalIfAlive, startProcess } from './process.js';
import { reservePort } from './reserved-port.js';
import { createTempFolder, removeTempFolder } from './temp-folder.js';
import { waitFor } from './wait-for.js';

export type { Outcome, Running } from './process.js';

export const CLI_SCRIPT = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

export interface RunOptions {
  /** Added to the environment. `undefined` removes a variable. */
  env?: NodeJS.ProcessEnv;
  /** The script of another build, such as a release's. */
  cli?: string;
}

export interface Workspace {
  /** The commands' working folder. */
  dir: string;
  stateDir: string;
  /** Writes an object as JSON, and text or bytes as they are. Returns the file's path. */
  writeConfig(config: object | string, fileName?: string): string;
  run(args: string[], options?: RunOptions): Promise<Outcome>;
  spawn(args: string[], options?: RunOptions): Running;
  /** Of the embedded Temporal server, if it runs. */
  embeddedServer(): { pid: number; address: string } | null;
  /** SIGKILL for every command with its workers, and for the embedded server with its keeper. The files stay. */
  killEverything(): Promise<void>;
  dispose(): Promise<void>;
}

/** The user's environment, less whatever could point docferry at a Temporal server or state folder of theirs. */
export function isolatedEnvironment(): NodeJS.ProcessEnv {
  const isForeign = (name: string): boolean => /^(TEMPORAL_|DOCFERRY_STATE_DIR$|FORCE_COLOR$|NODE_ENV$)/.test(name);
  return {
    ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !isForeign(name))),
    // Loading them takes a fifth of a second in each process, and loopback needs none.
    NODE_EXTRA_CA_CERTS: undefined,
    TEMPORAL_CONFIG_FILE: fileURLToPath(new URL('empty-temporal.toml', import.meta.url)),
  };
}

/** A temporary folder in which to run docferry as a user does. `options.env` applies to every command. */
export async function createWorkspace(options: RunOptions & { command?: string[] } = {}): Promise<Workspace> {
  const [program, ...programArgs] = options.command ?? [process.execPath, CLI_SCRIPT];
  const dir = createTempFolder('workspace');
  const stateDir = join(dir, '.docferry');
  const started: Running[] = [];
  // Ports of its own: on the usual ones, a worker whose server was killed could reach another test's.
  mkdirSync(stateDir);
  writeServerRecord(stateDir, { port: await reservePort(), uiPort: await reservePort() });

  const isOurs = (pid: number | undefined): pid is number => pid !== undefined && commandLineOf(pid).includes(stateDir);
  const spawn = (args: string[], { env, cli }: RunOptions = {}): Running => {
    const running = startProcess(program!, [...(cli ? [cli] : programArgs), ...args], {
      cwd: dir,
      env: { ...isolatedEnvironment(), ...options.env, ...env },
    });
    started.push(running);
    return running;
  };
  const killEverything = async (): Promise<void> => {
    await Promise.all(started.splice(0).map((running) => running.killGroup()));
    await waitFor(() => {
      const { keeperPid, pid } = readServerRecord(stateDir);
      const alive = [keeperPid, pid].filter(isOurs);
      for (const each of alive) signalIfAlive(each, 'SIGKILL');
      return alive.length === 0;
    });
  };

  return {
    dir,
    stateDir,
    writeConfig: (config, fileName = 'migration.json') => {
      const path = join(dir, fileName);
      const isVerbatim = typeof config === 'string' || config instanceof Uint8Array;
      mkdirSync(dirname(path), { recursive: true });
      writeFileSync(path, isVerbatim ? config : JSON.stringify(config, null, 2));
      return path;
    },
    run: (args, runOptions) => spawn(args, runOptions).exited,
    spawn,
    embeddedServer: () => {
      const { pid, port } = readServerRecord(stateDir);
      return isOurs(pid) ? { pid, address: `127.0.0.1:${port}` } : null;
    },
    killEverything,
    dispose: async () => {
      await killEverything();
      removeTempFolder(dir);
    },
  };
}
