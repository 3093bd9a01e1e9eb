/** When an edited seed list counts as the one that a job began with. */
import type { MigrationSpec } from '../spec/config.js';
import { firstAddressOf } from '../spec/mongo-spec.js';
import type { JobRecord } from './job.js';

/** Enough for every seed list of a set of 14 members, and for the short ones of a larger set. */
const MOST_GUESSES = 2 ** 14;

/** What a server says of its deployment. */
export interface ServerIdentity {
  /** As in `Deployments`. */
  facts: Record<string, string>;
  /** The replica set's members, by their own names. */
  members: string[];
  /** It was reached by such a name. Through a tunnel, `localhost:27017` is not what it is here. */
  byName: boolean;
}

/** `other` is known to be another deployment, or has no identity at all. */
export type DeploymentMatch = 'same' | 'unproven' | 'other';

/** Whether a server is the deployment that had these facts behind the seed list `first`. */
export function matchDeployment(
  recorded: Record<string, string>,
  first: string,
  identity: ServerIdentity,
): DeploymentMatch {
  const { facts, members, byName } = identity;
  const compared = Object.keys(recorded).filter((name) => facts[name] !== undefined);
  if (Object.keys(facts).length === 0 || compared.some((name) => facts[name] !== recorded[name])) return 'other';
  if (compared.some((name) => name.endsWith(' id'))) return 'same';
  // A set's name proves nothing, but the earlier seed list would lead to this set as well.
  return byName && first.split(',').every((host) => members.includes(host)) ? 'same' : 'unproven';
}

/** Every seed list that could be made of these members, for a record that holds only the hash of one. */
export function possibleSeedLists(members: string[]): string[] {
  const hosts = [...new Set(members)].sort();
  const lists: string[][] = [[]];
  for (const list of lists) {
    if (lists.length > MOST_GUESSES) break;
    lists.push(...hosts.filter((host) => host > (list.at(-1) ?? '')).map((host) => [...list, host]));
  }
  return [...new Set([hosts, ...lists].map((list) => list.join(',')))].filter(Boolean);
}

/** The job's seed lists with those of a config that serves it; null if it has them all. */
export function widenedSeedLists(
  { seedLists = {} }: Pick<JobRecord, 'seedLists'>,
  spec: MigrationSpec,
): JobRecord['seedLists'] | null {
  if (spec.engine !== 'mongo') return null;
  const added = Object.entries(spec.servers).flatMap(([label, server]) => {
    const known = seedListsOf({ seedLists }, label);
    const all = [...new Set([...known, firstAddressOf(server), server.address])];
    return all.length > known.length ? [[label, all] as const] : [];
  });
  return added.length > 0 ? { ...seedLists, ...Object.fromEntries(added) } : null;
}

/** A label may be any text, `constructor` too. */
export function seedListsOf({ seedLists = {} }: Pick<JobRecord, 'seedLists'>, label: string): string[] {
  return Object.hasOwn(seedLists, label) ? (seedLists[label] ?? []) : [];
}
