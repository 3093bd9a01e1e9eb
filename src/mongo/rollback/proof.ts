import { problem, type Problem } from '../../engine/assessment.js';
import type { Loss } from '../../engine/losses.js';
import { isOnline, isStreamed, type JobOptions, type JobRecord } from '../../job/job.js';
import { otherDeployment } from '../../job/rules.js';
import type { Flow } from '../../spec/common-spec.js';
import { changedSettings } from '../../spec/config.js';
import { deploymentsOf } from '../catalog/deployment.js';
import type { CatalogCache, EngineContext, JobTopology } from '../job/context.js';
import { isAnotherDestination } from '../job/destination-identity.js';
import type { MongoPlan, MongoRecord } from '../mapping/details.js';
import { existingOf } from '../mapping/existing-documents.js';
import { type Task, taskAt } from '../mapping/tasks.js';
import { acceptance } from '../modifiers/index.js';
import { migratedCollections } from './forward-records.js';
import { limitProblems } from './limit.js';
import { keptMissingLoss, othersLoss } from './losses.js';

/** A rollback overwrites the original data, so it needs proof that the destination is the newer side. */
export async function rollbackProblems(
  context: JobTopology & Pick<EngineContext, 'fingerprint' | 'kind' | 'migrationStore'>,
  { flows, options }: { flows: Flow[]; options: JobOptions },
  { plans, catalogs }: { plans: MongoPlan[]; catalogs: CatalogCache },
): Promise<Problem[]> {
  const { spec, migrationStore, scope } = context;
  const [job, records] = await Promise.all([migrationStore.job(), migratedCollections(context)]);
  const problems: Problem[] = [];
  const overwrites =
    spec.tasks.some((task) => task.toSource) || plans.some(({ details }) => details.ownership !== 'owned');
  const doubt = overwrites && !options.overwriteSource ? await doubtAbout(context, job, records, catalogs) : null;
  if (doubt) {
    const remedy = `If the application never moved, the source needs no rollback. To overwrite it all the same: docferry rollback ${spec.name} --overwrite-source`;
    problems.push(
      problem(
        'error',
        spec.name,
        `${doubt} So the destination may be older than what a rollback would overwrite.`,
        remedy,
      ),
    );
  } else if (job?.state !== 'completed' && isOnline(flows)) {
    const message = 'No cut-over is on record, so it is not known since when to stream.';
    problems.push(problem('error', spec.name, message, 'Roll back offline, without --online.'));
  }
  for (const record of records) {
    for (const back of scope.mappingsFrom(record.details.destinationServer, record.details.destination)) {
      const task = taskAt(spec, back.task);
      if (job) problems.push(...originProblems(job, record, task), ...missingProblems(job, record, task, flows));
    }
  }
  return [...problems, ...unreportedDeletes(context, flows, options), ...(await limitProblems(context, plans))];
}

/** A rollback cannot tell one document of a collection from another, so it would carry them all. */
function originProblems(migration: JobRecord, record: MongoRecord, task: Task): Problem[] {
  const { details, findings, balance, destination } = record;
  const existing = existingOf({ job: migration, task, details });
  const hasNoOthers = balance?.destination.others === 0 && findings.rejected === 0;
  const isMerged = details.siblings.length > 0 || (existing === 'others' && !hasNoOthers);
  if (isMerged && task.toSource) {
    const message = 'It also holds documents of other origin, which a rollback would write over the source.';
    const { name } = othersLoss(task, destination, message);
    const remedy = `Give the task a rollback block that names another server or database, and add "${name}" to its "acceptLoss".`;
    return [problem('error', destination, message, remedy)];
  }
  if (isMerged) {
    const what = 'It also holds documents of other origin, which a rollback would carry along.';
    return unlessAccepted(destination, othersLoss(task, destination, what));
  }
  // A cut-over passes over differences only when it is told that the destination is right.
  const isLeftOver = existing !== 'none' && findings.extra + findings.different > 0 && !isStreamed(migration, record);
  const what =
    "It held documents before the migration, and some of them are not the source's or differ from it. A rollback would write them to the old source. If they are outdated, repair them and give docferry run again.";
  return isLeftOver ? unlessAccepted(destination, othersLoss(task, destination, what)) : [];
}

/** An offline rollback ends with them as a problem, while a cut-over goes by findings alone. */
function missingProblems(migration: JobRecord, record: MongoRecord, task: Task, flows: Flow[]): Problem[] {
  const { missing } = record.findings;
  if (missing === 0 || !task.toSource || !isOnline(flows) || isStreamed(migration, record)) return [];
  const loss = keptMissingLoss(task, record.source, missing);
  return unlessAccepted(record.source, { ...loss, what: `${loss.what} Then give docferry run again.` });
}

function unreportedDeletes({ spec, servers }: JobTopology, flows: Flow[], { deleteExtra }: JobOptions): Problem[] {
  const labels = new Set(isOnline(flows) && !deleteExtra ? spec.tasks.map(({ source }) => source.server) : []);
  const message =
    'Its change streams may leave deletes out. Documents that the application has deleted there will hold up the cut-over.';
  const remedy = `To have them deleted at the old source: docferry rollback ${spec.name} --online --delete-extra --restart`;
  return [...labels].filter((it) => servers.platformOf(it).feeds).map((it) => problem('warning', it, message, remedy));
}

function unlessAccepted(subject: string, loss: Loss): Problem[] {
  return loss.accepted ? [] : [{ ...problem('error', subject, loss.what, acceptance(loss)), loss: loss.name }];
}

async function doubtAbout(
  context: Pick<EngineContext, 'fingerprint' | 'servers'>,
  job: JobRecord | null,
  records: MongoRecord[],
  catalogs: CatalogCache,
): Promise<string | null> {
  if (!job) return 'No completed migration is on record: it never ran, or its records were cleaned up.';
  if (job.state !== 'completed' && !job.verdictMoment) return 'The migration never completed.';
  const changed = changedSettings(job.fingerprint, context.fingerprint);
  if (changed.length > 0) return `The migration on record had another config, which differs in ${changed.join(', ')}.`;
  const moved = otherDeployment(job, await deploymentsOf(context.servers.all()));
  if (moved) return moved;
  // The application may drop some of its collections, but hardly all.
  const isLost = await Promise.all(
    records
      .map(({ details }) => details)
      .map(async (details) =>
        isAnotherDestination(details, await catalogs.find(details.destinationServer, details.destination)),
      ),
  );
  return isLost.length > 0 && !isLost.includes(false)
    ? 'Every collection that was migrated has been dropped or recreated since.'
    : null;
}
