import type { Work } from '../../engine/work.js';
import type { SeenWrites } from '../../pipeline/quiet-period.js';
import { type Burst, type CollectionBursts, joinBursts, readWriteTimes } from '../../store/write-times.js';
import { unexpiredFilters } from '../compare/expiry.js';
import { collectionPair } from '../job/collection-pair.js';
import type { EngineContext } from '../job/context.js';
import type { MongoRecord } from '../mapping/details.js';
import { eventlessAmong, readWriteCounts, writtenBetween } from './counted-writes.js';
import type { CutoverMemory } from './memory.js';

/** Older deletes cannot lengthen a quiet period, so their collections' TTL rules are not worth a request. */
const RECENT_MS = 60_000;

/** What a cut-over knows of the application's writes: those on record, and those that it meets itself. */
export class SourceActivity {
  /** Set by any write that this step meets, however old. */
  isWrittenTo = false;
  private records = new Map<string, MongoRecord>();
  private eventless: MongoRecord[] = [];
  private readonly expiring = new Map<string, boolean>();

  constructor(
    private readonly context: EngineContext,
    private readonly work: Work,
    private readonly memory: Pick<CutoverMemory, 'writes' | 'writeCounts'>,
  ) {}

  async listCollections(): Promise<void> {
    const records = await this.context.jobStore.collections();
    this.records = new Map(records.map((record) => [record.id, record]));
    this.eventless = eventlessAmong(this.context, this.work, records);
  }

  noteWrite(at: number): void {
    this.isWrittenTo = true;
    this.memory.writes = joinBursts([...this.memory.writes, [at, at]]);
  }

  /** Notes a write to a time series or to stored functions since the last call. One that a block refused counts too. */
  async countWrites(): Promise<void> {
    const counts = await readWriteCounts(this.context, this.eventless);
    if (writtenBetween(this.memory.writeCounts, counts).length > 0) this.noteWrite(counts.at);
    this.memory.writeCounts = counts;
  }

  /** Leaves out what came after `until`. */
  async seen(until = Infinity): Promise<Omit<SeenWrites, 'requestedAt'>> {
    const stored = await readWriteTimes(this.context.jobStore);
    const collections: CollectionBursts[] = [];
    for (const it of stored.flatMap((record) => record.collections))
      if (!it.deletes || !(await this.mayBeExpiry(it))) collections.push(it);
    const clipped = (bursts: Burst[]): Burst[] =>
      joinBursts(bursts.filter(([from]) => from <= until).map(([from, to]) => [from, Math.min(to, until)]));
    return {
      bursts: clipped([...this.memory.writes, ...[...stored, ...collections].flatMap(({ bursts }) => bursts)]),
      collections: collections.flatMap(({ collectionId, bursts }) => {
        const name = this.records.get(collectionId)?.source;
        return name ? { name, bursts: clipped(bursts) } : [];
      }),
    };
  }

  /** The applier tells TTL's deletes from others only during the cut-over, and then they are among those met. */
  private async mayBeExpiry({ collectionId, bursts }: CollectionBursts): Promise<boolean> {
    const record = this.records.get(collectionId);
    if (!record || Date.now() - (bursts.at(-1)?.[1] ?? 0) > RECENT_MS) return true;
    const expires =
      this.expiring.get(collectionId) ??
      (await unexpiredFilters(collectionPair(this.context, this.work.job, record))) !== null;
    this.expiring.set(collectionId, expires);
    return expires;
  }
}
