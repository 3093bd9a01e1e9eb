/** What one config says, and what its destination holds before the first command. */
import type { Random } from '../random.js';

interface Modifier {
  renameColumns?: { phone: 'contact' };
  stringRandomizeColumns?: [string];
  deleteColumns?: [string];
}

const MASK: Modifier = { stringRandomizeColumns: ['email'], deleteColumns: ['ssn'] };
const RENAME: Modifier = { renameColumns: { phone: 'contact' } };

/** Where two have the same steps, it is the source's documents that differ. */
export const MODIFIERS = {
  mask: MASK,
  'misspelt mask': { ...MASK, stringRandomizeColumns: ['emial'] },
  'misspelt deletion': { ...MASK, deleteColumns: ['SSN'] },
  'mask in another case': MASK,
  rename: RENAME,
  'rename onto a field': RENAME,
} satisfies Record<string, Modifier>;

/** What each of the unsafe ones would leak or lose, by the names that `acceptLoss` takes. */
const LOSSES: Partial<Record<keyof typeof MODIFIERS, string[]>> = {
  'misspelt mask': ['*:absent:emial'],
  'misspelt deletion': ['*:absent:SSN', '*:unmasked:SSN'],
  'mask in another case': ['*.orders:unmasked:email'],
  'rename onto a field': ['*:overwrite:contact'],
};

export interface Situation {
  mode: 'offline' | 'online' | 'stream only';
  unit: 'DATABASE' | 'SERVER';
  /** In the collections that the source has too. */
  holds?: 'an earlier copy' | "others' documents";
  /** Another team has a collection in the destination's database, and a database beside it. */
  neighbours?: boolean;
  existingDocuments?: 'earlier-copy' | 'others';
  filter?: boolean;
  modifier?: keyof typeof MODIFIERS;
  acceptsLoss?: boolean;
}

export const PLAIN: Situation = { mode: 'offline', unit: 'DATABASE' };

export const stepsOf = ({ modifier }: Situation): Modifier => (modifier ? MODIFIERS[modifier] : {});
export const masks = (situation: Situation) => Boolean(stepsOf(situation).deleteColumns);

/** A time series can be neither filtered nor modified, so such a task excludes it. */
export const excludedBy = ({ filter, modifier }: Situation) => (filter || modifier ? ['readings'] : []);

/** Whether the modifier would leak or lose a value that the config does not give up. */
export function isUnsafe({ modifier, acceptsLoss }: Situation): boolean {
  return modifier !== undefined && modifier in LOSSES && !acceptsLoss;
}

export function drawSituation(random: Random): Situation {
  const chance = (percent: number) => random.below(100) < percent;
  const situation: Situation = { mode: chance(55) ? 'online' : 'offline', unit: chance(25) ? 'SERVER' : 'DATABASE' };
  if (chance(45)) situation.holds = chance(55) ? 'an earlier copy' : "others' documents";
  if (situation.holds === 'an earlier copy' && chance(25)) situation.mode = 'stream only';
  if (chance(situation.holds ? 45 : 10)) {
    const saysCopy = chance(situation.holds === "others' documents" ? 20 : 75);
    situation.existingDocuments = saysCopy ? 'earlier-copy' : 'others';
  }
  if (chance(situation.unit === 'SERVER' ? 80 : 30)) situation.neighbours = true;
  if (chance(25)) situation.filter = true;
  if (chance(40)) situation.modifier = random.pick(Object.keys(MODIFIERS) as (keyof typeof MODIFIERS)[]);
  if (isUnsafe(situation) && chance(20)) situation.acceptsLoss = true;
  return situation;
}

export function describeSituation(situation: Partial<Situation>): string {
  return Object.entries(situation)
    .map(([key, value]) => (value === true ? key : `${key} ${value}`))
    .join(', ');
}

/** `rival` begins the names of the other config's databases, which are on the same servers. */
export function settingsOf(situation: Situation, database: string, rival: string, urls: [string, string]): object {
  const { mode, unit, existingDocuments, filter, modifier, acceptsLoss } = situation;
  const excludedCollections = excludedBy(situation);
  const task = {
    migrationUnit: unit,
    source: { serverName: 'old', ...(unit === 'DATABASE' && { databases: [database] }) },
    destination: { serverName: 'new' },
    ...(unit === 'SERVER' && { excludedDatabases: [`${rival}.*`] }),
    ...(excludedCollections.length > 0 && { excludedCollections }),
    ...(existingDocuments && { existingDocuments }),
    ...(filter && { filter: { tier: { $ne: 0 } } }),
    ...(modifier && { modifier: stepsOf(situation) }),
    ...(acceptsLoss && { acceptLoss: LOSSES[modifier!] }),
  };
  return {
    ...(mode === 'online' && { mode }),
    ...(mode === 'stream only' && { startStreamToIntermediate: true, startStreamToDestination: true }),
    quietSeconds: 1,
    servers: { old: { url: urls[0] }, new: { url: urls[1] } },
    tasks: [task],
  };
}
