import type { EncodableFields } from '../../bson/build.js';
import type { RawValue } from '../../bson/elements.js';
import { identityOf, keyOf } from '../../bson/keys.js';
import type { Work } from '../../engine/work.js';
import { type Reason, undoIdOf } from '../../job/permit.js';
import { type CollectionInfo, pinTo, readSchema } from '../catalog/collections.js';
import { pagesOf } from '../connection/cursor.js';
import { Code, ReportedError, unless } from '../connection/errors.js';
import { STORED_FUNCTIONS } from '../connection/namespace.js';
import type { WriteFailure } from '../connection/server.js';
import { assertSameDestination, isAnotherDestination, replacedDestinationError } from '../job/destination-identity.js';
import type { WrittenPair } from '../job/pair-roles.js';
import { shardPathsOf } from '../mapping/shard-key.js';
import { ALL_KEYS } from '../read/key-span.js';
import { BatchWriter } from './batch-writer.js';
import { allowsConditions, type Wanted, writeIfUnchanged } from './conditional-writes.js';
import type { Address } from './shard-address.js';
import { addressOf, addressProjection, areAlike, conditionFor, isRoutable, labelOf } from './shard-address.js';
import { deletionOf, memoryForUpserts, upsertOf } from './statements.js';
import { UndoRecorder } from './undo-recorder.js';
import type { WriteGuard } from './write-guard.js';

const KEYS_PER_PAGE = 2000;
/** An upsert's query names both `_id` and a path into it. */
const CONFLICTING_PATHS = 54;
/** A replacement fails with these where an insert of the same document succeeds. */
const INSERT_INSTEAD: number[] = [
  CONFLICTING_PATHS,
  Code.dollarPrefixedField,
  Code.immutableField,
  Code.cappedDocumentResized,
  Code.tooLarge,
];
/** Not a server's code: the key is taken by a document that the migration's filter left at the source. */
export const LEFT_BY_FILTER = -1;

export interface ReplaceFailure extends WriteFailure {
  /** The document could not be replaced in place, as after a change of its shard key. Its old version is still there. */
  isMove?: boolean;
}

/** Whether the key itself is taken, and not a value of a unique index. */
function isKeyTaken({ code, errmsg }: WriteFailure): boolean {
  return code === Code.duplicateKey && /index: _id_\b/.test(errmsg);
}

/**
 * The one way to delete, drop or overwrite documents at a job's destination. It demands a reason, makes sure that the
 * collection is the one on record, and first saves what consent or a rollback destroys.
 */
export class Gate {
  readonly writer: BatchWriter;
  /** Without `_id`, which every statement names anyway. It is known once a write has been admitted. */
  private shardPaths: string[] = [];
  /** It is sharded, by a key that the login may not read. */
  private isKeyHidden = false;
  private readonly recorders = new Map<string, UndoRecorder>();
  private confirmed: Promise<CollectionInfo | null> | null = null;

  constructor(
    private readonly pair: WrittenPair,
    private readonly guard: WriteGuard,
    private readonly work: Work,
  ) {
    this.writer = new BatchWriter(pair, guard, work);
  }

  /** Inserting needs no reason. But a saved document that is replaced in two steps must still count as ours to undo. */
  async beforeInsert(documents: () => Buffer[], reason: Reason | null): Promise<void> {
    await this.recorderFor(reason)?.noteInserts(documents());
  }

  /** Upserts. Failures name documents by their place in the call, and leave the old version where it was. */
  async replace(documents: Buffer[], reason: Reason): Promise<ReplaceFailure[]> {
    if (documents.length === 0) return [];
    await this.admit();
    const hidden = await this.hiddenByFilter(documents.map(keyOf));
    const places = [...documents.keys()];
    const isHidden = (index: number): boolean => hidden.has(identityOf(keyOf(documents[index] as Buffer)));
    const [barred, free] =
      hidden.size === 0 ? [[], places] : [places.filter(isHidden), places.filter((it) => !isHidden(it))];
    const open = await this.save(documents, free, reason, (document) => ({ key: keyOf(document), document }));
    const allowed = open.map((index) => documents[index] as Buffer);
    return [
      ...barred.map((index) => ({ index, code: LEFT_BY_FILTER, errmsg: '' })),
      ...(await this.upsert(allowed, reason)).map((failure) => ({ ...failure, index: open[failure.index] ?? 0 })),
    ];
  }

  async delete(keys: RawValue[], reason: Reason): Promise<void> {
    if (keys.length === 0) return;
    await this.admit();
    const open = await this.save(keys, [...keys.keys()], reason, (key) => ({ key, document: null }));
    await this.remove(open.flatMap((index) => keys[index] ?? []));
  }

  /** Deletes every document, and leaves the collection with its options, indexes and shard key. */
  async empty(reason: Reason): Promise<void> {
    await this.admit();
    await this.recorderFor(reason)?.beforeEmptying();
    await this.guard.waitForLateWrites();
    for await (const page of pagesOf(this.pair.destination.scan(ALL_KEYS, { keysOnly: true }), KEYS_PER_PAGE)) {
      await this.remove(page.documents().map(keyOf));
    }
  }

  async drop(reason: Reason): Promise<void> {
    const { destination, details, names } = this.pair;
    // The server drops it only together with its database.
    if (details.destination.collection === STORED_FUNCTIONS) return this.empty(reason);
    const { server } = destination;
    await this.guard.enter(destination);
    const schema = await readSchema(server, details.destination);
    if (!schema) return;
    if (isAnotherDestination(details, schema)) throw replacedDestinationError(names);
    await this.recorderFor(reason)?.beforeDrop(schema);
    await this.guard.waitForLateWrites();
    await this.guard.check();
    // With the collection's UUID in the command, a late drop cannot hit a successor's new collection.
    const drop = { drop: schema.name, collectionUUID: pinTo(server, schema.uuid, schema.kind) };
    await unless(
      [Code.namespaceNotFound, Code.collectionUuidMismatch],
      server.changeOnce(details.destination.database, drop),
    );
  }

  private async admit(): Promise<void> {
    const { destination, details } = this.pair;
    await this.guard.enter(destination);
    const isRouted = destination.server.capabilities.topology === 'sharded cluster';
    const isPinned = pinTo(destination.server, details.destinationUuid, details.destinationKind);
    const listed = isPinned ? null : await (this.confirmed ??= assertSameDestination(this.pair));
    const paths = isRouted ? await this.writer.routedPaths() : (listed?.shardKey ?? shardPathsOf(details.layout));
    this.shardPaths = paths?.filter((path) => path !== '_id') ?? [];
    this.isKeyHidden = paths === null;
  }

  /** Saves what the reason asks for, and writes it at once where a condition can guard that. Returns the places left to write. */
  private async save<Item>(
    items: Item[],
    places: number[],
    reason: Reason,
    wantedOf: (item: Item) => Wanted,
  ): Promise<number[]> {
    const recorder = this.recorderFor(reason);
    if (!recorder) return places;
    const all = places.map((index) => ({ index, ...wantedOf(items[index] as Item) }));
    const due = all.filter(({ key }) => isSaved(reason, key));
    if (!allowsConditions(this.pair) || this.isKeyHidden || this.shardPaths.length > 0) {
      await recorder.beforeReplace(due.flatMap(({ document }) => document ?? []));
      await recorder.beforeDelete(due.flatMap(({ key, document }) => (document ? [] : key)));
      return places;
    }
    const unwritten = await writeIfUnchanged(this.pair, this.writer, recorder, due);
    return [...all.filter(({ key }) => !isSaved(reason, key)), ...unwritten].map(({ index }) => index);
  }

  private recorderFor(reason: Reason | null): UndoRecorder | null {
    const undoId = undoIdOf(this.pair.job, reason);
    if (undoId === null) return null;
    const recorder = this.recorders.get(undoId) ?? new UndoRecorder(this.pair, this.work, undoId);
    this.recorders.set(undoId, recorder);
    return recorder;
  }

  /** The identities of those keys whose document the destination's filter hides. */
  private async hiddenByFilter(keys: RawValue[]): Promise<Set<string>> {
    const { destination } = this.pair;
    if (!destination.filtered) return new Set();
    const [all, seen] = await Promise.all([destination.unfiltered().existing(keys), destination.existing(keys)]);
    return new Set([...all].filter((identity) => !seen.has(identity)));
  }

  /**
   * `_id` is unique only under one shard key value, which cannot change. A document that moves is written at its new
   * address before the old one is deleted, so that neither a refusal nor a crash leaves it missing.
   */
  private async upsert(documents: Buffer[], reason: Reason): Promise<ReplaceFailure[]> {
    const all = [...documents.keys()];
    if (this.isKeyHidden) return this.deleteAndInsert(documents, all, reason);
    const isRouted = this.pair.destination.server.capabilities.topology === 'sharded cluster';
    const { moves, obstructed } = await this.planMoves(documents);
    const direct = obstructed.size === 0 ? all : all.filter((index) => !obstructed.has(index));
    const failures = await this.sendUpserts(documents, direct);
    const failed = new Set(failures.map(({ index }) => index));
    await this.removeWhere([...moves].flatMap(([index, old]) => (failed.has(index) ? [] : old.map(conditionFor))));
    const needsInsert = (failure: WriteFailure): boolean =>
      INSERT_INSTEAD.includes(failure.code) ||
      // A router finds no shard for a query under a collation, or for a regular expression, where it does for a document.
      (failure.code === Code.shardKeyNotFound &&
        isRouted &&
        isRoutable(documents[failure.index] as Buffer, this.shardPaths)) ||
      // Both addresses are on one shard.
      (moves.has(failure.index) && isKeyTaken(failure));
    const again = [...obstructed, ...failures.filter(needsInsert).map(({ index }) => index)];
    return [
      ...failures.filter((it) => !needsInsert(it)).map((it) => ({ ...it, isMove: moves.has(it.index) })),
      ...(await this.deleteAndInsert(documents, again, reason)),
    ];
  }

  /** By the documents' places: the old addresses of those that move, and those whose upsert would find the old version. */
  private async planMoves(documents: Buffer[]): Promise<{ moves: Map<number, Address[]>; obstructed: Set<number> }> {
    const { shardPaths, pair } = this;
    const plan = { moves: new Map<number, Address[]>(), obstructed: new Set<number>() };
    if (shardPaths.length === 0 && !pair.destination.server.capabilities.keepsStoredKey) return plan;
    const addresses = documents.map((document) => addressOf(document, shardPaths));
    const staying = new Set(addresses.map(labelOf));
    const stored = await this.addressesOf(documents.map(keyOf));
    const leaving = new Map<string, Address[]>();
    for (const old of stored.filter((it) => !staying.has(labelOf(it))))
      leaving.set(identityOf(old.key), [...(leaving.get(identityOf(old.key)) ?? []), old]);
    if (leaving.size === 0) return plan;
    const taken = new Set(stored.map(labelOf));
    for (const [index, address] of addresses.entries()) {
      const old = leaving.get(identityOf(address.key)) ?? [];
      // Under a collation only the server knows which keys and values are equal.
      const isObstructed =
        pair.details.collations.destination === null
          ? old.some((it) => areAlike(it, address))
          : old.length > 0 || !taken.has(labelOf(address));
      if (isObstructed) plan.obstructed.add(index);
      else if (old.length > 0) plan.moves.set(index, old);
    }
    return plan;
  }

  private async sendUpserts(documents: Buffer[], places: number[]): Promise<WriteFailure[]> {
    const { capabilities } = this.pair.destination.server;
    const chosen = places.length === documents.length ? documents : places.flatMap((index) => documents[index] ?? []);
    const memory = memoryForUpserts(chosen);
    const statementOf = (document: Buffer): Buffer => upsertOf(capabilities, this.shardPaths, document, memory);
    const failures = await this.writer.sendAll({ verb: 'update', statementOf }, chosen);
    if (!this.guard.hasRepeated) memory.discard();
    return failures.map((failure) => ({ ...failure, index: places[failure.index] ?? 0 }));
  }

  /** Where an insert is refused, the old version is put back. After a crash in between, the caller's work is repeated. */
  private async deleteAndInsert(documents: Buffer[], places: number[], reason: Reason): Promise<ReplaceFailure[]> {
    if (places.length === 0) return [];
    const chosen = places.flatMap((index) => documents[index] ?? []);
    const keys = chosen.map(keyOf);
    const old = await this.pair.destination.byIdentity(keys);
    await this.recorderFor(reason)?.noteGaps(keys);
    await this.remove(keys);
    const failures = await this.writer.insert(chosen);
    const refused = new Set(failures.map(({ index }) => index));
    for (const [index, key] of keys.entries()) if (!refused.has(index)) old.delete(identityOf(key));
    if (failures.length > 0) await this.putBack([...old.values()]);
    return failures.map((failure) => ({ ...failure, index: places[failure.index] ?? 0, isMove: true }));
  }

  private async putBack(old: Buffer[]): Promise<void> {
    const { destination, details } = this.pair;
    if (details.collations.destination === null) return void (await this.writer.insert(old));
    // Under a collation, one may have been replaced by a document that spells its key differently.
    for (const document of old)
      if ((await destination.existing([keyOf(document)])).size === 0) await this.writer.insert([document]);
  }

  private async remove(keys: RawValue[]): Promise<void> {
    const { shardPaths, pair } = this;
    // Before 5.0 a capped collection takes no delete. The check of its order finds what is left, and copies it again.
    if (pair.ordered && pair.dedicated && !pair.destination.server.capabilities.cappedDeletes) return;
    await this.removeWhere(
      shardPaths.length === 0
        ? keys.map((_id) => pair.destination.matching({ _id }))
        : (await this.addressesOf(keys)).map(conditionFor),
    );
  }

  private async removeWhere(conditions: (EncodableFields | RawValue)[]): Promise<void> {
    const [failure] = await this.writer.sendAll({ verb: 'delete' }, conditions.map(deletionOf));
    if (failure) throw new ReportedError(failure.code, failure.errmsg);
  }

  private async addressesOf(keys: RawValue[]): Promise<Address[]> {
    const addresses: Address[] = [];
    const { shardPaths } = this;
    for await (const page of this.pair.destination.lookup(keys, { projection: addressProjection(shardPaths) })) {
      addresses.push(...page.documents().map((document) => addressOf(document, shardPaths)));
    }
    return addresses;
  }
}

function isSaved(reason: Reason, key: RawValue): boolean {
  return reason.reason !== 'source-change' || (reason.savesOnly?.has(identityOf(key)) ?? true);
}
