/** Says before the migration whether the way back is open, while there is still time to ask for a role. */
import { problem, type Problem } from '../../engine/assessment.js';
import { DocferryError } from '../../messages/errors.js';
import { listOf } from '../../messages/wording.js';
import type { Privileges } from '../catalog/privileges.js';
import { bucketsOf } from '../connection/namespace.js';
import type { Server } from '../connection/server.js';
import type { JobTopology } from '../job/context.js';
import type { MongoPlan } from '../mapping/details.js';
import { translate, watchedDatabase } from '../mapping/scope.js';
import { type JobSpec, taskAt } from '../mapping/tasks.js';
import { reversed } from '../rollback/reversed-spec.js';

const ON_DATA = ['find', 'insert', 'update', 'remove'];
const ON_SCHEMA = ['createCollection', 'dropCollection', 'createIndex', 'dropIndex', 'collMod'];
const STREAMED = { copy: false, capture: true, apply: true };

type RightsOn = (server: Server) => Promise<Privileges>;

export async function rollbackOutlook(
  context: JobTopology,
  plans: MongoPlan[],
  rightsOn: RightsOn,
): Promise<Problem[]> {
  const { spec, servers } = context;
  let back: JobSpec;
  try {
    back = reversed(spec);
  } catch (error) {
    if (!(error instanceof DocferryError)) throw error;
    return [problem('note', spec.name, `A rollback would be refused. ${error.message}`, error.remedy)];
  }
  const problems: Problem[] = [];
  for (const label of new Set(back.tasks.map(({ destination }) => destination.server))) {
    if (servers.has(label)) problems.push(...writeProblems(back, label, plans, await rightsOn(servers.get(label))));
    else problems.push(problem('note', label, 'It is contacted only by a rollback, so its login was not checked.'));
  }
  for (const label of new Set(back.tasks.map(({ source }) => source.server))) {
    const database = watchedDatabase(
      back,
      label,
      back.tasks.map(() => STREAMED),
    );
    const lacking = (await rightsOn(servers.get(label))).lacking({ database: database ?? '', collection: '' }, [
      'changeStream',
      'find',
    ]);
    if (lacking.length === 0) continue;
    const message = `Its login could not roll back with --online: it lacks the privileges ${lacking.join(', ')}.`;
    problems.push(problem('note', label, message, `Grant ${database ? `read on ${database}` : 'readAnyDatabase'}.`));
  }
  return problems.length > 0 ? problems : [problem('note', spec.name, 'The logins have the privileges to roll back.')];
}

function writeProblems(back: JobSpec, label: string, plans: MongoPlan[], rights: Privileges): Problem[] {
  const lacking = new Set<string>();
  const databases = new Set<string>();
  let lacksBuckets = false;
  for (const { details } of plans) {
    const { source, destination } = taskAt(back, details.task);
    for (const namespace of destination.server === label ? translate(source, destination, details.destination) : []) {
      const actions = [...ON_DATA, ...ON_SCHEMA, ...(details.validated ? ['bypassDocumentValidation'] : [])];
      // Stored functions have no schema of their own.
      const onCollection = rights.lacking(namespace, namespace.collection.startsWith('system.') ? ON_DATA : actions);
      const onBuckets = details.kind === 'timeseries' ? rights.lacking(bucketsOf(namespace), ON_DATA) : [];
      for (const action of [...onCollection, ...onBuckets]) lacking.add(action);
      if (onCollection.length > 0) databases.add(namespace.database);
      lacksBuckets ||= onBuckets.length > 0;
    }
  }
  if (lacking.size === 0) return [];
  const roles = [
    ...(databases.size > 0 ? [`readWrite and dbAdmin on ${listOf([...databases])}`] : []),
    ...(lacksBuckets ? ['readWriteAnyDatabase for the time series'] : []),
  ];
  const message = `Its login could not roll back: it lacks the privileges ${[...lacking].join(', ')}. The migration does not need them.`;
  return [problem('note', label, message, `Before a rollback, grant ${roles.join(', and ')}.`)];
}
