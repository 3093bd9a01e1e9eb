/** Servers leave events out of a change stream, so streamed collections are compared again and again, slowly. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Work } from '../../engine/work.js';
import { type CollectionSweep, firstComparedAt, SweepProgress } from '../../store/sweep-progress.js';
import { type ComparedPage, compareSpan, walkKeys } from '../compare/comparison.js';
import { classifyError } from '../connection/errors.js';
import { collectionPair, type CollectionPair } from '../job/collection-pair.js';
import type { EngineContext } from '../job/context.js';
import { findingAbout, keysOf } from '../job/mapped-document.js';
import { type MongoRecord, type Side, withDetails } from '../mapping/details.js';
import { sortOutExtras } from '../ownership/extras.js';
import { splitByCount } from '../plan/partition.js';
import { ALL_KEYS, type KeySpan } from '../read/key-span.js';
import { SweepPace, type SweepSuspects } from './sweep-suspects.js';

const DOCUMENTS_PER_SPAN = 4000;
/** The least time between two passes over one collection, and between two checkpoints. */
const PERIOD_MS = { free: 10_000, charged: 60_000 };
const AFTER_LASTING_FAULT_MS = 60_000;
const IDLE_MS = 1000;
const LISTED_FAULTS = 5;

/** What remains of a pass, in the order of one side's keys. */
type Rest = { side: Side; span: KeySpan };

const WHOLE: Rest = { side: 'source', span: ALL_KEYS };

/** The records of one source's streamed collections, and when they were read. */
export interface Listing {
  records: MongoRecord[];
  at: number;
}

/** Compares the collection whose last comparison is oldest, a span at a time. It only reads. */
export class Sweep {
  private readonly progress: SweepProgress;
  private readonly pace: SweepPace;
  private sweeps: Map<string, CollectionSweep> | null = null;
  private readonly unsaved = new Set<string>();
  private savedAt = -Infinity;
  private readonly postponed = new Map<string, { until: number; fault: string | null }>();
  private eligible: { listing: Listing; records: MongoRecord[] } | null = null;

  constructor(
    private readonly context: EngineContext,
    private readonly work: Work,
    private readonly source: string,
    private readonly listing: () => Listing | null,
    private readonly suspects: SweepSuspects,
  ) {
    this.progress = new SweepProgress(context.jobStore);
    this.pace = new SweepPace(work);
  }

  /** Ends only with its signal. A fault of the store or the job is left to the applier, which meets it too. */
  async run(): Promise<void> {
    const { signal } = this.work;
    while (!signal.aborted) {
      const hasWorked = await this.step().catch(() => false);
      if (!hasWorked) await sleep(IDLE_MS, undefined, { signal }).catch(() => undefined);
    }
  }

  private async step(): Promise<boolean> {
    const listing = this.listing();
    if (!listing) return false;
    const sweeps = (this.sweeps ??= await this.progress.collections());
    const now = Date.now();
    if (now - this.savedAt > this.periodMs()) await this.save(listing, sweeps);
    let oldest: { record: MongoRecord; at: number } | null = null;
    for (const record of this.eligibleIn(listing)) {
      const at = this.comparedAt(record, now);
      const isDue = now - at > this.periodMs() && now > (this.postponed.get(record.id)?.until ?? 0);
      if (isDue && record.state === 'streaming' && at < (oldest?.at ?? Infinity)) oldest = { record, at };
    }
    if (!oldest) return false;
    const { id, source } = oldest.record;
    try {
      const next = await this.advance(id, sweeps.get(id) ?? { comparedAt: null, pass: null });
      if (next) {
        sweeps.set(id, next);
        this.unsaved.add(id);
        this.postponed.delete(id);
      } else this.postponed.set(id, { until: Date.now() + this.periodMs(), fault: null });
    } catch (error) {
      const { passing, message } = classifyError(error);
      const fault = passing ? null : `${source} cannot be compared in the background: ${message}`;
      this.postponed.set(id, { until: Date.now() + (passing ? this.periodMs() : AFTER_LASTING_FAULT_MS), fault });
    }
    return true;
  }

  /** Compares the next span. Null if the collection has other work to do first. */
  private async advance(id: string, sweep: CollectionSweep): Promise<CollectionSweep | null> {
    await this.work.pace(0);
    this.pace.begin();
    const startedAt = sweep.pass?.startedAt ?? Date.now();
    const record = await this.context.jobStore.forPolling().collection(id);
    if (record?.state !== 'streaming') return null;
    const pair = await this.pairOf(record);
    const { side, span } = (sweep.pass?.rest as Rest | undefined) ?? WHOLE;
    const [first = span, remaining] = await splitByCount(pair[side], span, 2, DOCUMENTS_PER_SPAN);
    // Where the sides order their keys differently, the source's spans do not cover the destination.
    const { collations } = pair.details;
    const walksTwice = collations.source !== collations.destination && !pair.rewritesKeys;
    const work = this.workFor(pair);
    const read = async (pages: AsyncGenerator<ComparedPage>): Promise<boolean> => {
      let isUnaligned = false;
      for await (const page of pages) {
        isUnaligned ||= page.unaligned;
        await this.suspects.submit(record, keysOf(page.findings), this.pace);
        await this.pace.rest(page.read / work.batchLimit());
      }
      return isUnaligned;
    };
    const mayHaveExtras = side === 'destination' || ((await read(compareSpan(pair, work, first))) && !walksTwice);
    if (mayHaveExtras && !pair.rewritesKeys) await read(extrasIn(pair, work, first));

    let rest: Rest | null = remaining ? { side, span: remaining } : null;
    if (walksTwice && side === 'source') rest ??= { side: 'destination', span: ALL_KEYS };
    return rest ? { ...sweep, pass: { startedAt, rest } } : { comparedAt: startedAt, pass: null };
  }

  /** As the first comparison reads: from secondaries if the config says so, which must not be behind this moment. */
  private async pairOf(record: MongoRecord): Promise<CollectionPair> {
    const { spec, servers } = this.context;
    const usesSecondaries = spec.readPreference === 'secondaryPreferred' && record.details.notBefore !== null;
    const now = usesSecondaries ? await servers.get(this.source).now() : null;
    const current = now ? withDetails(record, { notBefore: now.position }) : record;
    return collectionPair(this.context, this.work.job, { ...current, stage: 'compare' });
  }

  private workFor(pair: CollectionPair): Work {
    const { metering } = this.context.servers.platformOf(pair.details.destinationServer);
    const metered = { ...pair, provisioning: pair.task.destination.provisioning };
    return metering?.paced(metered, this.pace.work, 'compare') ?? this.pace.work;
  }

  /** The cut-over compares the others whole, and until then they may differ. */
  private eligibleIn(listing: Listing): MongoRecord[] {
    const isEligible = (record: MongoRecord): boolean => {
      if (record.state === 'dropped' || record.details.kind === 'view') return false;
      const { comparedAtCutover, ordered, dedicated } = collectionPair(this.context, this.work.job, record);
      return !comparedAtCutover && !(ordered && dedicated) && (this.work.job.flows[record.task]?.apply ?? false);
    };
    if (this.eligible?.listing !== listing) this.eligible = { listing, records: listing.records.filter(isEligible) };
    return this.eligible.records;
  }

  private comparedAt(record: MongoRecord, now: number): number {
    return Math.max(firstComparedAt(record, now), this.sweeps?.get(record.id)?.comparedAt ?? 0);
  }

  private periodMs(): number {
    const isCharged = this.context.servers.all().some(({ capabilities }) => capabilities.chargesReads);
    return isCharged ? PERIOD_MS.charged : PERIOD_MS.free;
  }

  private async save(listing: Listing, sweeps: Map<string, CollectionSweep>): Promise<void> {
    const records = this.eligibleIn(listing);
    const oldestAt = records.reduce((least, it) => Math.min(least, this.comparedAt(it, listing.at)), listing.at);
    const faults = records.flatMap(({ id }) => this.postponed.get(id)?.fault ?? []).slice(0, LISTED_FAULTS);
    const changed = [...sweeps].filter(([id]) => this.unsaved.has(id));
    await this.work.confirm();
    this.work.signal.throwIfAborted();
    await this.progress.save(this.source, { oldestAt, faults }, changed);
    this.unsaved.clear();
    this.savedAt = Date.now();
  }
}

function extrasIn(pair: CollectionPair, work: Work, span: KeySpan): AsyncGenerator<ComparedPage> {
  return walkKeys(pair.destination, work, span, async (keys) =>
    (await sortOutExtras(pair, keys)).extras.map((key) => findingAbout('extra', key)),
  );
}
