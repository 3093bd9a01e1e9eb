import type { Restoration } from '../engine/engine.js';
import { traitsOf } from '../engine/traits.js';
import { unpaced } from '../engine/work.js';
import type { JobRecord } from '../job/job.js';
import { assertMayUndo, assertSameDeployments } from '../job/rules.js';
import { DocferryError } from '../messages/errors.js';
import { withdrawVerdicts } from '../pipeline/withdrawn-verdicts.js';
import { ChangeLog, type Segment } from '../store/change-log.js';
import { readJobStatus } from '../store/job-status.js';
import type { JobStore } from '../store/job-store.js';
import { CHANGE_LOG_KIND } from '../store/store.js';
import { FOLLOWED_DROP, OVERWRITTEN, partsOfBatchId, UndoLog } from '../store/undo-log.js';
import { assertVerdictApplies } from './config-identity.js';
import { commandFor, titleOf } from './job-names.js';
import { keepReport } from './keep-report.js';
import type { Operation } from './operation.js';
import type { Selected } from './selection.js';

export interface UndoOptions {
  /** Go back to the newest repair, recopy or rollback that has not been undone yet. */
  earlier?: boolean;
  /** After a cut-over an undo is refused without it. */
  overwriteLiveDestination?: boolean;
}

export interface Undone extends Restoration {
  name: string;
  /** What was taken back; null if nothing is saved. */
  undone: { command: 'repair' | 'recopy' | 'rollback' | 'drop' | 'stream'; at: number } | null;
  /** It had been undone before, so nothing was changed. */
  alreadyUndone: boolean;
  /** Earlier ones that `earlier` can still reach. */
  earlier: number;
}

/** Puts back what the last repair, recopy or rollback deleted or overwrote. It needs no Temporal: it can simply be repeated. */
export async function undo(
  operation: Operation,
  selected: Selected,
  { earlier = false, overwriteLiveDestination = false }: UndoOptions,
): Promise<Undone> {
  const configured = await selected.load();
  const { config } = configured;
  const { name } = config.spec;
  const { savesForUndo, title } = traitsOf(config.spec);
  if (!savesForUndo) {
    throw new DocferryError(
      'usage',
      `undo is for MongoDB. A repair in ${title} saves nothing.`,
      'Restore a snapshot of the target.',
    );
  }
  const jobStore = await operation.openRecords(config, 'migrate');
  const log = new UndoLog(jobStore.store, name);
  const [records, batches] = await operation.until(Promise.all([jobStore.jobsOf(name), log.batches()]));
  for (const record of Object.values(records)) await refuseWhileDestroying(jobStore.sibling(record), record);
  const open = batches.filter(({ undoneAt }) => undoneAt === null);
  const batch = (earlier ? open[0] : undefined) ?? batches[0];
  const result: Undone = {
    ...{ name, restored: 0, spared: 0, sparedKeys: [] },
    undone: batch ? { command: commandOf(batch.job, partsOfBatchId(batch.id)[0]), at: batch.at } : null,
    // One that had to spare documents is tried again, which names them again or puts them back once the cause is fixed.
    alreadyUndone: Boolean(batch?.undoneAt) && !batch?.spared,
    earlier: open.filter((it) => it !== batch).length,
  };
  if (!batch) return result;
  assertVerdictApplies(operation, configured, batch.job, { exact: true });
  if (result.alreadyUndone) return result;
  if (!overwriteLiveDestination)
    assertMayUndo(batch.job, records, `docferry undo ${name}${earlier ? ' --earlier' : ''}`);

  const { engine } = await operation.engine(config, batch.job.kind);
  assertSameDeployments(batch.job, await operation.until(engine.deployments()));
  const written = (await operation.until(log.collections(batch.id))).map(({ destination }) => destination);
  // Before, so that a kill leaves no verdict behind, and again afterwards, since a running job may give one in between.
  await operation.until(withdrawVerdicts(jobStore, name, written));
  try {
    const restoration = await operation.until(
      engine.undo?.(unpaced(batch.job, operation.signal), batch.id) ?? Promise.resolve(null),
    );
    await log.markUndone(batch.id, restoration?.spared ?? 0);
    return { ...result, ...restoration };
  } finally {
    for (const { job, streamed } of await withdrawVerdicts(jobStore, name, written)) {
      const live = streamed.length > 0 ? (await operation.engine(config, job.kind)).engine.live : null;
      await live?.recopy(unpaced(job, operation.signal), { doubtful: streamed, named: [], consent: null });
    }
    await Promise.allSettled(Object.values(records).map((job) => renewCopies(operation, jobStore.sibling(job))));
  }
}

/** `status` and `report` fall back on the state folder's copies, which must not keep a verdict that is withdrawn. */
async function renewCopies(operation: Operation, jobStore: JobStore): Promise<void> {
  const status = await operation.until(readJobStatus(jobStore));
  if (status?.phase !== 'completed') return;
  operation.state.keepStatus(status);
  await keepReport(operation, Promise.resolve(jobStore), status);
}

function commandOf({ kind, generation }: JobRecord, undoId: string): NonNullable<Undone['undone']>['command'] {
  if (undoId.startsWith(FOLLOWED_DROP)) return 'drop';
  if (undoId.startsWith(OVERWRITTEN)) return 'stream';
  if (undoId !== generation) return 'recopy';
  return kind === 'rollback' ? 'rollback' : 'repair';
}

async function refuseWhileDestroying(jobStore: JobStore, job: JobRecord): Promise<void> {
  if (job.state !== 'running') return;
  if (job.kind === 'rollback' || job.options.repair) {
    const message = `${titleOf(job)} has not ended, and would overwrite again what undo puts back.`;
    throw new DocferryError('refused', message, `Let it finish, or end it: ${commandFor('abort', job)}.`);
  }
  if (!job.recopied) return;
  const log = new ChangeLog(jobStore);
  const [records, { byCollection }] = await Promise.all([jobStore.collections(), log.heads()]);
  const active = records.filter(({ state }) => state !== 'dropped' && state !== 'blocked');
  const waiting = active.flatMap(({ id }) => byCollection.get(id) ?? []);
  // The comparison that follows an undo has no permit, and overwrites nothing.
  const requests = await jobStore.store.getMany<Segment>(
    jobStore.partition(CHANGE_LOG_KIND),
    waiting.filter(({ kind }) => kind === 'suspects' || kind === 'verify').map(({ id }) => id),
  );
  if (active.some(({ permit }) => permit?.reason === 'consent') || requests.some(({ value }) => value.permit)) {
    const message = 'A recopy is under way, and would overwrite again what undo puts back.';
    throw new DocferryError(
      'refused',
      message,
      `Wait until ${commandFor('status', job)} shows its end, or abort the migration.`,
    );
  }
}
