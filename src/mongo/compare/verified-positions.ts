import { latest } from '../connection/position.js';
import { writeCounter } from '../history/last-writes.js';
import { readShardList } from '../history/shard-list.js';
import type { CollectionPair } from '../job/collection-pair.js';
import type { OwnershipPair, PairSides } from '../job/pair-roles.js';
import type { Details, Side, VerifiedPosition } from '../mapping/details.js';
import { evidenceAfterCopy } from '../ownership/existing.js';

const NO_POSITION: VerifiedPosition = { position: null, counter: null };

/** Notes where both sides are, just before they are compared. */
export async function beginVerification(
  pair: OwnershipPair & Pick<CollectionPair, 'eventless' | 'record'>,
): Promise<Details> {
  const { details, job, record } = pair;
  if (details.kind === 'view') return details;
  const copiedAt = job.options.verify || record.repair ? null : details.verifiedAt?.source;
  const [source, destination] = await Promise.all([
    copiedAt ?? noteSourcePosition(pair),
    positionOf(pair, 'destination'),
  ]);
  // A secondary must not show less than this position.
  const notBefore = details.notBefore && latest(details.notBefore, source.position);
  return { ...details, notBefore, verifiedAt: { source, destination }, existing: await evidenceAfterCopy(pair) };
}

/** A streamed source needs no position: its changes are in the change log. */
export function noteSourcePosition(
  pair: PairSides & Pick<CollectionPair, 'eventless' | 'streamed'>,
): Promise<VerifiedPosition> {
  return pair.streamed ? Promise.resolve(NO_POSITION) : positionOf(pair, 'source');
}

/** A counter cannot tell a repair's writes from others', so it starts again after them. */
export async function afterOwnWrites(pair: PairSides): Promise<Details['verifiedAt']> {
  const { verifiedAt, destination } = pair.details;
  if (!verifiedAt?.destination?.counter) return verifiedAt;
  const counter = await writeCounter(pair.destination.server, destination);
  return { ...verifiedAt, destination: { ...verifiedAt.destination, counter } };
}

async function positionOf(
  pair: PairSides & Pick<CollectionPair, 'eventless' | 'streamed'>,
  side: Side,
): Promise<VerifiedPosition> {
  const { server } = pair[side];
  const counts = !pair.streamed && (pair.eventless || !server.capabilities.clusterTime);
  const [now, counter] = await Promise.all([server.now(), counts ? writeCounter(server, pair.details[side]) : null]);
  const shards = await readShardList(server, pair.details[side].database);
  return { position: now?.position ?? null, counter, ...(shards && { shards }) };
}
