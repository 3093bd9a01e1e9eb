/** What a destination that exists already means for the copy. */
import { fieldOf } from '../../bson/elements.js';
import { keyOf } from '../../bson/keys.js';
import { problem, type Problem } from '../../engine/assessment.js';
import { indexName, withIndexes } from '../catalog/collections.js';
import { differingIndexSettings, expirableBy } from '../catalog/index-definition.js';
import { EXPIRY } from '../catalog/settings.js';
import { bucketsOf, type Namespace } from '../connection/namespace.js';
import { sourceOf } from '../job/collection-pair.js';
import { schemaTargetOf } from '../job/schema-target.js';
import { existingOf } from '../mapping/existing-documents.js';
import { wantedIndexes } from '../mapping/indexes.js';
import { taskAt } from '../mapping/tasks.js';
import { SETTLE_EXISTING } from '../ownership/existing.js';
import { CollectionReader } from '../read/collection-reader.js';
import { keptOptionLoss, takenNameLoss } from '../schema/differences.js';
import { counterpartOf, fittedIndexes } from '../schema/indexes.js';
import { howToAccept } from '../schema/losses.js';
import { wantedOptions } from '../schema/options.js';
import type { CheckInput } from './check-input.js';
import { lossProblem } from './platform-checks.js';

const SAMPLE = 200;

export async function occupancyProblems(subject: CheckInput): Promise<Problem[]> {
  const { context, mapping, source, destination, plan } = subject;
  const { ownership, foreignOptions, foreignDocuments, siblings } = plan.details;
  const warn = (message: string, remedy: string | null = null): Problem =>
    problem('warning', plan.destination, message, remedy);
  const problems: Problem[] = [];
  const target = schemaTargetOf(context, plan.details);
  const wanted = wantedOptions(target, source);
  const isLost = (option: string): boolean =>
    wanted.has(option) && context.kind !== 'rollback' && source.kind !== 'view' && option !== 'timeseries';
  for (const option of foreignOptions.filter(isLost)) {
    const { remedy, ...lost } = lossProblem(plan.destination, keptOptionLoss(target, option, wanted));
    problems.push({ ...lost, remedy: remedy && `Change or drop the collection there. ${remedy}` });
  }
  const kept = foreignOptions.filter((option) => !isLost(option));
  if (kept.length > 0) {
    const message = `It exists already, and keeps its own ${kept.join(', ')}.`;
    problems.push(warn(message, "Drop it first if it should be created with the source's options."));
  }
  if (ownership !== 'adopted') problems.push(...(await takenNameProblems(subject)));
  const task = taskAt(context.spec, mapping.task);
  const existing = existingOf({ job: { name: context.spec.name, kind: context.kind }, task, details: plan.details });
  if (existing === 'undecided') {
    const message = 'It may hold an earlier copy. Its documents that the source lacks will be reported as extra.';
    problems.push(warn(message, SETTLE_EXISTING));
  }
  if (ownership === 'adopted') {
    const fate =
      context.kind === 'rollback'
        ? 'are overwritten where they differ, and saved for docferry undo'
        : 'are overwritten when the source changes them. Any that differ besides are reported';
    problems.push(warn(`It holds documents already. Those with the source's keys ${fate}.`));
  }
  if (ownership !== 'shared') return problems;
  if (siblings.length > 0)
    problems.push(problem('note', plan.destination, `${plan.source} is merged into it with other sources.`));
  if (!destination || foreignDocuments === 0) return problems;

  const policy = {
    NOTHING: 'blocks this collection',
    IGNORE: 'is recorded and passed over',
    RANDOM_ID: 'gets a new _id',
  };
  const message =
    existing === 'earlier-copy'
      ? 'It holds an earlier copy. Documents that differ from the source, or that the source lacks, will be reported.'
      : `It holds documents already, which are left alone. A source document that differs from one with its key ${policy[task.conflictPolicy]}.`;
  problems.push(warn(message));
  if (task.existingDocuments === 'earlier-copy') return problems;
  if (!subject.isKnown) problems.push(...(await expiryProblems(subject)));
  if (destination.kind === 'capped' || destination.kind === 'timeseries') {
    const stored = source.kind === 'timeseries' ? bucketsOf : (namespace: Namespace): Namespace => namespace;
    const theirs = new CollectionReader(context.servers.get(mapping.destinationServer), stored(mapping.destination));
    const keys = (await theirs.first(SAMPLE, { keysOnly: true })).map(keyOf);
    if ((await sourceOf(context, mapping, { kind: source.kind }).existing(keys)).size < keys.length) {
      const harm =
        destination.kind === 'capped' ? 'push out the documents that it holds' : 'repeat measurements that it holds';
      problems.push(
        problem('error', plan.destination, `Copying into it could ${harm}.`, 'Drop it first, or choose another name.'),
      );
    }
  }
  return problems;
}

/** A TTL index deletes whatever it finds expired, whoever wrote it. */
async function expiryProblems({ context, mapping, source, plan }: CheckInput): Promise<Problem[]> {
  const schema = await withIndexes(context.servers.get(mapping.sourceServer), mapping.source.database, source);
  const theirs = new CollectionReader(context.servers.get(mapping.destinationServer), mapping.destination);
  const problems: Problem[] = [];
  for (const index of wantedIndexes(taskAt(context.spec, mapping.task), schema).filter((it) => fieldOf(it, EXPIRY))) {
    if (plan.details.foreignIndexes.includes(indexName(index))) continue;
    const dated = await theirs.where(expirableBy(index)).first(SAMPLE, { keysOnly: true });
    if ((await sourceOf(context, mapping).existing(dated.map(keyOf))).size === dated.length) continue;
    const message = `The source's TTL index ${indexName(index)} would also expire documents that are there already and are not the source's.`;
    problems.push(
      problem(
        'error',
        plan.destination,
        message,
        'If they should expire, create that index there yourself first. Otherwise choose another name.',
      ),
    );
  }
  return problems;
}

async function takenNameProblems({ context, mapping, source, destination, plan }: CheckInput): Promise<Problem[]> {
  if (!destination || plan.details.foreignIndexes.length === 0) return [];
  const target = schemaTargetOf(context, plan.details);
  const [ours, theirs] = await Promise.all([
    withIndexes(context.servers.get(mapping.sourceServer), mapping.source.database, source),
    withIndexes(context.servers.get(mapping.destinationServer), mapping.destination.database, destination),
  ]);
  return fittedIndexes(target, ours).flatMap((index) => {
    const taken = plan.details.foreignIndexes.includes(indexName(index)) && counterpartOf(plan.details, index, theirs);
    const differing = taken ? differingIndexSettings(index, taken) : [];
    const loss = takenNameLoss(target, index, differing);
    return differing.length === 0 || loss.accepted
      ? []
      : [problem('warning', plan.destination, loss.what, howToAccept(loss))];
  });
}
