import { setTimeout as sleep } from 'node:timers/promises';
import { mapConcurrently } from '../../batching/concurrency.js';
import type { Work } from '../../engine/work.js';
import { Lease, LEASE_MS, SupersededError } from '../../store/lease.js';
import { tokenIn } from '../catalog/ring.js';
import type { Statement } from '../connection/cluster.js';
import { type Execution, type Routing, routingKeyOf } from '../connection/encoded-writes.js';
import { classifyError, isBadRow } from '../connection/errors.js';
import { sizeOf } from '../connection/raw-rows.js';
import { repeated } from '../connection/retry.js';
import type { TablePair } from '../job/table-pair.js';
import type { MappedRow, Rejection } from '../mapping/reshaper.js';
import type { RowWrite } from '../mapping/target-table.js';
import { append, lookUp, type StoredRow } from '../read/lookup.js';
import { cameOutWrong, needsReadingBack, statementsGiven, wouldWindBack } from './accumulating.js';
import { BATCH_STATEMENTS, Batcher, requestsAtOnce, type RowMeasures } from './batcher.js';

/** Cassandra drops a write that it has not applied within its timeout, which by default is at most five seconds. */
const SETTLE_MS = 6000;
/** How often a counter or list that came out wrong is written again. */
const REWRITE_ROUNDS = 3;
const WRONG_COUNTER =
  'a counter does not take the origin’s total, as happens once it has been deleted at the target, or while another client adds to it';
const COUNTER_AHEAD =
  'the target has counted more than the origin, and keeps its total; to overwrite it, set spark.cdm.docferry.overwriteCounters true';

const MEASURES: RowMeasures<MappedRow> = {
  bytesOf: ({ source }) => sizeOf(source) + 8 * source.length,
  tokenOf: ({ source }) => tokenIn(source),
};

export interface Refusal extends Rejection {
  entry: MappedRow;
  /** The target took the write, and holds something else all the same. */
  wasWritten: boolean;
}

/** Writes one range's rows. */
export class Writer {
  readonly batcher: Batcher;
  private lease: Lease | null = null;
  /** Writes of ours, or of a predecessor, of which it is not known that they have either landed or died. */
  private unsettled = 0;
  /** An earlier write may be on some replicas only, so only all of them together know what the target holds. */
  private readsAll = false;
  /** Those of the unsettled that `sendEncoded` has left to the next `write`. */
  private inherited = 0;

  private constructor(
    private readonly pair: TablePair,
    private readonly work: Work,
  ) {
    this.batcher = new Batcher(pair);
  }

  /** `name` is the same for every attempt at the range. */
  static async use<Result>(
    pair: TablePair,
    work: Work,
    name: string,
    body: (writer: Writer) => Promise<Result>,
  ): Promise<Result> {
    const writer = new Writer(pair, work);
    try {
      if (pair.target.accumulates) await writer.takeOver(name);
      return await body(writer);
    } finally {
      // A lease that stays taken only makes the successor wait.
      if (writer.unsettled === 0) await writer.lease?.release().catch(() => undefined);
    }
  }

  /** Makes sure that no earlier attempt still writes. */
  private async takeOver(name: string): Promise<void> {
    const { jobStore } = this.pair;
    this.lease = await Lease.take(jobStore, name);
    if (!this.lease.contested) {
      this.readsAll = this.lease.epoch > 1 && (await jobStore.read('marks', `${name}.doubted`)) !== null;
      return;
    }
    this.unsettled++;
    this.readsAll = true;
    // The record outlasts this attempt, which may hand the range back before it reaches the doubtful rows.
    await jobStore.write('marks', `${name}.doubted`, true);
    await sleep(LEASE_MS + SETTLE_MS, undefined, { signal: this.work.signal });
    this.unsettled--;
  }

  /** An earlier attempt's writes may be on some replicas only. */
  get followsDoubt(): boolean {
    return this.readsAll;
  }

  /** Sends once. After an error, the rows must be among those of the next `write`. */
  async sendEncoded(routing: Routing, statements: Execution[]): Promise<void> {
    if (this.lease) await this.lease.hold();
    try {
      await this.pair.targetCluster.writeEncoded(routing, statements);
    } catch (error) {
      if (this.lease && !isBadRow(error)) [this.inherited, this.unsettled] = [this.inherited + 1, this.unsettled + 1];
      throw error;
    }
  }

  /** Gives the rows that the target refused, and those whose counters would not come out right. */
  async write(entries: MappedRow[]): Promise<Refusal[]> {
    this.pair.reshaper.assertTtlsKnown(entries);
    if (!this.lease) return this.deliver(entries, (batch) => this.overwrite(batch));
    const before = await this.read(entries, this.readsAll);
    const refused = await this.deliver(entries, (batch) =>
      this.accumulate(batch, before, Math.min(1, this.inherited), this.pair.windsBack === 'any'),
    );
    [this.inherited, this.unsettled] = [0, this.unsettled - this.inherited];
    const unwritten = new Set(refused.map(({ entry }) => entry));
    for (const entry of this.pair.windsBack === 'any' ? [] : entries) {
      if (unwritten.has(entry) || !entry.rowWrites.some((each) => wouldWindBack(each, before.get(each)))) continue;
      unwritten.add(entry);
      refused.push({ entry, source: entry.source, reason: COUNTER_AHEAD, wasWritten: true });
    }
    const doubtful = entries.filter(
      (entry) => !unwritten.has(entry) && entry.rowWrites.some((each) => needsReadingBack(each, before.get(each))),
    );
    return [...refused, ...(await this.readBack(doubtful))];
  }

  /** A deleted counter may come back with its old total added, and a list of unknown writetime doubled. */
  private async readBack(entries: MappedRow[]): Promise<Refusal[]> {
    const { hasCounters } = this.pair.mapping.target;
    const wrongIn = (stored: Map<RowWrite, StoredRow>, some: MappedRow[]): MappedRow[] =>
      some.filter(({ rowWrites }) => rowWrites.some((each) => cameOutWrong(each, stored.get(each))));
    let wrong = wrongIn(await this.read(entries, false), entries);
    for (let round = 1; wrong.length > 0; round++) {
      // A replica that lags would have the difference added twice.
      const stored = await this.read(wrong, hasCounters);
      wrong = wrongIn(stored, wrong);
      if (round > REWRITE_ROUNDS) break;
      await this.deliver(wrong, (batch) => this.accumulate(batch, stored, round, this.pair.windsBack !== 'none'));
    }
    // A list that stays as it is has a newer write, which wins as in any other column.
    if (!hasCounters) return [];
    return wrong.map((entry) => ({ entry, source: entry.source, reason: WRONG_COUNTER, wasWritten: true }));
  }

  private async deliver(entries: MappedRow[], send: (batch: MappedRow[]) => Promise<void>): Promise<Refusal[]> {
    const partitions = new Map<string, MappedRow[]>();
    for (const entry of entries) append(partitions, entry.partition, entry);
    const refused: Refusal[] = [];
    const narrowDown = async (batch: MappedRow[]): Promise<void> => {
      try {
        await send(batch);
      } catch (error) {
        const [entry] = batch;
        if (!entry || !isBadRow(error)) throw error;
        if (batch.at(-1)?.partition !== entry.partition) this.batcher.keepPartitionsApart();
        if (batch.length > 1) for (const each of batch) await narrowDown([each]);
        else refused.push({ entry, source: entry.source, reason: classifyError(error).message, wasWritten: false });
      }
    };
    const batches = this.batcher.batchesOf([...partitions.values()], MEASURES);
    await mapConcurrently(batches, requestsAtOnce(batches), narrowDown);
    return refused;
  }

  private overwrite(batch: MappedRow[]): Promise<void> {
    const statements: Statement[] = [];
    for (const { rowWrites } of batch) {
      for (const rowWrite of rowWrites)
        for (const statement of rowWrite.group.statements(rowWrite)) statements.push(statement);
    }
    return repeated(() => this.send(batch, statements));
  }

  private async accumulate(
    batch: MappedRow[],
    known: Map<RowWrite, StoredRow>,
    round: number,
    mayWindBack: boolean,
  ): Promise<void> {
    const { hasCounters } = this.pair.mapping.target;
    let doubts = 0;
    await repeated(async () => {
      // A late list is replaced by the next try's. A late addition cannot be, so it is waited out.
      if (doubts > 0 && hasCounters) await sleep(SETTLE_MS, undefined, { signal: this.work.signal });
      const stored = doubts > 0 ? await this.read(batch, hasCounters) : known;
      const statements = batch.flatMap(({ rowWrites }) =>
        rowWrites.flatMap((rowWrite) =>
          statementsGiven(rowWrite, stored.get(rowWrite), { doubts: doubts + round, mayWindBack }),
        ),
      );
      try {
        await this.send(batch, statements);
      } catch (error) {
        if (!(error instanceof SupersededError) && !isBadRow(error))
          [doubts, this.unsettled] = [doubts + 1, this.unsettled + 1];
        throw error;
      }
    });
    this.unsettled -= doubts;
  }

  private read(entries: MappedRow[], fromAll: boolean): Promise<Map<RowWrite, StoredRow>> {
    return lookUp(this.pair, entries, { withStamps: true, consistency: fromAll ? 'ALL' : undefined });
  }

  private async send(batch: MappedRow[], statements: Statement[]): Promise<void> {
    const { keyspace, partitionKey, hasCounters } = this.pair.mapping.target;
    const key = batch[0]?.rowWrites[0]?.key.slice(0, partitionKey.length) ?? [];
    const routing = { keyspace, routingKey: routingKeyOf(key.filter((part) => part !== null)) };
    for (let start = 0; start < statements.length; start += BATCH_STATEMENTS) {
      if (this.lease) await this.lease.hold();
      await this.pair.targetCluster.writeRows(routing, statements.slice(start, start + BATCH_STATEMENTS), hasCounters);
    }
  }
}
