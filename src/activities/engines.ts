import type { Engine } from '../model/engine.js';
import type { JobKind } from '../model/job.js';
import type { LoadedConfig } from '../model/spec.js';
import type { Ledger } from '../store/ledger.js';

export interface OpenedEngine {
  engine: Engine;
  ledger: Ledger;
  close(): Promise<void>;
}

/** Connects to the job's servers and writes nothing. Each engine's driver is loaded only when it is needed. */
export async function openEngine(config: LoadedConfig, kind: JobKind): Promise<OpenedEngine> {
  const { openMongoEngine } = await import('../mongo/engine.js');
  const { engine, ledger } = await openMongoEngine(config.spec, config.secrets, kind);
  return { engine, ledger, close: () => engine.close() };
}
