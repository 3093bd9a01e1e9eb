import { setTimeout as sleep } from 'node:timers/promises';
import type { CassandraSpec } from '../../model/cassandra-spec.js';
import { chunked, mapConcurrently } from '../../model/concurrency.js';
import type { Work } from '../../model/engine.js';
import { Lease, LEASE_MS, SupersededError } from '../../store/lease.js';
import type { Statement } from '../connection/cluster.js';
import { repeated } from '../connection/cluster.js';
import { classifyError, isBadRow } from '../connection/errors.js';
import { sizeOf } from '../connection/raw-rows.js';
import type { Route } from '../route.js';
import { statementsGiven } from './accumulating.js';
import type { Held } from './lookup.js';
import { append, lookUp } from './lookup.js';
import type { Entry, Rejection } from './reshaper.js';
import type { Unit } from './target-table.js';

export const REQUESTS_AT_ONCE = 64;
const BATCH_ROWS = 100;
const BATCH_BYTES = 64 * 1024;
const BATCH_STATEMENTS = 2000;
/** Cassandra drops a write that it has not applied within its timeout, which by default is at most five seconds. */
const SETTLE_MS = 6000;

export function batchesOf<Row>({ batchSize }: CassandraSpec, partition: Row[], bytesOf: (row: Row) => number): Row[][] {
  if (partition.length === 1) return [partition];
  return chunked(partition, Math.min(batchSize ?? BATCH_ROWS, BATCH_STATEMENTS), { weight: BATCH_BYTES, of: bytesOf });
}

/** Writes one range's rows in single-partition batches. */
export class Writer {
  private lease: Lease | null = null;
  /** Writes of ours, or of a predecessor, of which it is not known that they have either landed or died. */
  private unsettled = 0;
  /** An earlier write may stand on some replicas only, so only all of them together know what the target holds. */
  private readsAll = false;

  private constructor(
    private readonly route: Route,
    private readonly work: Work,
  ) {}

  /** `name` is the same for every attempt at the range. */
  static async use<Result>(
    route: Route,
    work: Work,
    name: string,
    body: (writer: Writer) => Promise<Result>,
  ): Promise<Result> {
    const writer = new Writer(route, work);
    try {
      if (route.target.accumulates) await writer.takeOver(name);
      return await body(writer);
    } finally {
      // A lease that stays taken only makes the successor wait.
      if (writer.unsettled === 0) await writer.lease?.release().catch(() => undefined);
    }
  }

  /** Makes sure that no earlier attempt still writes. */
  private async takeOver(name: string): Promise<void> {
    const { ledger } = this.route.context;
    this.lease = await Lease.take(ledger, name);
    if (!this.lease.contested) {
      this.readsAll = this.lease.epoch > 1 && (await ledger.read('marks', `${name}.doubted`)) !== null;
      return;
    }
    this.unsettled++;
    this.readsAll = true;
    // The mark outlasts this attempt, which may hand the range back before it reaches the doubtful rows.
    await ledger.write('marks', `${name}.doubted`, true);
    await sleep(LEASE_MS + SETTLE_MS, undefined, { signal: this.work.signal });
    this.unsettled--;
  }

  /** Gives the rows that the target refused. */
  async write(entries: Entry[]): Promise<(Rejection & { entry: Entry })[]> {
    const partitions = new Map<string, Entry[]>();
    for (const entry of entries) append(partitions, entry.partition, entry);
    const { spec } = this.route.context;
    const batches = [...partitions.values()].flatMap((all) => batchesOf(spec, all, ({ source }) => sizeOf(source)));
    const held = this.lease && (await this.read(entries, this.readsAll));
    const refused: (Rejection & { entry: Entry })[] = [];
    const deliver = async (batch: Entry[]): Promise<void> => {
      try {
        await (held ? this.accumulate(batch, held) : this.overwrite(batch));
      } catch (error) {
        const [entry] = batch;
        if (!entry || !isBadRow(error)) throw error;
        if (batch.length > 1) for (const each of batch) await deliver([each]);
        else refused.push({ entry, source: entry.source, reason: classifyError(error).message });
      }
    };
    await mapConcurrently(batches, REQUESTS_AT_ONCE, deliver);
    return refused;
  }

  private overwrite(batch: Entry[]): Promise<void> {
    const statements: Statement[] = [];
    for (const { units } of batch) {
      for (const unit of units) for (const statement of unit.shape.statements(unit)) statements.push(statement);
    }
    return repeated(() => this.send(statements));
  }

  private async accumulate(batch: Entry[], known: Map<Unit, Held>): Promise<void> {
    const { hasCounters } = this.route.mapping.target;
    let doubts = 0;
    await repeated(async () => {
      // A late list is replaced by the next try's. A late addition cannot be, so it is waited out.
      if (doubts > 0 && hasCounters) await sleep(SETTLE_MS, undefined, { signal: this.work.signal });
      const held = doubts > 0 ? await this.read(batch, hasCounters) : known;
      const statements = batch.flatMap(({ units }) =>
        units.flatMap((unit) => statementsGiven(unit, held.get(unit), doubts)),
      );
      try {
        await this.send(statements);
      } catch (error) {
        if (!(error instanceof SupersededError) && !isBadRow(error))
          [doubts, this.unsettled] = [doubts + 1, this.unsettled + 1];
        throw error;
      }
    });
    this.unsettled -= doubts;
  }

  private read(entries: Entry[], fromAll: boolean): Promise<Map<Unit, Held>> {
    return lookUp(this.route, entries, { withStamps: true, consistency: fromAll ? 'ALL' : undefined });
  }

  private async send(statements: Statement[]): Promise<void> {
    const { context, mapping } = this.route;
    for (let start = 0; start < statements.length; start += BATCH_STATEMENTS) {
      if (this.lease) await this.lease.hold();
      await context.target.cluster.write(statements.slice(start, start + BATCH_STATEMENTS), mapping.target.hasCounters);
    }
  }
}
