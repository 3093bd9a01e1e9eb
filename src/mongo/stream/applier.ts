import { setTimeout as sleep } from 'node:timers/promises';
import { chunked } from '../../batching/chunks.js';
import { mapConcurrently } from '../../batching/concurrency.js';
import type { RawValue } from '../../bson/elements.js';
import { identityOf, keysByIdentity, packKey, spellingsByIdentity, unpackKeys } from '../../bson/keys.js';
import type { Work } from '../../engine/work.js';
import type { Finding } from '../../job/findings.js';
import { type Reason, SOURCE_CHANGE } from '../../job/permit.js';
import { stagesOf } from '../../job/stages.js';
import type { Round } from '../../pipeline/drain.js';
import { ChangeLog, isCaptured, type Segment, type SegmentLabel } from '../../store/change-log.js';
import { digestOf } from '../../store/digest.js';
import { allExpired } from '../compare/expiry.js';
import { classifyError } from '../connection/errors.js';
import { latest } from '../connection/position.js';
import { Replicator } from '../copy/replicator.js';
import { collectionPair, type CollectionPair } from '../job/collection-pair.js';
import { CatalogCache, type EngineContext } from '../job/context.js';
import { isAnotherDestination, replacedDestinationError } from '../job/destination-identity.js';
import type { MongoRecord } from '../mapping/details.js';
import { repairKeys } from '../repair/streamed-keys.js';
import { WriteGuard } from '../write/write-guard.js';
import { DdlApplier, mayApplyDdl } from './ddl-applier.js';
import { DestinationAudit } from './destination-audit.js';
import { FindingsTracker } from './findings-tracker.js';
import { OverwriteSaver } from './overwrite-saver.js';
import { SweepSuspects } from './sweep-suspects.js';
import { type Listing, Sweep } from './sweep.js';

const KEYS_PER_ROUND = 40_000;
const KEYS_PER_BATCH = 2000;
const BATCH_BYTES = 4 * 1024 * 1024;
const COLLECTIONS_AT_ONCE = 4;
const BATCHES_AT_ONCE = 3;
const IDLE_MS = 100;
/** A batch that has waited longer for the pause switch or the rate limit asks again whether others have written. */
const LONG_WAIT_MS = 1000;
/** The audit rests for `restFactor` times as long as it took, within these bounds, or until it holds so many keys. */
const AUDIT = { leastRestMs: 2000, mostRestMs: 30_000, restFactor: 30, keys: 250_000 };

/** The segments of one collection that were dealt with. */
interface Applied {
  labels: SegmentLabel[];
  lastWriteAt: number | null;
}

const NOTHING_APPLIED: Applied = { labels: [], lastWriteAt: null };

/** The one writer of a source's copied collections. */
export class Applier {
  private readonly log: ChangeLog;
  readonly audit: DestinationAudit;
  readonly findings: FindingsTracker;
  private readonly ddl: DdlApplier;
  private readonly saver: OverwriteSaver;
  private readonly suspects: SweepSuspects;
  /** As of the last audit. */
  private listing: Listing | null = null;
  /** By collection, and by `performance.now()`. */
  private readonly writtenAt = new Map<string, number>();

  private constructor(
    private readonly context: EngineContext,
    private readonly work: Work,
    readonly source: string,
    readonly guard: WriteGuard,
  ) {
    this.log = new ChangeLog(context.jobStore);
    this.findings = new FindingsTracker(context, work, async (pair, keys, policy) => {
      const hasFindings = await repairKeys(pair, this.replicatorOf(pair), keys, policy);
      await this.saveOwnWrites();
      return hasFindings;
    });
    this.saver = new OverwriteSaver(context, work);
    this.suspects = new SweepSuspects(context);
    this.audit = new DestinationAudit(context, work, source, {
      lookAt: async (pair, keys, isForeign) => {
        await this.saver.saveUnderRejected(
          pair,
          keys.filter((key) => isForeign(packKey(key))),
        );
        await this.findings.look(pair, keys, { isForeign });
      },
      overwritten: (pair, keys) => this.saver.reportUnsaved(pair, keys),
    });
    this.ddl = new DdlApplier(context, work, guard, this.audit);
  }

  static hold<Result>(
    context: EngineContext,
    work: Work,
    source: string,
    body: (applier: Applier) => Promise<Result>,
  ): Promise<Result> {
    const name = `apply.${digestOf(source, 16)}`;
    const lease = { jobStore: context.jobStore, name, work, exclusive: true };
    return WriteGuard.hold(lease, async (guard) => {
      const applier = new Applier(context, work, source, guard);
      await applier.saver.load();
      return body(applier);
    });
  }

  /** Applies changes, and has the sweep compare beside that unless the job verifies nothing. */
  async run(): Promise<never> {
    const ended = new AbortController();
    const work = { ...this.work, signal: AbortSignal.any([this.work.signal, ended.signal]) };
    if (work.job.options.verify)
      void new Sweep(this.context, work, this.source, () => this.listing, this.suspects).run();
    return this.applyForEver().finally(() => ended.abort());
  }

  private async applyForEver(): Promise<never> {
    for (let auditAt = 0, first = true; ;) {
      await this.work.pace(0);
      const started = performance.now();
      const { taken } = (await this.log.seemsEmpty()) ? { taken: 0 } : await this.round(false);
      await this.suspects.handOver((record, keys) => this.lookAtSwept(record, keys));
      if (performance.now() > auditAt || this.audit.size > AUDIT.keys) {
        const began = performance.now();
        await this.recheckFindings(await this.runAudit(), first);
        const rest = Math.max(AUDIT.leastRestMs, (performance.now() - began) * AUDIT.restFactor);
        [auditAt, first] = [performance.now() + Math.min(rest, AUDIT.mostRestMs), false];
      } else if (taken === 0) {
        const rest = Math.max(IDLE_MS, Math.min(2000, 4 * (performance.now() - started)));
        await sleep(rest, undefined, { signal: this.work.signal });
      }
    }
  }

  /** Records what others have written to the destination up to now. Returns this source's records. */
  async runAudit(): Promise<MongoRecord[]> {
    await this.guard.check();
    const at = Date.now();
    const records = await this.audit.run();
    this.listing = { records, at };
    await this.saveOwnWrites();
    return records;
  }

  /** Applies the oldest segments of every collection that is ready. `tellsExpiry` tells TTL's deletes from others. */
  async round(tellsExpiry: boolean): Promise<Round> {
    const { jobStore } = this.context;
    await this.guard.check();
    const { byCollection } = await this.log.heads();
    const records = await jobStore.collectionsAmong([...byCollection.keys()]);
    const round: Round = { taken: 0, waiting: 0, lastWriteAt: null };
    // Before anything is dropped, it must be known whether others have written there.
    const isAtStake = (labels: SegmentLabel[], id: string): boolean =>
      records.get(id)?.state === 'streaming' && labels.some(({ kind }) => kind === 'reset' || kind === 'verify');
    const mayDrop = [...byCollection].some(([id, labels]) => isAtStake(labels, id));
    if (mayDrop || !(await this.isUndisturbed([...records.values()]))) await this.runAudit();
    let applied = 0;
    await mapConcurrently([...byCollection], COLLECTIONS_AT_ONCE, async ([id, labels]) => {
      const record = records.get(id);
      if (record && record.details.sourceServer !== this.source) return;
      const taken = await this.take(id, record, labels, tellsExpiry).catch((error: unknown) =>
        this.block(record, error),
      );
      if (!taken) return;
      round.taken += taken.labels.length;
      round.waiting += taken.labels.length === 0 ? labels.length : 0;
      if (taken.lastWriteAt !== null) round.lastWriteAt = Math.max(round.lastWriteAt ?? 0, taken.lastWriteAt);
      applied += taken.labels.filter(isCaptured).reduce((sum, { count }) => sum + count, 0);
      await this.guard.check();
      await this.saveOwnWrites();
      await this.log.remove(taken.labels);
    });
    if (applied > 0) await this.log.addApplied(this.source, applied);
    this.work.count('changes', applied);
    return round;
  }

  /** What others have written must be known before a change overwrites it. */
  private async isUndisturbed(records: MongoRecord[]): Promise<boolean> {
    const due = records.filter((it) => it.details.sourceServer === this.source && this.isReady(it));
    // Shutting out a predecessor can take long, so it comes before the look. Its faults are met again by the writes.
    for (const record of new Map(due.map((it) => [it.details.destinationServer, it])).values()) {
      if (!this.audit.follows(record)) continue;
      await this.guard.enter(collectionPair(this.context, this.work.job, record).destination).catch(() => undefined);
    }
    return this.audit.isUndisturbed(due);
  }

  private async saveOwnWrites(): Promise<void> {
    await this.saver.recordOwnWrites();
    await this.audit.saveOwnPosition();
  }

  /** As with any suspects, a missing document is added, but only where the audit shows that nobody has deleted it. */
  private async lookAtSwept(swept: MongoRecord, keys: RawValue[]): Promise<void> {
    const record = (await this.runAudit()).find(({ id, step }) => id === swept.id && step === swept.step);
    if (!record) return;
    const policy = this.audit.follows(record) ? ({ adds: 'undeleted' } as const) : {};
    await this.findings
      .look(collectionPair(this.context, this.work.job, record), keys, policy)
      .catch((error: unknown) => this.block(record, error));
  }

  private async recheckFindings(records: MongoRecord[], everything: boolean): Promise<void> {
    const catalogs = new CatalogCache(this.context);
    for (const record of records.filter((it) => this.isReady(it))) {
      const details = record.details;
      // A listing that is rationed tells little.
      const isListed = !this.context.servers.get(details.destinationServer).capabilities.rationedCatalog;
      const destination = isListed && (await catalogs.find(details.destinationServer, details.destination));
      const isLost = destination !== false && isAnotherDestination(details, destination);
      if (isLost) await this.block(record, replacedDestinationError(record));
      else await this.findings.refresh(record, everything).catch((error: unknown) => this.block(record, error));
    }
  }

  /** Null if the segments are another source's. */
  private async take(
    id: string,
    record: MongoRecord | undefined,
    labels: SegmentLabel[],
    tellsExpiry: boolean,
  ): Promise<Applied | null> {
    if (await this.isDdlDue(record, labels)) return this.applyDdl(id, record, labels);
    return record && this.isReady(record) ? this.applyKeys(record, labels, tellsExpiry) : NOTHING_APPLIED;
  }

  private async isDdlDue(record: MongoRecord | undefined, labels: SegmentLabel[]): Promise<boolean> {
    if (!record || record.state === 'dropped') return true;
    if (!mayApplyDdl(record) || !labels.some(isCollectionEvent)) return false;
    // Changes from before a drop settle the findings that they explain, so that only other people's documents are left.
    const changesPrecedeDrop =
      record.state === 'streaming' &&
      labels.findIndex(isCollectionEvent) > 0 &&
      labels.some(({ kind }) => kind === 'reset');
    return !(changesPrecedeDrop && (await this.context.jobStore.findingsOf(record.id).exist()));
  }

  private async applyDdl(id: string, record: MongoRecord | undefined, labels: SegmentLabel[]): Promise<Applied | null> {
    const collectionEvents = labels.filter(isCollectionEvent);
    const verifications = collectionEvents.filter(({ kind }) => kind === 'verify');
    const segments = await this.log.read([...labels.slice(0, 1), ...verifications]);
    const { server = '', database = '', collection = '' } = segments[0]?.value ?? {};
    const mapping = this.context.scope.mappingsFrom(server, { database, collection }).find((it) => it.id === id);
    if (!mapping || mapping.sourceServer !== this.source) return null;
    if (!this.work.job.flows[mapping.task]?.apply) return NOTHING_APPLIED;
    const eventIds = new Set(collectionEvents.map((collectionEvent) => collectionEvent.id));
    const permits = segments.flatMap((segment) => (eventIds.has(segment.id) && segment.value.permit) || []);
    const permit = permits.find(({ sparesForeignWrites }) => !sparesForeignWrites) ?? permits[0] ?? null;
    const outcome = await this.ddl.apply(
      { mapping, collectionEvents: new Set(collectionEvents.map(({ kind }) => kind)), permit },
      record,
    );
    if (outcome === 'later') return NOTHING_APPLIED;
    if (verifications.length > 0) await this.findings.noteChange(id);
    return { labels: outcome === 'gone' ? labels : collectionEvents, lastWriteAt: lastWriteAt(labels) };
  }

  private async applyKeys(record: MongoRecord, labels: SegmentLabel[], tellsExpiry: boolean): Promise<Applied> {
    const limit = {
      weight: Math.min(KEYS_PER_ROUND, 8 * this.work.batchLimit()),
      of: ({ count }: SegmentLabel) => count,
    };
    const [chosen = []] = chunked(
      labels.filter((label) => !isCollectionEvent(label)),
      Infinity,
      limit,
    );
    const pair = collectionPair(this.context, this.work.job, record);
    const [entries] = await Promise.all([this.log.read(chosen), this.audit.beginSegments(record, chosen)]);
    const segments = new Map(entries.map((entry) => [entry.id, entry.value]));
    const segmentsOf = (some: SegmentLabel[]): Segment[] => some.flatMap((label) => segments.get(label.id) ?? []);
    const keysIn = (some: SegmentLabel[]): RawValue[] => segmentsOf(some).flatMap(({ keys }) => unpackKeys(keys));
    const deletes = chosen.filter(({ kind }) => kind === 'deletes');
    const expiredOnly = tellsExpiry && deletes.length > 0 && (await allExpired(pair, keysIn(deletes)));
    const changes = chosen.filter(({ kind }) => kind !== 'suspects');
    const suspects = segmentsOf(chosen.filter(({ kind }) => kind === 'suspects'));
    // Where a document is, or whose it is, is read from the destination, which must show our last writes by then.
    const readsFirst = Boolean(pair.details.layout?.shardKey) || pair.details.ownership === 'shared';
    if (readsFirst) await pair.destination.server.replicaLag.waitForReplicas(this.writtenAt.get(record.id));
    // A feed may report a change before the source's replicas show it, and no later event would make up for that.
    const capturedAgoMs = changes.reduce((least, { at }) => Math.min(least, Date.now() - at), Infinity);
    await pair.source.server.replicaLag.waitForReplicas(performance.now() - Math.max(0, capturedAgoMs));
    // A recopy goes first, since it may settle a conflict that a change would run into.
    await this.lookAt(
      pair,
      suspects.filter(({ permit }) => permit),
    );
    const since = latest(...segmentsOf(changes).map(({ position }) => position));
    await this.reconcile(pair, keysIn(changes), since, () => timesOfChanges(changes, (label) => keysIn([label])));
    await this.lookAt(
      pair,
      suspects.filter(({ permit }) => !permit),
    );
    this.writtenAt.set(record.id, performance.now());
    return {
      labels: chosen,
      lastWriteAt: lastWriteAt(chosen.filter(({ kind }) => !expiredOnly || kind !== 'deletes')),
    };
  }

  private async lookAt(pair: CollectionPair, suspects: Segment[]): Promise<void> {
    for (const { keys, permit } of suspects) {
      for (const some of chunked(unpackKeys(keys), this.batchSize(pair.record))) {
        await this.work.pace(some.length);
        await this.findings.look(pair, some, { permit, adds: 'undeleted' });
      }
    }
  }

  private isReady({ state, stage, task }: MongoRecord): boolean {
    const stages = stagesOf(this.work.job);
    const copied = stages.indexOf(stage) > stages.indexOf('retry');
    return copied && state !== 'blocked' && state !== 'dropped' && (this.work.job.flows[task]?.apply ?? false);
  }

  private batchSize(record: MongoRecord): number {
    const most = this.context.spec.streamingBatchSize ?? KEYS_PER_BATCH;
    return Math.ceil(Math.min(most, BATCH_BYTES / documentBytesOf(record), this.work.batchLimit()));
  }

  private replicatorOf(pair: CollectionPair): Replicator {
    return new Replicator(pair, this.guard, this.work, (keys) => this.noteOwnWrites(pair, keys));
  }

  private noteOwnWrites(pair: CollectionPair, keys: RawValue[]): void {
    this.audit.noteOwnWrites(pair, keys);
    this.saver.noteOwnWrites(pair, keys);
  }

  private async reconcile(
    pair: CollectionPair,
    changed: RawValue[],
    since: string | null,
    changeTimes: () => Map<string, number>,
  ): Promise<void> {
    if (changed.length === 0) return;
    const { budget } = this.context;
    const distinct = [...keysByIdentity(changed)];
    // Neighbouring keys lie in the same pages of both servers.
    if (!pair.ordered) distinct.sort(([a], [b]) => (a < b ? -1 : 1));
    // Keys that a collation holds equal must not be written at the same time.
    const inTurn = pair.ordered || pair.details.collations.destination !== null;
    const lanes = inTurn ? 1 : BATCHES_AT_ONCE;
    const replicator = this.replicatorOf(pair);
    // While a recopy of a shared destination lasts, its consent settles conflicts too.
    const reason = pair.permit && pair.details.ownership === 'shared' ? pair.permit : SOURCE_CHANGE;
    const readBack = this.work.job.options.verify;
    const write = async (keys: RawValue[], why: Reason): Promise<Finding[]> => {
      if (keys.length === 0) return [];
      const bytes = keys.length * documentBytesOf(pair.record);
      return (await budget.during(bytes, () => replicator.reconcile(keys, { reason: why, since, readBack }))).findings;
    };
    let mayHaveFindings = await pair.findings.exist();
    let hasFindings = mayHaveFindings;
    let spellings: Map<string, Set<string>> | undefined;
    let times: Map<string, number> | undefined;
    const findingsUnder = (keys: RawValue[]): Promise<Finding[]> => {
      const known = (spellings ??= spellingsByIdentity(changed));
      return pair.findings.among(keys.flatMap((key) => [...(known.get(identityOf(key)) ?? [])]));
    };
    const changedAt = (key: RawValue): number => (times ??= changeTimes()).get(identityOf(key)) ?? 0;
    const batches = chunked(
      distinct.map(([, key]) => key),
      this.batchSize(pair.record),
    );
    await mapConcurrently(batches, lanes, async (keys) => {
      const began = performance.now();
      await this.work.pace(keys.length);
      if (performance.now() - began > LONG_WAIT_MS) {
        await this.audit.lookAgain(pair, keys);
        if (await pair.findings.exist()) mayHaveFindings = hasFindings = true;
      }
      const earlier = mayHaveFindings ? await findingsUnder(keys) : [];
      const atRisk = reason === SOURCE_CHANGE ? await this.saver.atRisk(pair, earlier, changedAt) : [];
      const findings = await write(keys, atRisk.length > 0 ? this.saver.reasonFor(atRisk) : reason);
      await pair.findings.replace(earlier, findings);
      this.suspects.noteApplied(pair.id, keys);
      hasFindings ||= findings.length > 0;
    });
    if (hasFindings) await this.findings.noteChange(pair.id);
  }

  /** A lasting fault stops that collection alone. Its segments stay in the log. */
  private async block(record: MongoRecord | undefined, error: unknown): Promise<null> {
    const fault = classifyError(error);
    if (!record || fault.passing || this.work.signal.aborted) throw error;
    await this.guard.check();
    // One that has begun again with another destination is not the one that failed.
    const isSame = (now: MongoRecord): boolean => now.details.destinationUuid === record.details.destinationUuid;
    const mayBlock = (now: MongoRecord | null): boolean => now !== null && now.state !== 'blocked' && isSame(now);
    if (await this.work.report(record.id, { type: 'failed', fault }, mayBlock)) return null;
    const now = await this.context.jobStore.collection(record.id);
    if ((!now || isSame(now)) && (now?.state !== 'blocked' || record.state === 'blocked')) throw error;
    return null;
  }
}

/** A segment without keys is about its whole collection. */
function isCollectionEvent({ count }: SegmentLabel): boolean {
  return count === 0;
}

function lastWriteAt(labels: SegmentLabel[]): number | null {
  return labels.findLast(isCaptured)?.at ?? null;
}

/** By identity: no waiting change of the key happened earlier. A rewrite follows docferry's own write, whenever that was. */
function timesOfChanges(labels: SegmentLabel[], keysIn: (label: SegmentLabel) => RawValue[]): Map<string, number> {
  const times = new Map<string, number>();
  for (const label of labels) {
    for (const identity of keysIn(label).map(identityOf))
      times.set(identity, Math.min(times.get(identity) ?? Infinity, isCaptured(label) ? label.at : 0));
  }
  return times;
}

function documentBytesOf({ estimatedBytes, estimatedDocuments }: MongoRecord): number {
  return Math.max(256, estimatedBytes / Math.max(1, estimatedDocuments));
}
