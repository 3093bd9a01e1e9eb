/**
 * A shortcut for rows that arrive unchanged: their bytes go from the result straight into requests. Whatever this
 * leaves, also after an error, takes the general way, which writes the same cells.
 */
import { mapConcurrently } from '../../batching/concurrency.js';
import { tokenIn } from '../catalog/ring.js';
import { type Column, isKey } from '../catalog/tables.js';
import { type Routing, routingKeyOf } from '../connection/encoded-writes.js';
import { cellEnd, LENGTH_BYTES, type RawRow, type RawRows } from '../connection/raw-rows.js';
import type { TablePair } from '../job/table-pair.js';
import type { ColumnSource } from '../mapping/columns.js';
import { UNCHANGED } from '../values/convert.js';
import { requestsAtOnce } from '../write/batcher.js';
import type { Writer } from '../write/writer.js';
import { RowSplicer, sameCell, type SplicedRow } from './row-splicer.js';
import { Vacancy } from './vacancy.js';

/** What the server counts for a cell beside its value and length, about. */
const CELL_OVERHEAD = 12;

export interface Copied {
  written: number;
  /** Of the written rows' values. */
  bytes: number;
  /** Those of the written that have a TTL. */
  expiring: number;
  left: RawRow[];
}

interface PageRow {
  index: number;
  start: number;
  spliced: SplicedRow;
}

export class VerbatimCopier {
  private readonly splicer: RowSplicer;
  private readonly partitionPlaces: number[];
  /** A list must not be written over itself, so with lists the shortcut serves only rows that the target lacks. */
  private readonly vacancy: Vacancy | null;

  private constructor(
    private readonly pair: TablePair,
    private readonly writer: Writer,
    targets: Column[],
  ) {
    this.splicer = new RowSplicer(pair.mapping.target, targets);
    this.partitionPlaces = pair.mapping.target.partitionKey.map((column) => targets.indexOf(column));
    this.vacancy = pair.target.accumulates ? new Vacancy(pair) : null;
  }

  /** Null for a table that is filtered, reshaped or stamped again, or has static columns, counters or unfrozen UDTs. */
  static of(pair: TablePair, writer: Writer): VerbatimCopier | null {
    const { selected, columnSources, excluded, keepsPartitions, target } = pair.mapping;
    const unchanged = columnSources.filter(isUnchanged);
    const targets = selected.flatMap((column) => unchanged.find(({ origin }) => origin === column)?.target ?? []);
    const isOneToOne = targets.length === selected.length && targets.length === columnSources.length && keepsPartitions;
    const isUntouched = !excluded && !target.hasCounters && pair.reshaper.keepsStamps;
    const isSafe = !pair.target.accumulates || (pair.keepsTokens && !writer.followsDoubt);
    const serves = isOneToOne && isUntouched && isSafe && pair.targetCluster.takesEncoded;
    return serves ? new VerbatimCopier(pair, writer, targets) : null;
  }

  async copy(page: RawRows): Promise<Copied> {
    const { body } = page;
    const batches = this.writer.batcher.batchesOf(this.partitionsOf(page, (await this.vacancy?.firstIn(page)) ?? 0), {
      bytesOf: ({ spliced }) =>
        spliced.statements.reduce((sum, { bytes, valueCount }) => sum + bytes + CELL_OVERHEAD * valueCount, 0),
      tokenOf: ({ start }) => tokenIn([body.subarray(start + LENGTH_BYTES, cellEnd(body, start))]),
    });
    const copied: Copied = { written: 0, bytes: 0, expiring: 0, left: [] };
    const isWritten = new Uint8Array(page.length);
    try {
      await mapConcurrently(batches, requestsAtOnce(batches), async (batch) => {
        const statements = [];
        for (const { spliced } of batch) statements.push(...spliced.statements);
        await this.writer.sendEncoded(this.routing(body, batch[0]?.start ?? 0), statements);
        for (const { index, spliced } of batch) {
          isWritten[index] = 1;
          copied.written++;
          copied.bytes += spliced.bytes;
          if (spliced.expires) copied.expiring++;
        }
      });
    } catch {
      // The general way meets the same error, and knows whether to repeat, to reject one row or to give up.
    }
    for (let index = 0; index < page.length; index++) if (!isWritten[index]) copied.left.push(page.at(index));
    return copied;
  }

  /** A partition's rows adjoin, and begin with its token. */
  private partitionsOf({ body, starts }: RawRows, first: number): PageRow[][] {
    const partitions: PageRow[][] = [];
    for (let index = first; index < starts.length; index++) {
      const start = starts[index] ?? 0;
      const spliced = this.splicer.splice(body, start);
      if (!spliced) continue;
      const open = partitions.at(-1);
      if (open?.[0] && sameCell(body, open[0].start, start)) open.push({ index, start, spliced });
      else partitions.push([{ index, start, spliced }]);
    }
    return partitions;
  }

  private routing(body: Buffer, rowStart: number): Routing {
    const parts = this.partitionPlaces.map((place) => {
      let offset = rowStart;
      for (let skipped = 0; skipped <= place; skipped++) offset = cellEnd(body, offset);
      return body.subarray(offset + LENGTH_BYTES, cellEnd(body, offset));
    });
    return { keyspace: this.pair.mapping.target.keyspace, routingKey: routingKeyOf(parts) };
  }
}

function isUnchanged(columnSource: ColumnSource): boolean {
  if (columnSource.from !== 'column' || columnSource.convert !== UNCHANGED) return false;
  const { origin, target } = columnSource;
  const isPlain = ({ kind, type }: Column): boolean => kind !== 'static' && !(type.multiCell && type.kind === 'udt');
  const isAlike = isKey(origin) === isKey(target) && origin.type.multiCell === target.type.multiCell;
  return isAlike && isPlain(origin) && isPlain(target);
}
