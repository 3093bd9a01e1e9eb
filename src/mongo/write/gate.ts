import type { EncodableFields } from '../../bson/build.js';
import type { RawValue } from '../../bson/elements.js';
import { identityOf, keyOf } from '../../bson/keys.js';
import type { Work } from '../../engine/work.js';
import type { CollectionInfo } from '../catalog/collections.js';
import { pinTo, readSchema } from '../catalog/collections.js';
import { pagesOf } from '../connection/cursor.js';
import { Code, ReportedError, unless } from '../connection/errors.js';
import { STORED_FUNCTIONS } from '../connection/namespace.js';
import type { WriteFailure } from '../connection/server.js';
import { assertSameDestination, isAnotherDestination, replacedDestinationError } from '../job/destination-identity.js';
import type { WrittenPair } from '../job/pair-roles.js';
import { shardPathsOf } from '../mapping/shard-key.js';
import { ALL_KEYS } from '../read/key-span.js';
import { BatchWriter } from './batch-writer.js';
import type { Reason } from './reason.js';
import { undoIdOf } from './reason.js';
import type { Address } from './shard-address.js';
import { addressOf, addressProjection, conditionFor, labelOf } from './shard-address.js';
import { deletionOf, memoryForUpserts, upsertOf } from './statements.js';
import { UndoRecorder } from './undo-recorder.js';
import type { WriteGuard } from './write-guard.js';

const KEYS_PER_PAGE = 2000;
/** A replacement fails with these where an insert of the same document succeeds. */
const INSERT_INSTEAD: number[] = [
  Code.dollarPrefixedField,
  Code.immutableField,
  Code.cappedDocumentResized,
  Code.tooLarge,
];
/** Not a server's code: the key is taken by a document that the migration's filter left at the source. */
export const LEFT_BY_FILTER = -1;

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

  /** Upserts. Failures name documents by their place in the call. */
  async replace(documents: Buffer[], reason: Reason): Promise<WriteFailure[]> {
    if (documents.length === 0) return [];
    await this.admit();
    const hidden = await this.hiddenByFilter(documents.map(keyOf));
    const places = [...documents.keys()];
    const isHidden = (index: number): boolean => hidden.has(identityOf(keyOf(documents[index] as Buffer)));
    const [barred, free] =
      hidden.size === 0 ? [[], places] : [places.filter(isHidden), places.filter((it) => !isHidden(it))];
    const allowed = free.map((index) => documents[index] as Buffer);
    await this.recorderFor(reason)?.beforeReplace(allowed);
    return [
      ...barred.map((index) => ({ index, code: LEFT_BY_FILTER, errmsg: '' })),
      ...(await this.upsert(allowed)).map((failure) => ({ ...failure, index: free[failure.index] ?? 0 })),
    ];
  }

  async delete(keys: RawValue[], reason: Reason): Promise<void> {
    if (keys.length === 0) return;
    await this.admit();
    await this.recorderFor(reason)?.beforeDelete(keys);
    await this.remove(keys);
  }

  /** Deletes every document, and leaves the collection with its options, indexes and shard key. */
  async empty(reason: Reason): Promise<void> {
    await this.admit();
    await this.recorderFor(reason)?.beforeEmptying();
    await this.guard.outlastLateWrites();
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
    await this.guard.outlastLateWrites();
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

  private recorderFor(reason: Reason | null): UndoRecorder | null {
    const undoId = undoIdOf(this.pair.job, reason);
    if (undoId === null) return null;
    const recorder = this.recorders.get(undoId) ?? new UndoRecorder(this.pair, this.work, undoId);
    this.recorders.set(undoId, recorder);
    return recorder;
  }

  /** The identities of those keys under which a document stands that the destination's filter hides. */
  private async hiddenByFilter(keys: RawValue[]): Promise<Set<string>> {
    const { destination } = this.pair;
    if (!destination.filtered) return new Set();
    const [all, seen] = await Promise.all([destination.unfiltered().existing(keys), destination.existing(keys)]);
    return new Set([...all].filter((identity) => !seen.has(identity)));
  }

  private async upsert(documents: Buffer[]): Promise<WriteFailure[]> {
    if (this.isKeyHidden) return this.writeAnew(documents);
    const { shardPaths } = this;
    const { capabilities } = this.pair.destination.server;
    if (shardPaths.length > 0 || capabilities.keepsStoredKey) {
      // `_id` is unique only under one shard key value, which cannot change: a document that moves would be there twice.
      const staying = new Set(documents.map((document) => labelOf(addressOf(document, shardPaths))));
      const stored = await this.addressesOf(documents.map(keyOf));
      await this.removeWhere(stored.filter((it) => !staying.has(labelOf(it))).map(conditionFor));
    }
    const memory = memoryForUpserts(documents);
    const statementOf = (document: Buffer): Buffer => upsertOf(capabilities, shardPaths, document, memory);
    const failures = await this.writer.sendAll({ verb: 'update', statementOf }, documents);
    if (!this.guard.hasRepeated) memory.discard();
    // A router finds no shard for a query under a collation, or for a regular expression, where it does for a document.
    const isStubborn = ({ code }: WriteFailure): boolean =>
      INSERT_INSTEAD.includes(code) || (code === Code.shardKeyNotFound && capabilities.topology === 'sharded cluster');
    const stubborn = failures.filter(isStubborn).map(({ index }) => index);
    if (stubborn.length === 0) return failures;
    const again = stubborn.flatMap((index) => documents[index] ?? []);
    return [
      ...failures.filter((failure) => !isStubborn(failure)),
      ...(await this.writeAnew(again)).map((failure) => ({ ...failure, index: stubborn[failure.index] ?? 0 })),
    ];
  }

  /** A router sends a delete by `_id` to every shard, and an insert to the right one. */
  private async writeAnew(documents: Buffer[]): Promise<WriteFailure[]> {
    await this.remove(documents.map(keyOf));
    return this.writer.insert(documents);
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
