/**
 * A config whose seed list was edited is given the fingerprint that its migration began with, once the servers are
 * proven to be the same. Every later check, in this process and its workers, then sees no change.
 */
import type { JobRecord } from '../job/job.js';
import type { JobRecords } from '../job/rules.js';
import { matchDeployment, possibleSeedLists, seedListsOf } from '../job/seed-lists.js';
import { DocferryError } from '../messages/errors.js';
import { changedSettings, type Fingerprint, type LoadedConfig } from '../spec/config.js';
import type { MongoSpec } from '../spec/mongo-spec.js';
import { RECORDED_KINDS } from './job-names.js';
import type { Operation } from './operation.js';

/** The settings whose hashes cover an address. */
const ADDRESSED = /^servers\..*\.url$|^status$|\.intermediate$/s;

type MongoConfig = LoadedConfig & { spec: MongoSpec };
type Begun = Pick<JobRecord, 'fingerprint' | 'deployments' | 'seedLists'>;

export function differsInAddress(begun: Fingerprint, { spec, fingerprint }: LoadedConfig): boolean {
  return spec.engine === 'mongo' && changedSettings(begun, fingerprint).some((setting) => ADDRESSED.test(setting));
}

/** Reads the store, unless the fingerprint of a running workflow shows that no address has changed. */
export async function withOriginalAddresses(
  operation: Operation,
  config: LoadedConfig,
  running: Fingerprint | null,
): Promise<LoadedConfig> {
  if (config.spec.engine !== 'mongo' || (running && !differsInAddress(running, config))) return config;
  const records = await operation
    .openRecords(config, 'migrate')
    .then((jobStore) => operation.until(jobStore.jobsOf(config.spec.name)))
    // The command meets the same obstacle, and knows what to do about it.
    .catch((error: unknown) => (isInterruption(error) ? Promise.reject(error as Error) : null));
  return records ? asRecorded(operation, config, records, running) : config;
}

/** A workflow that no worker has served yet has a fingerprint, `running`, but no record. */
export async function asRecorded(
  operation: Operation,
  config: LoadedConfig,
  records: JobRecords,
  running: Fingerprint | null,
): Promise<LoadedConfig> {
  const record = RECORDED_KINDS.map((kind) => records[kind]).find((it) => it && it.state !== 'failed');
  const begun = record ?? (running && { fingerprint: running });
  const { spec } = config;
  if (!begun || spec.engine !== 'mongo' || !differsInAddress(begun.fingerprint, config)) return config;
  const { isAddressIn, withFirstAddress } = await import('../config/mongo/fingerprint.js');
  // The tasks' servers come first: whether the records are in their default place depends on the destination.
  const inTasks = spec.tasks.flatMap(({ source, destination }) => [source.server, destination.server]);
  let known: MongoConfig = { ...config, spec };
  for (const label of new Set([...inTasks, ...Object.keys(spec.servers)])) {
    const server = spec.servers[label];
    const isFirst = (address: string): boolean => isAddressIn(begun.fingerprint, known.spec, label, address);
    if (server?.type !== 'MONGODB' || isFirst(server.address)) continue;
    const first = await provenFirstAddress(operation, known, label, begun, isFirst);
    if (first !== null) known = withFirstAddress(known, label, first);
  }
  return known;
}

async function provenFirstAddress(
  operation: Operation,
  config: MongoConfig,
  label: string,
  begun: Begun,
  isFirst: (address: string) => boolean,
): Promise<string | null> {
  const lists = seedListsOf(begun, label);
  const recorded = lists.find(isFirst);
  // Proven before, so the old source may be switched off by now. What is behind it is checked as for any address.
  if (recorded && lists.includes(config.spec.servers[label]?.address ?? '')) return recorded;
  if (!recorded && lists.length > 0) return null;

  const unknown = `The hosts of ${label} have changed, and it is not known whether they are the same deployment`;
  const { isCopy, probeIdentity } = await import('../mongo/probe-identity.js');
  const identity = await operation.until(probeIdentity(config, label)).catch(async (error: unknown) => {
    if (isInterruption(error)) throw error;
    operation.warn(`${unknown}. ${(await operation.explain(error)).message}`);
  });
  if (!identity) return null;
  const first = recorded ?? possibleSeedLists(identity.members).find(isFirst);
  const match = matchDeployment(begun.deployments?.[label] ?? {}, first ?? '', identity);
  if (match === 'other') return null;
  if (match === 'same' && first) {
    return (await operation.until(isCopy(config, label, lists.at(-1) ?? first, identity))) ? null : first;
  }
  operation.warn(
    `${unknown}. If they are, run the migration once with the earlier hosts and the role clusterMonitor, which puts its id on record.`,
  );
  return null;
}

function isInterruption(error: unknown): boolean {
  return error instanceof DocferryError && error.kind === 'interrupted';
}
