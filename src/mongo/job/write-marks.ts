import { latest } from '../connection/position.js';
import { readShardList } from '../history/shard-list.js';
import { writeCounter } from '../history/write-counter.js';
import type { Details, Side, WriteMark } from '../mapping/details.js';
import { evidenceAfterCopy } from '../ownership/existing.js';
import type { CollectionPair } from './collection-pair.js';
import type { OwnershipPair, PairSides } from './pair-roles.js';

const UNMARKED: WriteMark = { position: null, counter: null };

/** Notes where both sides stand, just before they are compared. */
export async function beginVerification(
  pair: OwnershipPair & Pick<CollectionPair, 'eventless' | 'record'>,
): Promise<Details> {
  const { details, job, record } = pair;
  if (details.kind === 'view') return details;
  const copiedAt = job.options.verify || record.repair ? null : details.verifiedAt?.source;
  const [source, destination] = await Promise.all([copiedAt ?? markSource(pair), markOf(pair, 'destination')]);
  // A secondary must not show less than the mark vouches for.
  const notBefore = details.notBefore && latest(details.notBefore, source.position);
  return { ...details, notBefore, verifiedAt: { source, destination }, existing: await evidenceAfterCopy(pair) };
}

/** A streamed source needs no mark: its changes are in the change log. */
export function markSource(pair: PairSides & Pick<CollectionPair, 'eventless' | 'streamed'>): Promise<WriteMark> {
  return pair.streamed ? Promise.resolve(UNMARKED) : markOf(pair, 'source');
}

/** A counter cannot tell a repair's writes from others', so it starts again after them. */
export async function afterOwnWrites(pair: PairSides): Promise<Details['verifiedAt']> {
  const { verifiedAt, destination } = pair.details;
  if (!verifiedAt?.destination?.counter) return verifiedAt;
  const counter = await writeCounter(pair.destination.server, destination);
  return { ...verifiedAt, destination: { ...verifiedAt.destination, counter } };
}

async function markOf(
  pair: PairSides & Pick<CollectionPair, 'eventless' | 'streamed'>,
  side: Side,
): Promise<WriteMark> {
  const { server } = pair[side];
  const counts = !pair.streamed && (pair.eventless || !server.capabilities.clusterTime);
  const [now, counter] = await Promise.all([server.now(), counts ? writeCounter(server, pair.details[side]) : null]);
  const shards = await readShardList(server, pair.details[side].database);
  return { position: now?.position ?? null, counter, ...(shards && { shards }) };
}
