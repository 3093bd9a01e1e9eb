import type { Work } from '../../engine/work.js';
import { consentOf, type Permit, SOURCE_CHANGE } from '../../job/permit.js';
import { stagesOf } from '../../job/stages.js';
import type { CollectionEvent } from '../../lifecycle/events.js';
import { next } from '../../lifecycle/next.js';
import { shellWord } from '../../messages/wording.js';
import { ChangeLog, type SegmentKind } from '../../store/change-log.js';
import { SupersededError } from '../../store/lease.js';
import { FOLLOWED_DROP } from '../../store/undo-log.js';
import { type CollectionInfo, kindsClash, readInfo, readSize } from '../catalog/collections.js';
import { STORED_FUNCTIONS } from '../connection/namespace.js';
import type { Position } from '../connection/position.js';
import { collectionPair, type CollectionPair } from '../job/collection-pair.js';
import type { EngineContext } from '../job/context.js';
import { isAnotherDestination, replacedDestinationError } from '../job/destination-identity.js';
import type { PairSides } from '../job/pair-roles.js';
import { schemaTargetOf } from '../job/schema-target.js';
import type { Details, MongoRecord } from '../mapping/details.js';
import type { NamespaceMapping } from '../mapping/scope.js';
import { keepOnlyForeignWrites } from '../ownership/own-writes.js';
import { describe } from '../plan/describe.js';
import { forgetDocuments } from '../plan/destination-changes.js';
import { recopyCapped } from '../repair/whole-collection.js';
import { isPrepared } from '../schema/followed.js';
import { isLeftOut } from '../schema/losses.js';
import { Gate } from '../write/gate.js';
import type { WriteGuard } from '../write/write-guard.js';
import type { DestinationAudit } from './destination-audit.js';
import { shareDestination, siblingsHaveMadeRoom } from './merging.js';

const CAPTURED_DROP: Permit = { reason: 'source-change', deletesExtra: true, sparesForeignWrites: true };

export interface DdlRequest {
  mapping: NamespaceMapping;
  /** Why: what the change log holds for the collection. */
  collectionEvents: Set<SegmentKind>;
  /** From `retry --recopy`. */
  permit: Permit | null;
}

/** `later` leaves the events in the log. */
export type DdlOutcome = 'followed' | 'gone' | 'later';

/** The source's collection as it is now; no read of it may show an earlier state than `notBefore`. */
interface Source {
  info: CollectionInfo | null;
  notBefore: Position | null;
}

/** A change of a whole collection may be applied only while no workflow is at work on it. */
export function mayApplyDdl(record: MongoRecord | undefined): boolean {
  return !record || record.state === 'streaming' || record.state === 'blocked' || record.state === 'dropped';
}

export function isReplaced(record: MongoRecord, source: CollectionInfo | null): boolean {
  const { uuid, kind, sourceGone = false, ownership } = record.details;
  if (!source) return uuid !== null || (!sourceGone && (kind === 'view' || ownership !== 'shared'));
  return sourceGone || source.uuid !== uuid || source.kind !== kind;
}

/**
 * Follows a change of a whole collection by its state now, so that doing it twice or late is harmless. Only destroying
 * what was copied takes the event itself. It leaves the record pending at the stage that has work to do.
 */
export class DdlApplier {
  private readonly log: ChangeLog;
  /** By collection: the source's position when it was first seen replaced without an event. */
  private readonly awaited = new Map<string, Position>();

  constructor(
    private readonly context: EngineContext,
    private readonly work: Work,
    private readonly guard: WriteGuard,
    private readonly audit: Pick<DestinationAudit, 'whyUnreadable'>,
  ) {
    this.log = new ChangeLog(context.jobStore);
  }

  async apply(request: DdlRequest, before: MongoRecord | undefined): Promise<DdlOutcome> {
    const { mapping, collectionEvents } = request;
    const server = this.context.servers.get(mapping.sourceServer);
    const notBefore = (await server.now())?.position ?? null;
    const source = { notBefore, info: await readInfo(server, mapping.source) };
    const sharing =
      before &&
      before.state !== 'dropped' &&
      (await shareDestination(this.context, this.work.job.flows, this.pairOf(before), this.guard));
    let record = sharing ? await this.report(before, { type: 'learned', details: sharing }) : before;
    if (source.info && !(await siblingsHaveMadeRoom(this.context, this.work.job, mapping))) return 'later';

    if (record && record.state !== 'dropped') {
      if (!collectionEvents.has('reset') && !isReplaced(record, source.info))
        return this.reopen(record, request, source);
      const followed = await this.followReplacement(record, request, source);
      if (typeof followed === 'string') return followed;
      record = followed;
    }
    if (record && record.details.mustDrop) {
      const pair = this.pairOf(record);
      const destination = await readInfo(pair.destination.server, mapping.destination);
      if (!isAnotherDestination(pair.details, destination)) {
        await new Gate(pair, this.guard, this.work).drop(record.permit ?? SOURCE_CHANGE);
      }
      await forgetDocuments(pair);
      record = await this.report(record, { type: 'learned', details: { mustDrop: false } });
    }
    return this.beginAgain(mapping, record, source);
  }

  private async reopen(
    record: MongoRecord,
    { collectionEvents, permit }: DdlRequest,
    { notBefore }: Source,
  ): Promise<DdlOutcome> {
    const { job } = this.work;
    const event: CollectionEvent<Details> = collectionEvents.has('verify')
      ? { type: 'verificationOutdated', repair: true, permit, details: { notBefore } }
      : { type: 'schemaChanged', permit, details: { notBefore } };
    const stages = stagesOf(job);
    const hasPassed =
      stages.indexOf(record.stage) >= stages.indexOf(collectionEvents.has('verify') ? 'compare' : 'finish');
    const pair = this.pairOf(next(job, record, event, Date.now()) ?? record);
    // Repairing a capped collection key by key would push other documents out, unsaved.
    if (permit && !permit.sparesForeignWrites && hasPassed && pair.ordered && pair.dedicated) {
      await recopyCapped(pair, this.work, this.guard, permit);
      event.details = { notBefore, verifiedAt: null };
    }
    await this.report(record, event);
    return 'followed';
  }

  /** Returns the record if its destination is now to be dropped. */
  private async followReplacement(
    record: MongoRecord,
    request: DdlRequest,
    source: Source,
  ): Promise<DdlOutcome | MongoRecord> {
    const pair = this.pairOf(record);
    const { details } = pair;
    const destination = await readInfo(pair.destination.server, details.destination);
    if (isAnotherDestination(details, destination)) {
      const { message, remedy } = replacedDestinationError(record);
      return this.block(record, message, remedy);
    }
    // No audit sees who else has stored a function there, so receipts say what may go. A rollback saves it all first.
    const byReceipts = details.source.collection === STORED_FUNCTIONS && this.work.job.kind !== 'rollback';
    let permit = byReceipts ? request.permit : await this.permitFor(pair, request);
    if (permit === 'later') return permit;
    this.awaited.delete(record.id);
    if (permit === CAPTURED_DROP && destination && this.mayHoldUnseenWrites(pair)) {
      permit = await permitForUnauditedDrop(pair, permit, destination);
      if (!permit) return this.block(record, ...tooLargeToSave(pair));
    }
    // Receipts tell which documents are ours, and a collection that has been emptied has none to lose.
    const needsNoPermit = pair.comparedAtCutover || (details.sourceGone && details.uuid === null);
    if (!permit && !needsNoPermit) {
      return this.block(
        record,
        `${record.source} has been dropped or recreated at the source, but its change stream has shown no such event.`,
        `Check that the source's address still leads to the same data. To follow it all the same: docferry retry ${this.work.job.name} --recopy ${shellWord(record.source)}`,
      );
    }

    const holdsOthers = (await keepOnlyForeignWrites(pair.findings)) && (permit?.sparesForeignWrites ?? true);
    // A rollback follows a drop at any rate, since the schema is saved with the documents.
    const keepsSchema = !(this.work.job.kind === 'rollback' && !source.info) && (await isPrepared(pair));
    if (permit && pair.dedicated && !holdsOthers && !keepsSchema) {
      return this.report(record, { type: 'dropped', permit, details: { mustDrop: true } });
    }
    const { info, notBefore } = source;
    if (info && destination && kindsClash(info.kind, destination.kind)) {
      return this.block(
        record,
        `${record.source} is now a ${info.kind} at the source. Dropping the ${destination.kind} at the destination would lose what others have put there.`,
        'Drop it there yourself, then run docferry retry.',
      );
    }
    // The collection stays, and our documents are replaced and removed one by one.
    const emptied = {
      uuid: info?.uuid ?? null,
      kind: info?.kind ?? details.kind,
      sourceGone: !info,
      foreignOptions: [
        ...new Set([...details.foreignOptions, ...(details.preparedOptions ?? []).filter((it) => it !== 'timeseries')]),
      ],
      verifiedAt: null,
      notBefore,
      appeared: true,
    };
    await this.report(record, { type: 'sourceReplaced', permit, details: emptied });
    return 'followed';
  }

  /** Claims tell whose a document is without an audit, and a rollback saves all that it destroys. */
  private mayHoldUnseenWrites(pair: CollectionPair): boolean {
    const isUnmarked = pair.job.kind === 'migrate' && pair.dedicated && pair.details.destinationKind !== 'view';
    return isUnmarked && this.audit.whyUnreadable(pair.destination.server) !== null;
  }

  /** Seeing another collection under the name is no reason to destroy the copy: the server may be another one. */
  private async permitFor(
    pair: PairSides,
    { mapping, collectionEvents, permit }: DdlRequest,
  ): Promise<Permit | null | 'later'> {
    if (permit) return permit;
    // A view holds no data, and older servers report no change of one.
    if (collectionEvents.has('reset') || pair.details.kind === 'view') return CAPTURED_DROP;
    const barrier = this.awaited.get(mapping.id) ?? (await pair.source.server.now())?.position;
    if (!barrier) return null;
    this.awaited.set(mapping.id, barrier);
    const captured = await this.log.capture(mapping.sourceServer);
    if (await this.log.has(mapping.id, 'reset')) return CAPTURED_DROP;
    return captured && captured.position >= barrier ? null : 'later';
  }

  private async beginAgain(
    mapping: NamespaceMapping,
    record: MongoRecord | undefined,
    { info, notBefore }: Source,
  ): Promise<DdlOutcome> {
    const { context } = this;
    const { jobStore } = context;
    const { job } = this.work;
    if (!info || context.scope.isForeign(info) || isLeftOut(schemaTargetOf(context, mapping), info)) {
      await this.guard.check();
      await jobStore.removeCollection(mapping.id);
      return 'gone';
    }
    const destination = await readInfo(context.servers.get(mapping.destinationServer), mapping.destination);
    const plan = await describe(
      context,
      { mapping, source: info, destination },
      { flows: job.flows, earlier: null, notBefore },
    );
    // What its siblings have copied there is not from other users.
    const siblings = await Promise.all(plan.details.siblings.map(({ id }) => jobStore.collection(id)));
    const foreignDocuments = Math.min(
      plan.details.foreignDocuments,
      ...siblings.flatMap((it) => (it ? it.details.foreignDocuments : [])),
    );
    const consent = record?.permit?.reason === 'consent' ? { ...record.permit, deletesExtra: false } : null;
    const permit = consent ?? (job.kind === 'rollback' ? consentOf(job) : null);
    const details = { foreignDocuments, appeared: true };
    await this.report(record ?? { id: plan.id }, { type: 'listed', plan: { ...plan, permit }, details });
    return 'followed';
  }

  private async block(record: MongoRecord, message: string, remedy: string | null): Promise<DdlOutcome> {
    await this.report(record, { type: 'failed', fault: { passing: false, timedOut: false, message, remedy } });
    return 'followed';
  }

  /** Writes only if nobody has changed the record since it was read. */
  private async report(
    before: Partial<MongoRecord> & { id: string },
    event: CollectionEvent<Details>,
  ): Promise<MongoRecord> {
    await this.guard.check();
    const stored = await this.work.report(
      before.id,
      event,
      (now) => now?.step === before.step && now?.state === before.state,
    );
    if (!stored) throw new SupersededError();
    return stored;
  }

  private pairOf(record: MongoRecord): CollectionPair {
    return collectionPair(this.context, this.work.job, record);
  }
}

// Following a drop where no audit could show that the destination holds only docferry's documents.

/** The applier waits for the saving, and an RU account's store has little throughput. */
const MOST_SAVED = { documents: 5000, bytes: 16 * 1024 * 1024 };

/** One that saves all that it destroys. Null if there is too much of it. */
async function permitForUnauditedDrop(
  {
    destination,
    details,
    job,
    jobStore,
    record,
  }: Pick<CollectionPair, 'destination' | 'details' | 'job' | 'jobStore' | 'record'>,
  captured: Permit,
  info: CollectionInfo,
): Promise<Permit | null> {
  const [{ bytes }, documents] = await Promise.all([
    readSize(destination.server, details.destination.database, info),
    destination.estimatedCount(),
  ]);
  if (documents > MOST_SAVED.documents || bytes > MOST_SAVED.bytes) return null;
  await jobStore.updateJob((it) => ({ ...it, recopied: true }));
  return { ...captured, undoId: `${FOLLOWED_DROP}${job.generation}-${record.id}-${record.startedAt}-${record.step}` };
}

function tooLargeToSave({ names, job }: Pick<CollectionPair, 'job' | 'names'>): [message: string, remedy: string] {
  return [
    `${names.source} has been dropped or replaced at the source, and the destination does not show whether someone else has written to ${names.destination}.`,
    `Drop it there yourself, then run docferry retry. Or have it saved for undo and dropped: docferry retry ${job.name} --recopy ${shellWord(names.source)}`,
  ];
}
