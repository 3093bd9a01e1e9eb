import type { MigrationSpec } from '../spec/config.js';

/** What callers must know of an engine without connecting to its servers. */
export interface EngineTraits {
  title: string;
  /** What consent destroys is saved, so its `Engine.undo` exists. */
  savesForUndo: boolean;
  /** Its `Engine.rehearse` exists. */
  rehearses: boolean;
}

const TRAITS: Record<MigrationSpec['engine'], EngineTraits> = {
  mongo: { title: 'MongoDB', savesForUndo: true, rehearses: true },
  cassandra: { title: 'Cassandra', savesForUndo: false, rehearses: false },
};

/** Takes a spec or a job. A record that names no engine is taken for MongoDB's. */
export function traitsOf({ engine = 'mongo' }: { engine?: MigrationSpec['engine'] }): EngineTraits {
  return TRAITS[engine];
}
