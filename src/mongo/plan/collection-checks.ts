import { BsonType, elementsOf, fieldOf, isContainer, type RawValue, textOf } from '../../bson/elements.js';
import { problem, type Problem } from '../../engine/assessment.js';
import { movesData } from '../../job/job.js';
import { listOf } from '../../messages/wording.js';
import { kindsClash, type Schema } from '../catalog/collections.js';
import { isSameServer } from '../catalog/deployment.js';
import { optionsOf } from '../catalog/options.js';
import type { Privileges } from '../catalog/privileges.js';
import { listSearchIndexes } from '../catalog/search-indexes.js';
import { EXPIRY } from '../catalog/settings.js';
import { allOf } from '../connection/cursor.js';
import { classifyMongoError } from '../connection/errors.js';
import { bucketsOf, nameOf, type Namespace } from '../connection/namespace.js';
import { sourceOf } from '../job/collection-pair.js';
import { schemaTargetOf } from '../job/schema-target.js';
import { taskAt } from '../mapping/tasks.js';
import { hiddenFields } from '../modifiers/index.js';
import { OTHER_BUCKETING } from '../schema/differences.js';
import { lossNamed } from '../schema/losses.js';
import { movesSearchIndexes } from '../schema/search-indexes.js';
import type { CheckInput } from './check-input.js';
import { whyFieldCannotSplit } from './field-ranges.js';
import { occupancyProblems } from './occupancy-checks.js';
import { lossProblem } from './platform-checks.js';

export async function collectionProblems(subject: CheckInput): Promise<Problem[]> {
  const writes = movesData(subject.context);
  return [
    ...identityProblems(subject),
    ...kindProblems(subject, writes),
    ...(writes ? await occupancyProblems(subject) : []),
    ...(await filterProblems(subject)),
    ...(await outdatedDefinitions(subject)),
  ];
}

export function privilegeProblems(
  { context, mapping, source, destination, options }: CheckInput,
  rights: { source: Privileges; destination: Privileges },
): Problem[] {
  const wanted = optionsOf(source);
  const writes = movesData(context) || options.repair;
  const onData = context.kind === 'guardrail' ? [] : writes ? ['find', 'insert', 'update', 'remove'] : ['find'];
  const onSchema = [
    ...(destination ? [] : ['createCollection']),
    ...(source.kind === 'view' ? [] : ['createIndex']),
    ...(wanted.has('validator') ? ['bypassDocumentValidation'] : []),
    ...(wanted.has(EXPIRY) ? ['collMod'] : []),
  ];
  const complain = (server: string, namespace: Namespace, lacking: string[], roles: string): Problem[] => {
    const message = `The user of ${server} lacks the privileges ${lacking.join(', ')}.`;
    const remedy = `Grant ${roles} on ${namespace.database}.`;
    return lacking.length > 0 ? [problem('error', nameOf(namespace), message, remedy)] : [];
  };
  const toWrite = rights.destination.lacking(mapping.destination, [
    ...(source.kind === 'view' ? [] : onData),
    ...(writes ? onSchema : []),
  ]);
  return [
    ...complain(mapping.sourceServer, mapping.source, rights.source.lacking(mapping.source, ['find']), 'read'),
    ...complain(mapping.destinationServer, mapping.destination, toWrite, writes ? 'readWrite and dbAdmin' : 'read'),
    ...(source.kind === 'timeseries'
      ? [
          ...bucketPrivilegeProblems(mapping.sourceServer, mapping.source, rights.source, ['find']),
          ...bucketPrivilegeProblems(mapping.destinationServer, mapping.destination, rights.destination, onData),
        ]
      : []),
  ];
}

/** No role on one database reaches its buckets. */
function bucketPrivilegeProblems(server: string, series: Namespace, rights: Privileges, actions: string[]): Problem[] {
  const lacking = rights.lacking(bucketsOf(series), actions);
  if (lacking.length === 0) return [];
  const message = `The user of ${server} lacks the privileges ${lacking.join(', ')} on the buckets of this time series.`;
  const role = lacking.join() === 'find' ? 'readAnyDatabase' : 'readWriteAnyDatabase';
  const privilege = JSON.stringify({ resource: { db: series.database, system_buckets: '' }, actions });
  return [problem('error', nameOf(series), message, `Grant ${role}, or a role with the privilege ${privilege}.`)];
}

export function partitionProblems({ context, mapping, plan }: CheckInput, source: Schema): Problem[] {
  const { partitionField, partitioner } = taskAt(context.spec, mapping.task);
  if (partitionField === '_id' || partitioner === 'SINGLE' || source.kind === 'view') return [];
  const reason = whyFieldCannotSplit(partitionField, source, context.servers.get(mapping.sourceServer).capabilities);
  const message = `Its ranges are cut on _id, and not on the partitionField ${partitionField}: ${reason}.`;
  return reason ? [problem('warning', plan.source, message)] : [];
}

function identityProblems({ context, mapping, source, destination, plan }: CheckInput): Problem[] {
  const { servers, scope } = context;
  if (scope.isBookkeeping(mapping.destinationServer, mapping.destination)) {
    return [
      problem(
        'error',
        plan.destination,
        'docferry keeps its own records there.',
        'Choose another destination, or move the "status" block.',
      ),
    ];
  }
  const sharesCollection = source.uuid !== null && source.uuid === destination?.uuid;
  const sameServer = isSameServer(
    servers.get(mapping.sourceServer),
    servers.get(mapping.destinationServer),
    sharesCollection,
  );
  if (
    !sameServer ||
    context.kind === 'guardrail' ||
    scope.mappingsFrom(mapping.sourceServer, mapping.destination).length === 0
  )
    return [];
  const message = `The destination is the source itself: ${mapping.sourceServer} and ${mapping.destinationServer} are the same server, and this is one of the collections to be read.`;
  return [problem('error', plan.destination, message, 'Name another server, or another database or collection on it.')];
}

function kindProblems({ context, mapping, source, destination, plan, flow }: CheckInput, writes: boolean): Problem[] {
  const problems: Problem[] = [];
  const { filter, modifiers } = taskAt(context.spec, mapping.task);
  if (writes && destination && kindsClash(source.kind, destination.kind)) {
    const message = `It is a ${destination.kind} at the destination, but ${plan.source} is a ${source.kind}.`;
    problems.push(problem('error', plan.destination, message, 'Drop it there, or choose another name.'));
  }
  if (writes && plan.details.foreignOptions.includes('timeseries') && destination?.kind === source.kind) {
    problems.push(
      problem(
        'error',
        plan.destination,
        OTHER_BUCKETING,
        'Drop it there, or create it with the same timeField, metaField and granularity.',
      ),
    );
  }
  if (fieldOf(source.options, 'encryptedFields')) {
    problems.push(
      problem(
        'error',
        plan.source,
        'Collections with Queryable Encryption cannot be copied.',
        'Exclude it, which leaves its state collections out too, and move it with a client that has its keys.',
      ),
    );
  }
  if (source.kind === 'timeseries' && (filter || modifiers || plan.details.siblings.length > 0)) {
    const message = 'A time series moves as whole buckets, so it cannot be filtered, modified or merged.';
    problems.push(problem('error', plan.source, message, 'Give it a task and a destination of its own.'));
  }
  for (const label of source.kind === 'timeseries' ? [mapping.sourceServer, mapping.destinationServer] : []) {
    if (!context.servers.get(label).capabilities.hidesBuckets) continue;
    const message = `docferry reads a time series from system.buckets, which ${label} does not have: it runs MongoDB 9.0 or later.`;
    problems.push(problem('error', plan.source, message, 'Exclude it, and move it with mongodump and mongorestore.'));
  }
  if (source.kind === 'timeseries' && flow?.capture) {
    const message =
      'A time series has no change stream. It is brought up to date at cut-over, which takes time by its size.';
    problems.push(problem('warning', plan.source, message));
  }
  return problems;
}

async function filterProblems({ context, mapping, source, plan }: CheckInput): Promise<Problem[]> {
  if (source.kind === 'view' || source.kind === 'timeseries' || !taskAt(context.spec, mapping.task).filter) return [];
  const documents = sourceOf(context, mapping);
  try {
    // The server parses the filter with the hint that every read of it will have.
    await allOf(
      documents.find({ filter: documents.matching({ _id: { $in: [] } }), hint: documents.keyHint(), limit: 1 }),
    );
  } catch (error) {
    const fault = classifyMongoError(error);
    if (fault.passing) throw error;
    return [
      problem(
        'error',
        plan.source,
        `The source refuses the filter: ${fault.message}`,
        'Correct it. $text and $near cannot be used.',
      ),
    ];
  }
  return [];
}

// Validators, views and search indexes are copied as they are, so one that names a modified field would be wrong.

async function outdatedDefinitions({ context, mapping, source, plan }: CheckInput): Promise<Problem[]> {
  const { modifiers } = taskAt(context.spec, mapping.task);
  if (!modifiers || context.kind !== 'migrate') return [];
  const target = schemaTargetOf(context, plan.details);
  const renamed = modifiers.rename.map(({ from }) => from);
  const check = (part: string, noun: string, definition: RawValue | null, changed: string[]): Problem[] => {
    const names = new Set(definition ? namesIn(definition) : []);
    const fields = changed.filter((path) => path.split('.').every((name) => names.has(name)));
    if (fields.length === 0) return [];
    const what = `${noun} names ${listOf(fields)}, which the modifiers change. It would not fit the destination's documents.`;
    const then = 'It is then copied as it is, for you to change at the destination.';
    return [lossProblem(plan.source, lossNamed(target, `outdated:${part}`, what, then))];
  };
  const searchIndexes =
    renamed.length > 0 && movesSearchIndexes(target.task)
      ? await listSearchIndexes(context.servers.get(mapping.sourceServer), mapping.source, source.kind)
      : [];
  // What is deleted or randomised is meant to be so in views and searches too, while a validator would refuse writes.
  const changed = [...renamed, ...hiddenFields(modifiers)];
  return [
    ...check('validator', 'Its validator', fieldOf(source.options, 'validator'), changed),
    ...check('view', 'The view', fieldOf(source.options, 'pipeline'), renamed),
    ...(Array.isArray(searchIndexes) ? searchIndexes : []).flatMap(({ name, definition }) =>
      check(`searchIndex:${name}`, `The search index ${name}`, definition, renamed),
    ),
  ];
}

/** A field's name may occur as a key or in a text, whole or as part of a path. */
function namesIn(value: RawValue): string[] {
  if (value.type === BsonType.string) return textOf(value).replace(/^\$/, '').split('.');
  const elements = isContainer(value) ? elementsOf(value.bytes) : [];
  return elements.flatMap((it) => [...it.name.split('.'), ...namesIn(it.value)]);
}
