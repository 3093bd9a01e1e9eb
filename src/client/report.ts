import type { JobKind } from '../job/job.js';
import { DocferryError } from '../messages/errors.js';
import { readJobView } from '../store/job-status.js';
import { EXPLANATIONS, OverwrittenWrites } from '../store/overwritten-writes.js';
import { assertVerdictApplies } from './config-identity.js';
import { RECORDED_KINDS } from './job-names.js';
import { bareJobReport, type JobReport, readJobReport, reportedFinding, type ReportedFinding } from './job-report.js';
import type { Operation } from './operation.js';
import type { Selected } from './selection.js';
import { checkedStatus } from './since-verdict.js';
import { copiedStatuses, neverStarted, outOfReach } from './status.js';

/** The record of one job, with the latest of each other kind beside it. */
export interface Report extends JobReport {
  /** `copy` means the last that Temporal and the state folder saw, because the store was out of reach. */
  origin: 'store' | 'copy';
  otherJobs: JobReport[];
}

export interface StreamedFinding extends Omit<ReportedFinding, 'kind'> {
  job: JobKind;
  /** `overwritten` is no difference any more: a change at the source has replaced someone's write at the destination. */
  kind: ReportedFinding['kind'] | 'overwritten';
}

export async function readReport(operation: Operation, selected: Selected, kind?: JobKind): Promise<Report> {
  const kinds = kind ? [kind] : RECORDED_KINDS;
  let origin: Report['origin'] = 'store';
  let jobs: JobReport[];
  try {
    jobs = await storedReports(operation, selected, kinds);
  } catch (error) {
    const obstacle = outOfReach(error);
    jobs = await copiedReports(operation, selected.name, kinds);
    if (jobs.length === 0) throw obstacle;
    origin = 'copy';
    operation.warn(
      `This is the last known record, since the store was not read: ${[obstacle.message, obstacle.remedy].join(' ').trim()}`,
    );
  }
  const main = jobs.find((job) => job.kind === 'rollback' && job.finishedAt === null) ?? jobs[0];
  if (!main) throw neverStarted({ name: selected.name, kind: kind ?? 'migrate' });
  return { ...main, origin, otherJobs: jobs.filter((job) => job !== main) };
}

/** Every finding, a page of the store at a time. */
export async function* streamFindings(
  operation: Operation,
  selected: Selected,
  only?: JobKind,
): AsyncGenerator<StreamedFinding[]> {
  const configured = await selected.load();
  let recorded = false;
  for (const job of only ? [only] : RECORDED_KINDS) {
    const jobStore = await operation.openRecords(configured.config, job);
    const record = await operation.until(jobStore.job());
    if (!record) continue;
    assertVerdictApplies(operation, configured, record);
    recorded = true;
    for (const collection of await operation.until(jobStore.collections())) {
      if (collection.state === 'dropped') continue;
      for await (const page of jobStore.findingsOf(collection.id).pages()) {
        if (operation.signal.aborted)
          throw new DocferryError('interrupted', 'Interrupted, so the list is not complete.');
        yield page.map(({ value }) => ({ job, ...reportedFinding(collection, value) }));
      }
    }
    for await (const page of new OverwrittenWrites(jobStore).pages()) {
      yield page.map(({ outcome, ...write }) => ({
        job,
        ...write,
        kind: 'overwritten',
        reason: EXPLANATIONS[outcome],
      }));
    }
  }
  if (!recorded) throw neverStarted({ name: selected.name, kind: only ?? 'migrate' });
}

async function storedReports(
  operation: Operation,
  selected: Selected,
  kinds: readonly JobKind[],
): Promise<JobReport[]> {
  const configured = await selected.load();
  const { config } = configured;
  const reports = kinds.map(async (kind) => {
    const jobStore = await operation.openRecords(config, kind);
    const view = await readJobView(jobStore);
    if (!view) return [];
    assertVerdictApplies(operation, configured, view.job);
    const { status } = view;
    return [await readJobReport(jobStore, await checkedStatus(operation, config, view.job, status))];
  });
  const found = (await operation.until(Promise.all(reports))).flat();
  for (const report of found) operation.state.keepReport(report);
  return found;
}

async function copiedReports(operation: Operation, name: string, kinds: readonly JobKind[]): Promise<JobReport[]> {
  const statuses = await copiedStatuses(operation, name, kinds);
  return kinds.flatMap((kind) => {
    const status = statuses.find((candidate) => candidate.kind === kind);
    const kept = operation.state.keptReport({ name, kind });
    if (!status) return kept ?? [];
    return kept && kept.observedAt >= status.observedAt ? kept : bareJobReport(status);
  });
}
