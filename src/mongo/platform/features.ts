/** A collection's options, grouped into what a destination may hold or lack as a whole. */
import { EXPIRY, type Settings } from '../catalog/settings.js';

export interface Feature {
  /** The last part of its name in `acceptLoss`. */
  name: string;
  /** Completes "The destination does not support …". */
  noun: string;
  /** The options that make it up. */
  options: string[];
  /** What docferry does once the loss is accepted, as a sentence. */
  then: string;
  /** Without it, the collection cannot move at all. */
  leftOut?: true;
}

const FEATURES: Feature[] = [
  {
    name: 'view',
    noun: 'a view',
    options: ['viewOn', 'pipeline'],
    then: 'It is left out.',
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
  },
  {
    name: 'collation',
    noun: 'a collation',
    options: ['collation'],
    then: 'The collection is created without it, and compares strings by their bytes.',
  },
];

export function featuresOf(options: Iterable<string>): Feature[] {
  const present = [...options];
  const known = FEATURES.filter((it) => it.options.some((option) => option !== EXPIRY && present.includes(option)));
  const others = present
    .filter((option) => !known.some((it) => it.options.includes(option)))
    .map((name) => ({ name, noun: `the option ${name}`, options: [name], then: 'It is created without that.' }));
  return [...known, ...others];
}

export function withoutFeatures(options: Settings, features: Feature[]): Settings {
  return new Map([...options].filter(([name]) => !features.some((it) => it.options.includes(name))));
}
