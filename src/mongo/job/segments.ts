import { chunked } from '../../batching/chunks.js';
import type { RawValue } from '../../bson/elements.js';
import { packKeys } from '../../bson/keys.js';
import type { Permit } from '../../job/permit.js';
import type { ChangeLog, SegmentKind } from '../../store/change-log.js';
import type { Position } from '../connection/position.js';
import type { NamespaceMapping } from '../mapping/scope.js';
import type { CollectionPair } from './collection-pair.js';

const SEGMENT_KEYS = 10_000;
/** Keeps a segment well within what every store takes as one record. */
const SEGMENT_BYTES = 400_000;

type NewSegment = Parameters<ChangeLog['append']>[0][number];

/** No keys give one segment, which is how a whole collection is marked. */
export function segmentsOf(
  mapping: NamespaceMapping,
  kind: SegmentKind,
  keys: RawValue[],
  {
    at = Date.now(),
    position = null,
    permit,
  }: { at?: number; position?: Position | null; permit?: Permit | null } = {},
): NewSegment[] {
  const parts = chunked(keys, SEGMENT_KEYS, { weight: SEGMENT_BYTES, of: ({ bytes }) => bytes.length + 1 });
  return (parts.length > 0 ? parts : [[]]).map((some) => ({
    collectionId: mapping.id,
    at,
    kind,
    count: some.length,
    segment: { server: mapping.sourceServer, ...mapping.source, keys: packKeys(some), position, permit },
  }));
}

/** Hands keys to the applier, which alone writes to a streamed collection once it is copied. */
export async function queueSuspects(
  pair: Pick<CollectionPair, 'changeLog' | 'details' | 'permit'>,
  keys: RawValue[],
): Promise<void> {
  if (keys.length > 0) await pair.changeLog.append(segmentsOf(pair.details, 'suspects', keys, { permit: pair.permit }));
}

export async function queueRewrites(
  pair: Pick<CollectionPair, 'changeLog' | 'details'>,
  keys: RawValue[],
): Promise<void> {
  if (keys.length > 0) await pair.changeLog.append(segmentsOf(pair.details, 'rewrites', keys));
}
