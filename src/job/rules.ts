/** Which jobs may run beside, or after, which. The client asks before it starts one, and the workflow asks again. */
import { DocferryError } from '../messages/errors.js';
import type { Deployments, JobInput, JobKind, JobRecord } from './job.js';
import { cutoverTimeOf, isOnline, movesData } from './job.js';

/** The stored record of each of a migration's jobs. */
export type JobRecords = Partial<Record<JobKind, JobRecord>>;

/** Throws unless the job may start, by what the store says of the others. A job of any state folder counts. */
export function assertMayStart(input: JobInput, records: JobRecords): void {
  const { migrate, rollback } = records;
  const rival = [migrate, rollback].find((record) => record?.state === 'running' && record.kind !== input.kind);
  if (rival && (movesData(input) || input.options.repair)) {
    const [noun, flag] = rival.kind === 'migrate' ? ['migration', ''] : ['rollback', ' --job rollback'];
    const harm = input.options.repair
      ? 'a repair beside it could overwrite newer data'
      : 'data cannot move in both directions at once';
    throw new DocferryError(
      'refused',
      `The ${noun} ${input.name} is running, perhaps from another state folder, and ${harm}.`,
      `Let it finish, or end it: docferry abort ${input.name}${flag}.`,
    );
  }
  if (input.options.repair && !input.options.overwriteLiveDestination && migrate && cutoverTimeOf(migrate) !== null) {
    const flags = `--repair${input.options.deleteExtra ? ' --delete-extra' : ''} --overwrite-live-destination`;
    throw new DocferryError(
      'refused',
      `Migration ${input.name} has been cut over, so the destination is the truth. A repair would replace what the application has written there since with the old source's documents.`,
      `To only list the differences: docferry compare ${input.name}. To repair all the same: docferry compare ${input.name} ${flags}`,
    );
  }
}

/** Throws if undoing what `saver` has destroyed would write to a side that the application has been moved to. */
export function assertMayUndo(saver: JobRecord, { migrate, rollback }: JobRecords, command: string): void {
  const isCutOver = migrate !== undefined && cutoverTimeOf(migrate) !== null;
  const refuse = (reason: string, side: string): never => {
    throw new DocferryError(
      'refused',
      `${reason} An undo would put outdated documents into ${side}, which the application uses now.`,
      `To only list the differences: docferry compare ${saver.name}. To undo all the same: ${command} --overwrite-live-destination`,
    );
  };
  if (saver.kind !== 'rollback') {
    if (isCutOver) refuse(`Migration ${saver.name} has been cut over.`, 'the destination');
    return;
  }
  // Nobody moves the application back after a rollback that was given up.
  const isGivenUp =
    rollback?.generation === saver.generation && rollback.state !== 'completed' && !rollback.verdictMoment;
  if (!isGivenUp && (isCutOver || isOnline(saver.flows)))
    refuse(`${saver.name} has been rolled back.`, 'the old source');
}

/** A rollback that is older than the migration undid an earlier one, and says nothing about this. */
export function isOutdatedRollback(record: JobRecord, { migrate }: JobRecords): boolean {
  return record.kind === 'rollback' && migrate !== undefined && migrate.startedAt > record.startedAt;
}

/** Says which of the job's addresses leads elsewhere now; null if none is known to. */
export function otherDeployment(job: JobRecord, now: Deployments): string | null {
  for (const [label, recorded] of Object.entries(job.deployments ?? {})) {
    const fact = Object.keys(recorded).find((name) => (now[label]?.[name] ?? recorded[name]) !== recorded[name]);
    if (fact === undefined) continue;
    return `The address of ${label} now leads to another deployment than when ${job.name} started: its ${fact} is ${now[label]?.[fact]}, and was ${recorded[fact]}.`;
  }
  return null;
}

export function assertSameDeployments(job: JobRecord, now: Deployments): void {
  const message = otherDeployment(job, now);
  const remedy =
    'Check the address, tunnels and DNS. If the change is meant, begin again with --restart, which removes no data.';
  if (message) throw new DocferryError('refused', message, remedy);
}
