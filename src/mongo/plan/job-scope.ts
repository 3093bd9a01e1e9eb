// A config's servers, and all that it leaves out or changes, in the words of its keys.
import { rawDocument } from '../../bson/build.js';
import { type JobScope, rulesOf, type ScopeRule } from '../../job/scope.js';
import { scrub } from '../../messages/redaction.js';
import type { Secrets } from '../../spec/config.js';
import type { Endpoint, Modifiers } from '../../spec/mongo-spec.js';
import type { JobSpec, Task } from '../mapping/tasks.js';
import { filterText, patternText } from './setting-text.js';

export function jobScopeOf(spec: JobSpec, secrets: Secrets): JobScope {
  const serversOf = (role: 'source' | 'destination'): JobScope['servers'] =>
    [...new Set(spec.tasks.map((task) => task[role].server))].map((label) => ({
      role,
      label,
      address: spec.servers[label]?.address ?? '',
    }));
  const sources = serversOf('source');
  const subjectOf = (task: Task, index: number): string => {
    const names = namesOf(task.source) + (sources.length > 1 ? ` on ${task.source.server}` : '');
    return spec.tasks.length > 1 ? `${names} (tasks[${index}])` : names;
  };
  const tolerated = spec.tolerate.map((kind) => `a ${kind} difference counts as equal`);
  return {
    servers: [...sources, ...serversOf('destination')],
    rules: [
      ...spec.tasks.flatMap((task, index) => taskRules(task, subjectOf(task, index), secrets)),
      ...rulesOf('tolerance', 'all collections', tolerated),
    ],
  };
}

function namesOf({ databases, collections }: Endpoint): string {
  if (databases.length === 0) return 'all databases';
  const list = (names: string[]): string => (names.length > 1 ? `{${names.join(', ')}}` : (names[0] ?? '*'));
  return `${list(databases)}.${list(collections)}`;
}

function taskRules(task: Task, subject: string, secrets: Secrets): ScopeRule[] {
  const { filter, destinationFilter, modifiers, indexCreation, conflictPolicy } = task;
  // A `${VARIABLE}` can put anything into a filter.
  const shown = (query: string): string => scrub(filterText(rawDocument(Buffer.from(query, 'base64'))), secrets);
  return [
    ...rulesOf('filter', subject, [
      filter && shown(filter),
      destinationFilter ? `${shown(destinationFilter)}; the old source's other documents are left alone` : null,
    ]),
    ...rulesOf('exclusion', subject, [
      ...task.excludedDatabases.map((pattern) => `excludedDatabases ${patternText(pattern)}`),
      ...task.excludedCollections.map((pattern) => `excludedCollections ${patternText(pattern)}`),
      indexCreation !== 'ALL_INDEXES' && `indexCreation ${indexCreation}, so not every index is built`,
    ]),
    ...rulesOf('modifier', subject, [
      ...(modifiers ? modifierTexts(modifiers) : []),
      conflictPolicy === 'RANDOM_ID' && 'a document whose _id is taken gets a new one (RANDOM_ID)',
    ]),
    ...rulesOf('accepted-loss', subject, [
      ...task.acceptLoss,
      conflictPolicy === 'IGNORE' && 'a document whose _id is taken is passed over (IGNORE)',
    ]),
  ];
}

/** In the order in which they run. */
function modifierTexts(modifiers: Modifiers): (string | false)[] {
  const step = (key: string, fields: string[]): string | false => fields.length > 0 && `${key} ${fields.join(', ')}`;
  return [
    ...modifiers.rename.map(({ from, to }) => `renameColumns ${from} → ${to}`),
    ...modifiers.copy.map(({ from, to }) => `copyColumns ${from} → ${to.join(', ')}`),
    step('deleteColumns', modifiers.delete),
    ...modifiers.concat.map(
      ({ fields, to, separator }) =>
        `concatColumns ${fields.join(', ')} → ${to}, joined by ${JSON.stringify(separator)}`,
    ),
    ...modifiers.timestamp.map(
      ({ from, to, format, timeZone }) => `timestampColumns ${from} → ${to}, as ${format} in ${timeZone}`,
    ),
    step('integerRandomizeColumns', modifiers.randomInteger),
    step('stringRandomizeColumns', modifiers.randomString),
    step('uuidRandomizeColumns', modifiers.randomUuid),
  ];
}
