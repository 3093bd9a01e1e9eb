import { createHash } from 'node:crypto';
import { documentOf, elementBytes } from '../../bson/build.js';
import { BsonType, elementsOf, RawValue } from '../../bson/elements.js';
import { identityOf, keyOf, packKey, showKey, unpackKey } from '../../bson/keys.js';
import type { Finding, FindingKind } from '../../job/findings.js';
import { ModifierRejection } from '../modifiers/index.js';
import type { CollectionReader } from '../read/collection-reader.js';
import type { CollectionPair } from './collection-pair.js';

export const OLD_ID_FIELD = '__old__id__';

/** A source document in the form that it should have at the destination. */
export interface MappedDocument {
  sourceKey: RawValue;
  key: RawValue;
  document: Buffer;
}

export function findingAbout(kind: FindingKind, key: RawValue, fields: Partial<Finding> = {}): Finding {
  return { kind, key: showKey(key), rawKey: packKey(key), ...fields };
}

export function keysOf(findings: Finding[]): RawValue[] {
  return findings.map(({ rawKey }) => unpackKey(rawKey));
}

/** Runs the modifiers. A document that one of them cannot handle is rejected alone, as are the `duplicates`. */
export function mapDocuments(
  transform: CollectionPair['transform'],
  documents: Buffer[],
  duplicates: Finding[] = [],
): { mappedDocuments: MappedDocument[]; rejected: Finding[] } {
  const mappedDocuments: MappedDocument[] = [];
  const rejected = [...duplicates];
  const barred = new Set(keysOf(duplicates).map(identityOf));
  for (const original of documents) {
    const sourceKey = keyOf(original);
    if (barred.size > 0 && barred.has(identityOf(sourceKey))) continue;
    try {
      const document = transform ? transform(original) : original;
      mappedDocuments.push({ sourceKey, key: transform ? keyOf(document) : sourceKey, document });
    } catch (error) {
      if (!(error instanceof ModifierRejection)) throw error;
      rejected.push(findingAbout('rejected', sourceKey, { reason: error.message }));
    }
  }
  return { mappedDocuments, rejected };
}

/** The ObjectId that RANDOM_ID gives a conflicting document. It is derived, so that every later step finds it again. */
export function relocatedKey(migrationName: string, collectionId: string, sourceKey: RawValue): RawValue {
  const hash = createHash('sha256').update(`${migrationName}\0${collectionId}\0${identityOf(sourceKey)}`);
  return new RawValue(BsonType.objectId, hash.digest().subarray(0, 12));
}

export function relocated(
  pair: Pick<CollectionPair, 'id' | 'job'>,
  { sourceKey, key: oldKey, document }: MappedDocument,
): MappedDocument {
  const key = relocatedKey(pair.job.name, pair.id, sourceKey);
  const others = elementsOf(document).filter(({ name }) => name !== '_id' && name !== OLD_ID_FIELD);
  const elements = [elementBytes('_id', key), ...others.map(({ bytes }) => bytes), elementBytes(OLD_ID_FIELD, oldKey)];
  return { sourceKey, key, document: documentOf(elements) };
}

export function mayRelocate({ task, details }: Pick<CollectionPair, 'details' | 'task'>): boolean {
  return task.conflictPolicy === 'RANDOM_ID' && details.ownership === 'shared';
}

const REASON = 'several shards of the source hold a document with this _id: delete all but one, or give them new keys';

/**
 * A cluster keeps `_id` unique only within each shard. docferry knows a document by its `_id` alone, so it rejects
 * those that share one. One instance serves one read.
 */
export class DuplicateKeys {
  private readonly isPossible: boolean;
  private seen = new Set<string>();

  /** `inKeyOrder` needs to remember only the last key. `after` is the one that a resumed scan has dealt with. */
  constructor(
    source: CollectionReader,
    private readonly read: { inKeyOrder: boolean; after?: RawValue | null },
  ) {
    this.isPossible = source.server.capabilities.topology === 'sharded cluster';
    if (read.after) this.seen.add(identityOf(read.after));
  }

  /** A finding for each key that is repeated within the page, or that an earlier page had. */
  among(page: { documents(): Buffer[] }): Finding[] {
    if (!this.isPossible) return [];
    const repeated = new Map<string, RawValue>();
    let last = '';
    for (const key of page.documents().map(keyOf)) {
      last = identityOf(key);
      if (this.seen.has(last)) repeated.set(last, key);
      else this.seen.add(last);
    }
    if (this.read.inKeyOrder) this.seen = new Set([last]);
    return [...repeated.values()].map((key) => findingAbout('rejected', key, { reason: REASON }));
  }
}
