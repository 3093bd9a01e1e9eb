import { setTimeout as sleep } from 'node:timers/promises';
import { type OpenedEngine, openEngine, openJobStore } from '../activities/engines.js';
import { jobId, type JobKind } from '../job/job.js';
import { NAMED_AFTER_SECONDS } from '../job/status.js';
import { DocferryError, type Fault } from '../messages/errors.js';
import type { LoadedConfig } from '../spec/config.js';
import { JobStore } from '../store/job-store.js';
import type { Temporal, TemporalEndpoint } from '../temporal/connection.js';
import { openLog, redact } from '../temporal/log.js';
import type { Hints } from './hints.js';
import type { StateFolder } from './state-folder.js';

/** How long the end of a call waits for something that is still opening, in order to close it. */
const CLOSE_PATIENCE_MS = 500;
const SPAWN_MS = 60;

export interface Message {
  level: 'info' | 'warning';
  text: string;
}

/** What all calls of one `Docferry` share. */
export interface ClientResources {
  state: StateFolder;
  hints: Hints;
  env: NodeJS.ProcessEnv;
  signal: AbortSignal;
  tell(message: Message): void;
  /** Null stands for the development server in the state folder. */
  endpoint(): Promise<TemporalEndpoint | null>;
  temporal(): Promise<Temporal>;
}

/** One call of the library. It can be interrupted at any wait, and closes what it opened. */
export class Operation {
  readonly state: StateFolder;
  readonly hints: Hints;
  readonly env: NodeJS.ProcessEnv;
  /** Fires on interruption, and when the call ends. */
  readonly signal: AbortSignal;
  private readonly ending = new AbortController();
  private readonly closers: (() => Promise<unknown>)[] = [];
  private readonly engines = new Map<string, Promise<OpenedEngine>>();
  private records: Promise<Pick<OpenedEngine, 'jobStore'>> | undefined;
  private classify: ((error: unknown) => Fault) | null = null;

  constructor(private readonly resources: ClientResources) {
    this.state = resources.state;
    this.hints = resources.hints;
    this.env = resources.env;
    this.signal = AbortSignal.any([resources.signal, this.ending.signal]);
  }

  say(text: string): void {
    this.resources.tell({ level: 'info', text });
  }

  warn(text: string): void {
    this.resources.tell({ level: 'warning', text });
  }

  /** Waits for `work`, unless the call is interrupted first. */
  until<Result>(work: Promise<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      const interrupt = (): void =>
        reject(new DocferryError('interrupted', 'Interrupted.', 'Nothing is lost: the same command carries on.'));
      if (this.signal.aborted) interrupt();
      this.signal.addEventListener('abort', interrupt);
      work
        .then(resolve, reject)
        .finally(() => this.signal.removeEventListener('abort', interrupt))
        .catch(reject);
    });
  }

  sleep(milliseconds: number): Promise<void> {
    return this.until(sleep(milliseconds, undefined, { signal: this.signal }));
  }

  temporal(): Promise<Temporal> {
    return this.until(this.resources.temporal());
  }

  /** Gets the development server's process going before the imports that follow keep this thread busy for a second. */
  async startTemporal(): Promise<void> {
    const connecting = inAdvance(this.temporal());
    if (await this.usesOwnServer()) await Promise.race([connecting, this.sleep(SPAWN_MS)]);
  }

  /** Whether Temporal is the development server in the state folder. */
  async usesOwnServer(): Promise<boolean> {
    return (await this.resources.endpoint()) === null;
  }

  /** False where it is certain without starting Temporal: the development server runs only what its folder knows. */
  async mayBeRunning(name: string): Promise<boolean> {
    return this.state.recall(name) !== null || !(await this.usesOwnServer());
  }

  /** The config as engines and workers need it. */
  async located(config: LoadedConfig): Promise<LoadedConfig> {
    if (config.spec.engine !== 'cassandra') return config;
    const servesAllWorkers = await this.usesOwnServer();
    return { ...config, stateFolder: { path: this.state.path, servesAllWorkers } };
  }

  engine(config: LoadedConfig, kind: JobKind): Promise<OpenedEngine> {
    const open = async (): Promise<OpenedEngine> => {
      const opened = await this.own(this.announced(openEngine(await this.located(config), kind)), (resource) =>
        resource.close(),
      );
      this.records ??= Promise.resolve(opened);
      this.classify = (error) => opened.engine.classify(error);
      return opened;
    };
    // The fingerprint changes within a call when an edited seed list is recognised.
    const key = JSON.stringify([kind, config.fingerprint]);
    const opened = this.engines.get(key) ?? open();
    this.engines.set(key, opened);
    return opened;
  }

  /** A job's records, without the need for its source. All jobs of a migration share one store. */
  async openRecords(config: LoadedConfig, kind: JobKind): Promise<JobStore> {
    const open = async (): ReturnType<typeof openJobStore> => openJobStore(await this.located(config), kind);
    this.records ??= this.own(this.announced(open()), (opened) => opened.close());
    return new JobStore((await this.records).jobStore.store, jobId({ name: config.spec.name, kind }));
  }

  /** Closes a resource when the call ends, even one that finishes opening after that. */
  own<Resource>(opening: Promise<Resource>, close: (resource: Resource) => Promise<unknown>): Promise<Resource> {
    this.closers.push(() => closeWhenOpen(opening, close, CLOSE_PATIENCE_MS));
    return this.until(opening);
  }

  /** Turns any error into one for the user. A driver's own may quote a document, so its engine words it. */
  async explain(error: unknown): Promise<DocferryError> {
    if (error instanceof DocferryError) {
      const remedy = error.remedy && this.hints.spelledOut(error.remedy);
      return Object.assign(error, { message: redact(this.hints.spelledOut(error.message)), remedy });
    }
    const { message, remedy, passing } = this.classify?.(error) ?? {
      message: error instanceof Error ? error.message : String(error),
      remedy: null,
      passing: false,
    };
    const frames = error instanceof Error ? error.stack?.split('\n').filter((line) => /^\s+at /.test(line)) : [];
    (await openLog(this.state.logFile)).error({ frames }, message);
    return new DocferryError(
      passing ? 'refused' : 'failed',
      redact(message),
      remedy ?? `The log is ${this.state.logFile}.`,
    );
  }

  /** A server that is frozen takes the connection and says nothing, until the time for connecting is up. */
  private announced<Opened>(opening: Promise<Opened>): Promise<Opened> {
    const say = (): void => {
      if (!this.signal.aborted) this.say('Waiting for the database servers to answer.');
    };
    const timer = setTimeout(say, NAMED_AFTER_SECONDS * 1000).unref();
    return opening.finally(() => clearTimeout(timer));
  }

  async end(): Promise<void> {
    this.ending.abort();
    await Promise.allSettled(this.closers.splice(0).map((close) => close()));
  }
}

/** Starts work early. Whoever awaits it later gets its failure, and nobody has to. */
export function inAdvance<Result>(work: Promise<Result>): Promise<Result> {
  work.catch(() => undefined);
  return work;
}

/** Waits for the closing, but only `patienceMs` for the opening. What opens later is closed then. */
export async function closeWhenOpen<Resource>(
  opening: Promise<Resource>,
  close: (resource: Resource) => Promise<unknown>,
  patienceMs: number,
): Promise<void> {
  const closed = opening.then(close).catch(() => undefined);
  const settled = Promise.allSettled([opening]).then(() => true);
  if (await Promise.race([settled, sleep(patienceMs, false, { ref: false })])) await closed;
}
