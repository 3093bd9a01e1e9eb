/** Asks the origin whether it has the originals of the target's rows. */
import { mapConcurrently } from '../../batching/concurrency.js';
import type { CollectionWork } from '../../engine/work.js';
import { isKey, titleOf } from '../catalog/tables.js';
import { isBadRow } from '../connection/errors.js';
import type { Value } from '../connection/raw-rows.js';
import type { EngineContext } from '../job/context.js';
import { keepsTokens } from '../job/table-pair.js';
import type { ColumnMapping, ColumnSource } from '../mapping/columns.js';
import { identityOf } from '../mapping/selection.js';
import { type Convert, UNCHANGED } from '../values/convert.js';
import { KeyReader, PARTITIONS_WORTH_A_SCAN, QUERIES_AT_ONCE, queriesFor } from './key-reader.js';
import { append } from './lookup.js';
import { traceDigests } from './trace-digests.js';
import { convertedOrNull, Tracer } from './traces.js';

/** No two values of these types convert to the same one. Texts do: '01' and '1' are one number. */
const CONVERTED_ONE_TO_ONE = ['int', 'bigint', 'varint', 'blob'];

/** A row of the target, or one of its cells. */
export interface Sought {
  token: Value;
  key: Value[];
  trace: string;
}

/** How a column of the origin's key follows from the target's key. */
interface Reversal {
  place: number;
  convert: Convert;
}

export function isOneToOne(source: ColumnSource): boolean {
  if (source.from === 'constant' || source.convert === UNCHANGED) return true;
  return source.from === 'column' && CONVERTED_ONE_TO_ONE.includes(source.origin.type.kind);
}

export class Originals {
  private readonly tracer: Tracer;
  /** For as many of the origin's first key columns as the target's key tells. */
  private readonly reversals: Reversal[] = [];

  constructor(
    private readonly context: Pick<EngineContext, 'converters' | 'origin' | 'spec' | 'target'>,
    private readonly work: CollectionWork,
    private readonly mapping: ColumnMapping,
    traced: string[],
  ) {
    const { origin, columnSources } = mapping;
    this.tracer = new Tracer(context.spec, mapping, traced);
    const keySources = columnSources.filter(({ target }) => isKey(target));
    // An empty text at the target may stand for a clustering value that the original lacks.
    for (const column of origin.allowsShortKeys ? origin.partitionKey : origin.primaryKey) {
      const place = keySources.findIndex(
        (each) => each.from === 'column' && each.origin === column && isOneToOne(each),
      );
      const source = keySources[place];
      if (source?.from !== 'column') break;
      const convert =
        source.convert === UNCHANGED ? UNCHANGED : context.converters.between(source.target.type, column.type);
      if (!convert) break;
      this.reversals.push({ place, convert });
    }
  }

  /** Those that no row of the origin accounts for. They are given, and returned, in the target's token order. */
  async lacking<Item extends Sought>(sought: Item[]): Promise<Item[]> {
    if (sought.length === 0) return [];
    const { context, mapping, tracer } = this;
    const open = new Set(sought.map(({ trace }) => trace));
    const reader = new KeyReader(context.origin.cluster, tracer.selection, (row) => {
      for (const trace of tracer.tracesOf(row)) open.delete(trace);
    });
    const [first, last] = [sought[0]?.token, sought.at(-1)?.token];
    const isScanned =
      keepsTokens(context, mapping) &&
      new Set(sought.map(({ token }) => token?.toString('latin1'))).size >= PARTITIONS_WORTH_A_SCAN &&
      (await reader.between(first, last, 2 * sought.length));
    const unseen = sought.filter(
      ({ token, trace }) => open.has(trace) && (!isScanned || first?.equals(token ?? first)),
    );
    const { queries, untold } = this.queriesFor(unseen);
    await mapConcurrently(queries, QUERIES_AT_ONCE, (keys) => readUnder(reader, keys));
    if (untold.length > 0) {
      const includes = await traceDigests(context.origin, tracer, this.work, titleOf(mapping.origin));
      for (const { trace } of untold) if (includes(trace)) open.delete(trace);
    }
    return sought.filter(({ trace }) => open.has(trace));
  }

  /** `untold` are those whose key does not tell the origin's partition. */
  private queriesFor(sought: Sought[]): { queries: Value[][][]; untold: Sought[] } {
    const partitionLength = this.mapping.origin.partitionKey.length;
    const partitions = new Map<string, Value[][]>();
    const asked = new Set<string>();
    const untold: Sought[] = [];
    for (const each of sought) {
      const key: Value[] = [];
      for (const { place, convert } of this.reversals) {
        const value = each.key[place];
        if (!value) break;
        key.push(convertedOrNull(convert, value));
      }
      const identity = identityOf(key);
      if (key.length < partitionLength) untold.push(each);
      else if (!key.includes(null) && !asked.has(identity))
        append(partitions, identityOf(key.slice(0, partitionLength)), key);
      asked.add(identity);
    }
    return { queries: [...partitions.values()].flatMap((keys) => queriesFor(keys, this.reversals.length)), untold };
  }
}

/** The origin has no row under a key that it refuses, such as an empty one, or a text that is not ASCII. */
async function readUnder(reader: KeyReader, keys: Value[][]): Promise<void> {
  try {
    await reader.under(keys, { firstOnly: false });
  } catch (error) {
    if (!isBadRow(error)) throw error;
    if (keys.length > 1) for (const key of keys) await readUnder(reader, [key]);
  }
}
