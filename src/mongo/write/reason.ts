import type { Permit } from '../../job/collection-record.js';
import type { JobSettings } from '../job/collection-pair.js';

/** Why something at the destination may be deleted, dropped or overwritten. A difference is no reason. */
export type Reason =
  /** A captured event for that key or collection. With `undoId` it saves first: all, or the keys with these identities. */
  | { kind: 'source-change'; undoId?: string; savesOnly?: Set<string> }
  /** It is shown to be docferry's own unaltered work, so it is the source that has changed. */
  | { kind: 'own-write' }
  /** A command or flag says so, perhaps also for other people's documents. What it destroys is saved first. */
  | { kind: 'consent'; undoId: string; coversOthers: boolean }
  /** `undo` takes back docferry's own write. */
  | { kind: 'undo' };

/** A rehearsal made it, as the marker in its name shows. This reason opens only the gate of the scratch database. */
export type RehearsalReason = { kind: 'rehearsal'; marker: string };

export const SOURCE_CHANGE: Reason = { kind: 'source-change' };
export const OWN_WRITE: Extract<Reason, { kind: 'own-write' }> = { kind: 'own-write' };

export function reasonOf(permit: Permit): Reason {
  return permit.reason === 'consent'
    ? { kind: 'consent', undoId: permit.undoId, coversOthers: !permit.sparesForeignWrites }
    : { kind: 'source-change', undoId: permit.undoId };
}

/** A rollback writes to the user's original data, so it saves whatever it destroys, for any reason. */
export function undoIdOf(job: JobSettings, reason: Reason | null): string | null {
  if (reason?.kind === 'undo') return null;
  if (reason && 'undoId' in reason && reason.undoId) return reason.undoId;
  return job.kind === 'rollback' ? job.generation : null;
}
