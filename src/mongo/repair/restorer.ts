import { chunked } from '../../batching/chunks.js';
import type { RawValue } from '../../bson/elements.js';
import { identityOf, keyOf, unpackKey } from '../../bson/keys.js';
import type { Work } from '../../engine/work.js';
import type { Reason } from '../../job/permit.js';
import { digestOf } from '../../store/digest.js';
import type { SavedDocument, UndoLog } from '../../store/undo-log.js';
import { hasDifferences } from '../compare/whole-collection.js';
import { Code, rejectionReason } from '../connection/errors.js';
import type { WriteFailure } from '../connection/server.js';
import type { CollectionPair } from '../job/collection-pair.js';
import type { ComparedPair, PairSides } from '../job/pair-roles.js';
import type { Gate } from '../write/gate.js';

const UNDO: Reason = { reason: 'undo' };
const BATCH = { documents: 1000, pieces: 32 };

interface CappedHeadroom {
  documents: number;
  bytes: number;
}

/** A capped collection may push out copies of the source's documents, and nothing that exists only here. */
export async function headroomIn(
  pair: ComparedPair & Pick<CollectionPair, 'dedicated' | 'ordered'>,
  work: Work,
): Promise<CappedHeadroom> {
  const unlimited = { documents: Infinity, bytes: Infinity };
  if (!pair.ordered) return unlimited;
  const holdsOthers =
    !pair.dedicated || (await hasDifferences(pair, work, 'extra')) || (await hasDifferences(pair, work, 'different'));
  if (!holdsOthers) return unlimited;
  const { database, collection } = pair.details.destination;
  type Stats = { count: number; size: number; max?: number; maxSize: number };
  const {
    count,
    size,
    max = 0,
    maxSize,
  } = await pair.destination.server.command<Stats>(database, { collStats: collection });
  return {
    documents: Math.max(0, (Number(max) > 0 ? Number(max) : Infinity) - count),
    bytes: Math.max(0, Number(maxSize) - size),
  };
}

export class Restorer {
  private restored = 0;

  constructor(
    private readonly pair: PairSides & Pick<CollectionPair, 'id' | 'claims'>,
    private readonly gate: Gate,
    private readonly saves: { log: UndoLog; undoId: string },
    private readonly room: CappedHeadroom,
    private readonly spare: (key: RawValue, reason: string) => void,
  ) {}

  async restore(batches: AsyncGenerator<SavedDocument[]>): Promise<number> {
    const crowdedOut: SavedDocument[] = [];
    for await (const batch of batches) crowdedOut.push(...(await this.putBack(batch)));
    for (const some of chunked(crowdedOut, BATCH.documents)) await this.swapBack(some);
    return this.restored;
  }

  /** Returns those whose unique values another document holds, which may be one that is yet to be put back. */
  private async putBack(batch: SavedDocument[]): Promise<SavedDocument[]> {
    const due = (await this.dueAmong(batch)).filter((it) => this.fits(it));
    const [absent, present] = [due.filter(({ current }) => !current), due.filter(({ current }) => current)];
    const bodies = (some: typeof due): Buffer[] => some.map(({ body }) => body);
    await this.restoreClaims(absent.map(({ saved }) => saved));
    const refused = [
      ...(await this.gate.replace(bodies(present), UNDO)).map((failure) => ({ failure, ...present[failure.index] })),
      ...(await this.gate.writer.insert(bodies(absent))).map((failure) => ({ failure, ...absent[failure.index] })),
    ];
    this.restored += due.length - refused.length;
    return refused.flatMap(({ failure, saved }) => {
      if (saved && failure.code !== Code.duplicateKey) this.refuse(saved, failure);
      return saved && failure.code === Code.duplicateKey ? [saved] : [];
    });
  }

  /** Without its claim, a document that docferry had copied would pass for someone else's. */
  private async restoreClaims(batch: SavedDocument[]): Promise<void> {
    for (const owner of new Set(batch.flatMap((saved) => saved.owner ?? []))) {
      const keys = batch.filter((saved) => saved.owner === owner).map(({ rawKey }) => identityOf(unpackKey(rawKey)));
      await this.pair.claims.stake(keys, owner);
    }
  }

  private fits({ saved, body, current }: { saved: SavedDocument; body: Buffer; current: Buffer | null }): boolean {
    const [documents, bytes] = [current ? 0 : 1, body.length - (current?.length ?? 0)];
    if (documents > this.room.documents || bytes > this.room.bytes) {
      this.spare(unpackKey(saved.rawKey), 'it would push newer documents out of this capped collection');
      return false;
    }
    this.room.documents -= documents;
    this.room.bytes -= bytes;
    return true;
  }

  /** Unique values may have moved between these documents, so docferry's versions make room first. */
  private async swapBack(batch: SavedDocument[]): Promise<void> {
    const due = await this.dueAmong(batch);
    const { log, undoId } = this.saves;
    // After a crash between the two writes, the gap must count as docferry's own and not as someone's deletion.
    await log.save(
      due.map(({ saved }) => ({
        id: log.entryId(undoId, this.pair.id, identityOf(unpackKey(saved.rawKey))),
        value: { ...saved, left: [...new Set([...saved.left, null])] },
      })),
    );
    await this.gate.delete(
      due.flatMap(({ current }) => (current ? keyOf(current) : [])),
      UNDO,
    );
    const failures = await this.gate.writer.insert(due.map(({ body }) => body));
    await this.gate.writer.insert(failures.flatMap(({ index }) => due[index]?.current ?? []));
    this.restored += due.length - failures.length;
    for (const failure of failures) this.refuse(due[failure.index]?.saved, failure);
  }

  /** Those that are not back yet, and that nobody has changed since. */
  private async dueAmong(
    batch: SavedDocument[],
  ): Promise<{ saved: SavedDocument; body: Buffer; current: Buffer | null }[]> {
    const existing = await this.storedUnder(batch.map(({ rawKey }) => unpackKey(rawKey)));
    const due = [];
    for (const saved of batch) {
      const key = unpackKey(saved.rawKey);
      const current = existing.get(identityOf(key)) ?? null;
      const digest = current && digestOf(current);
      if (digest === saved.digest) continue;
      const body = saved.left.includes(digest) ? await this.saves.log.bodyOf(saved) : undefined;
      if (body) due.push({ saved, body, current });
      else if (body === null) this.spare(key, 'the store has lost its saved copy');
      else this.spare(key, current ? 'it has been written again since' : 'it has been deleted since');
    }
    return due;
  }

  private async storedUnder(keys: RawValue[]): Promise<Map<string, Buffer>> {
    const existing = new Map<string, Buffer>();
    // Under a collation a document may answer to another spelling of its key.
    const collated = this.pair.details.collations.destination !== null;
    for (const some of chunked(keys, collated ? 1 : keys.length)) {
      for await (const page of this.pair.destination.lookup(some)) {
        for (const document of page.documents())
          existing.set(identityOf((collated && some[0]) || keyOf(document)), document);
      }
    }
    return existing;
  }

  private refuse(saved: SavedDocument | undefined, { code, errmsg }: WriteFailure): void {
    if (saved) this.spare(unpackKey(saved.rawKey), rejectionReason(code, errmsg));
  }
}

/** In the order of saving for a capped collection, whose order is part of its data. */
export async function* batchesOf(
  log: UndoLog,
  undoId: string,
  pair: Pick<CollectionPair, 'id' | 'ordered'>,
): AsyncGenerator<SavedDocument[]> {
  const limit = { weight: BATCH.pieces, of: ({ body }: SavedDocument) => (typeof body === 'number' ? body : 0) };
  const places: { id: string; order: number }[] = [];
  for await (const page of log.pages(undoId, pair.id)) {
    if (pair.ordered) places.push(...page.map(({ id, value }) => ({ id, order: value.order })));
    else
      yield* chunked(
        page.map(({ value }) => value),
        BATCH.documents,
        limit,
      );
  }
  for (const some of chunked(
    places.sort((a, b) => a.order - b.order),
    BATCH.documents,
  )) {
    const entries = await log.entries(some.map(({ id }) => id));
    yield* chunked(
      some.flatMap(({ id }) => entries.get(id) ?? []),
      BATCH.documents,
      limit,
    );
  }
}
