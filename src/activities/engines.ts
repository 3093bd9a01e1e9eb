import type { Engine } from '../engine/engine.js';
import { jobId, type JobKind } from '../job/job.js';
import type { LoadedConfig } from '../spec/config.js';
import { JobStore } from '../store/job-store.js';

export interface OpenedEngine {
  engine: Engine;
  jobStore: JobStore;
  close(): Promise<void>;
}

/** Connects to the store alone, so that a job's records can be read after its source has been switched off. */
export async function openJobStore(config: LoadedConfig, kind: JobKind): Promise<Omit<OpenedEngine, 'engine'>> {
  const { store, close } =
    config.spec.engine === 'cassandra'
      ? await (await import('../cassandra/store/open-store.js')).connectStore({ ...config, spec: config.spec }, kind)
      : await (await import('../mongo/store/open-store.js')).connectStore(config.spec, config.secrets);
  return { jobStore: new JobStore(store, jobId({ name: config.spec.name, kind })), close };
}

/**
 * Connects to the job's servers and writes nothing. Each engine's driver is loaded only when it is needed. `forWork`
 * has the store see every write also where that takes a write, which a command that only looks must not make.
 */
export async function openEngine(config: LoadedConfig, kind: JobKind, forWork = false): Promise<OpenedEngine> {
  if (config.spec.engine === 'cassandra') {
    const { openCassandraEngine } = await import('../cassandra/engine.js');
    const { engine, jobStore } = await openCassandraEngine({ ...config, spec: config.spec }, kind);
    return { engine, jobStore, close: () => engine.close() };
  }
  const { openMongoEngine } = await import('../mongo/engine.js');
  const { engine, jobStore } = await openMongoEngine({ ...config, spec: config.spec }, kind, forWork);
  return { engine, jobStore, close: () => engine.close() };
}
