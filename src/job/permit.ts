/** Permission to destroy, for every engine. A difference that a comparison finds is never a reason by itself. */
import type { JobRecord } from './job.js';

/** Why something at the destination may be deleted, dropped or overwritten. */
export type Reason =
  /** A captured event for that key or collection. With `undoId` it saves first: all, or the keys with these identities. */
  | { reason: 'source-change'; undoId?: string; savesOnly?: Set<string> }
  /** It is shown to be docferry's own unaltered write, so it is the source that has changed. */
  | { reason: 'own-write' }
  /** A command or flag says so. What it destroys is saved first. */
  | { reason: 'consent'; undoId: string; sparesForeignWrites: boolean }
  /** `undo` takes back docferry's own write. */
  | { reason: 'undo' };

/** A reason that holds for one pass over a collection, and is stored with it. */
export type Permit = Extract<Reason, { reason: 'consent' | 'source-change' }> & {
  /** Documents that only the destination has may be deleted too. */
  deletesExtra: boolean;
  /** It does not cover documents that someone else is known to have written. */
  sparesForeignWrites: boolean;
};

export const SOURCE_CHANGE: Reason = { reason: 'source-change' };
export const OWN_WRITE = { reason: 'own-write' } as const satisfies Reason;

/** What `--repair` or a rollback allows. */
export function consentOf({ generation, options }: Pick<JobRecord, 'generation' | 'options'>): Permit {
  return { reason: 'consent', undoId: generation, deletesExtra: options.deleteExtra, sparesForeignWrites: false };
}

/** Where to save what is destroyed. A rollback writes to the user's original data, so it saves for any reason. */
export function undoIdOf(job: Pick<JobRecord, 'kind' | 'generation'>, why: Reason | null): string | null {
  if (why?.reason === 'undo') return null;
  if (why && 'undoId' in why && why.undoId) return why.undoId;
  return job.kind === 'rollback' ? job.generation : null;
}
