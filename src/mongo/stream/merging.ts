/** A second source of one destination may appear while streaming. */
import { identityOf, keyOf, packKey } from '../../bson/keys.js';
import { isStreamed, type JobRecord } from '../../job/job.js';
import type { Flow } from '../../spec/common-spec.js';
import { ChangeLog } from '../../store/change-log.js';
import { pagesOf } from '../connection/cursor.js';
import type { CollectionPair } from '../job/collection-pair.js';
import type { EngineContext, JobTopology } from '../job/context.js';
import type { OwnershipPair } from '../job/pair-roles.js';
import { segmentsOf } from '../job/segments.js';
import type { Details } from '../mapping/details.js';
import type { NamespaceMapping } from '../mapping/scope.js';
import { siblingsOf } from '../plan/discover.js';
import { ALL_KEYS } from '../read/key-span.js';
import type { WriteGuard } from '../write/write-guard.js';

const KEYS_PER_PAGE = 2000;

/** Claims the documents of a collection that has had its destination to itself. Returns what its record must learn. */
export async function shareDestination(
  context: JobTopology,
  flows: Flow[],
  pair: OwnershipPair & Pick<CollectionPair, 'findings'>,
  guard: WriteGuard,
): Promise<Partial<Details> | null> {
  const { details } = pair;
  const siblings = await siblingsOf(context, details, flows);
  const added = siblings.filter(({ id }) => !details.siblings.some((known) => known.id === id));
  if (added.length === 0) return null;
  const unclaimed =
    details.ownership === 'shared' ? [] : pagesOf(pair.destination.scan(ALL_KEYS, { keysOnly: true }), KEYS_PER_PAGE);
  for await (const page of unclaimed) {
    await guard.check();
    const keys = page.documents().map(keyOf);
    const extra = new Set((await pair.findings.among(keys.map(packKey), ['extra'])).map(({ rawKey }) => rawKey));
    await pair.claims.stake(keys.filter((key) => !extra.has(packKey(key))).map(identityOf), pair.id);
  }
  return { ownership: 'shared', siblings: [...details.siblings, ...added] };
}

/** Asks the other sources of the mapping's destination to share it, since only its own applier changes each. */
export async function siblingsHaveMadeRoom(
  { scope, jobStore }: Pick<EngineContext, 'jobStore' | 'scope'>,
  job: JobRecord,
  mapping: NamespaceMapping,
): Promise<boolean> {
  const log = new ChangeLog(jobStore);
  const others = scope.mappingsInto(mapping).filter(({ id }) => id !== mapping.id);
  const unaware = (await Promise.all(others.map(({ id }) => jobStore.collection(id))))
    .flatMap((record) => (record && record.state !== 'dropped' && isStreamed(job, record) ? record.details : []))
    .filter(({ siblings }) => !siblings.some(({ id }) => id === mapping.id));
  for (const other of unaware) {
    if (!(await log.has(other.id, 'schema'))) await log.append(segmentsOf(other, 'schema', []));
  }
  return unaware.length === 0;
}
