/** What a destination cannot hold of a source's schema. Each loss has a name, by which the config can accept it. */
import { fieldOf } from '../../bson/elements.js';
import { identityOf } from '../../bson/keys.js';
import type { TaskSpec } from '../../model/mongo-spec.js';
import type { Dialect } from '../connection/dialect.js';
import type { EngineContext } from '../context.js';
import { taskAt } from '../context.js';
import { nameOf } from '../namespace.js';
import type { Details } from '../route.js';
import { indexName } from '../schema/catalog.js';
import type { Settings } from '../schema/settings.js';
import { EXPIRY, isOn } from '../schema/settings.js';
import type { Pair } from '../scope.js';
import { misfitOf } from './index-rules.js';

export interface Loss {
  /** For `acceptLoss`. */
  name: string;
  accepted: boolean;
  /** Two sentences: what cannot be held, and what docferry does once that is accepted. */
  what: string;
  then: string;
}

/** One collection's way, as far as it decides what fits. */
export interface Fitting {
  task: TaskSpec;
  rules: Dialect['schemaRules'];
  details: Pair & Partial<Pick<Details, 'layout' | 'foreignIndexes'>>;
}

interface Feature {
  name: string;
  noun: string;
  options: string[];
  then: string;
  onVcore?: true;
  leftOut?: true;
}

const FEATURES: Feature[] = [
  {
    name: 'view',
    noun: 'a view',
    options: ['viewOn', 'pipeline'],
    then: 'It is left out.',
    onVcore: true,
    leftOut: true,
  },
  {
    name: 'timeseries',
    noun: 'a time series',
    options: ['timeseries', EXPIRY],
    then: 'It is left out, with all its measurements. To keep them, copy them into an ordinary collection with $out.',
    leftOut: true,
  },
  {
    name: 'capped',
    noun: 'a capped collection',
    options: ['capped', 'size', 'max'],
    then: 'It becomes an ordinary collection, without a limit or an order of insertion.',
  },
  {
    name: 'clustered',
    noun: 'a clustered collection',
    options: ['clusteredIndex', EXPIRY],
    then: 'It becomes an ordinary collection, whose documents do not expire.',
  },
  {
    name: 'validator',
    noun: 'a validator',
    options: ['validator', 'validationLevel', 'validationAction'],
    then: 'The collection is created without it.',
    onVcore: true,
  },
  {
    name: 'collation',
    noun: 'a collation',
    options: ['collation'],
    then: 'The collection is created without it, and compares strings by their bytes.',
  },
];

export function fittingOf({ context, details }: { context: EngineContext; details: Fitting['details'] }): Fitting {
  const rules = context.servers.get(details.destinationServer).dialect.schemaRules;
  return { task: taskAt(context, details.task), rules, details };
}

/** The options without those whose loss is accepted. */
export function fittedOptions(fitting: Fitting, options: Settings): Settings {
  const lost = optionLosses(fitting, options).flatMap((loss) => (loss.accepted ? loss.options : []));
  return new Map([...options].filter(([name]) => !lost.includes(name)));
}

export function optionLosses(fitting: Fitting, present: Settings): (Loss & Pick<Feature, 'options' | 'leftOut'>)[] {
  if (fitting.rules === 'all') return [];
  const known = FEATURES.filter(({ options }) => options.some((option) => option !== EXPIRY && present.has(option)));
  const others = [...present.keys()]
    .filter((option) => !known.some(({ options }) => options.includes(option)))
    .map((name): Feature => ({
      name,
      noun: `the option ${name}`,
      options: [name],
      then: 'It is created without that.',
    }));
  return [...known, ...others]
    .filter(({ onVcore }) => !(onVcore && fitting.rules === 'vcore'))
    .map(({ name, noun, then, options, leftOut }) => ({
      ...lossNamed(fitting, name, `The destination does not support ${noun}.`, then),
      options,
      leftOut,
    }));
}

/** The indexes that the destination should have in the end: each accepted loss in its nearest form, or not at all. */
export function fitIndexes(fitting: Fitting, wanted: Buffer[]): { indexes: Buffer[]; losses: Loss[] } {
  const { rules, details } = fitting;
  const { layout, foreignIndexes = [] } = details;
  if (rules === 'all' || !layout) return { indexes: wanted, losses: [] };
  const indexes: Buffer[] = [];
  const misfits = wanted.flatMap((index) => {
    const uniques = indexes.filter((it) => isOn(fieldOf(it, 'unique'))).length;
    // An account with more capabilities can be given the index beforehand.
    const misfit = foreignIndexes.includes(indexName(index)) ? null : misfitOf(index, rules, layout, uniques);
    if (!misfit) indexes.push(index);
    return misfit ? [{ index, ...misfit }] : [];
  });
  const losses = misfits.map(({ index, reasons, nearest, dropped }) => {
    const twin = nearest && indexes.find((other) => patternOf(other) === patternOf(nearest));
    const built = twin ? null : nearest;
    const without = `It is built without ${dropped.join(', ')}${dropped.includes(EXPIRY) ? ', so documents no longer expire' : ''}.`;
    const then = built ? without : twin ? `It is not built; ${indexName(twin)} has the same key.` : 'It is not built.';
    const what = `The destination cannot hold the index ${indexName(index)}: ${reasons.join('; ')}.`;
    const loss = lossNamed(fitting, `index:${indexName(index)}`, what, then);
    const kept = loss.accepted ? built : index;
    if (kept) indexes.push(kept);
    return loss;
  });
  return { indexes, losses };
}

function patternOf(index: Buffer): string | null {
  const key = fieldOf(index, 'key');
  return key && identityOf(key);
}

function lossNamed({ task, details }: Fitting, part: string, what: string, then: string): Loss {
  const name = `${nameOf(details.source)}:${part}`;
  return { name, what, then, accepted: task.acceptLoss.some((pattern) => fits(name, pattern)) };
}

/** `*` stands for any text. */
function fits(name: string, pattern: string): boolean {
  const [head = '', ...rest] = pattern.split('*');
  const tail = rest.pop();
  if (tail === undefined) return name === pattern;
  let at = name.startsWith(head) ? head.length : Infinity;
  for (const part of rest) at = name.includes(part, at) ? name.indexOf(part, at) + part.length : Infinity;
  return name.endsWith(tail) && at <= name.length - tail.length;
}
