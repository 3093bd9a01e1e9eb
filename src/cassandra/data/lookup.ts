/** Reads what the target holds under given keys. */
import type { ConsistencyLevel } from '../../model/cassandra-spec.js';
import { chunked, mapConcurrently } from '../../model/concurrency.js';
import type { Statement } from '../connection/cluster.js';
import type { RawRow } from '../connection/raw-rows.js';
import { hasStamps } from '../plan/mapping.js';
import type { Route } from '../route.js';
import { equalTo, namesOf, tokenOf } from '../schema.js';
import type { Entry } from './reshaper.js';
import { identityOf, Selection } from './selection.js';
import type { Shape, Unit } from './target-table.js';

/** Within the usual guardrails on IN. */
const KEYS_PER_QUERY = 20;
const QUERIES_AT_ONCE = 32;
/** Fewer partitions than this are cheaper to ask for by key. */
const PARTITIONS_WORTH_A_SCAN = 8;

export interface Held {
  selection: Selection;
  row: RawRow;
}

export interface LookupOptions {
  withStamps: boolean;
  consistency?: ConsistencyLevel;
}

/** Units that the target lacks are absent from the result. */
export async function lookUp(route: Route, entries: Entry[], options: LookupOptions): Promise<Map<Unit, Held>> {
  const held = new Map<Unit, Held>();
  for (const shape of [route.target.regular, route.target.statics]) {
    if (shape) await new Lookup(route, shape, options, held).find(entries);
  }
  return held;
}

class Lookup {
  private readonly selection: Selection;
  private readonly wanted = new Map<string, Unit[]>();

  constructor(
    private readonly route: Route,
    private readonly shape: Shape,
    private readonly options: LookupOptions,
    private readonly held: Map<Unit, Held>,
  ) {
    const { table, key, columns } = shape;
    const stamped = options.withStamps ? columns.filter((column) => hasStamps(table, column)) : [];
    this.selection = new Selection(table, [...key, ...columns], stamped);
  }

  async find(entries: Entry[]): Promise<void> {
    const partitions = new Map<string, Unit[]>();
    for (const { partition, units } of entries) {
      for (const unit of units.filter(({ shape }) => shape === this.shape)) {
        append(partitions, partition, unit);
        append(this.wanted, identityOf(unit.key), unit);
      }
    }
    if (partitions.size >= PARTITIONS_WORTH_A_SCAN && !this.shape.isStatic) await this.scan(entries);
    const unfound = [...partitions.values()].map((units) => units.filter((unit) => !this.held.has(unit)));
    const groups = unfound.flatMap((units) => chunked(units, KEYS_PER_QUERY));
    await mapConcurrently(groups, QUERIES_AT_ONCE, (units) => this.read(this.byKey(units), KEYS_PER_QUERY + 1));
  }

  /** Where both sides have the same tokens, one query finds most rows. It is only a short cut: keys decide the rest. */
  private async scan(entries: Entry[]): Promise<void> {
    const { mapping, context } = this.route;
    if (!mapping.keepsPartitions || context.origin.ring.partitioner !== context.target.ring.partitioner) return;
    const token = tokenOf(this.shape.table);
    // The first partition may have begun many pages ago.
    const query = `${this.selection.text} WHERE ${token} > ? AND ${token} <= ? LIMIT ?`;
    const limit = Buffer.alloc(4);
    limit.writeInt32BE(entries.length);
    await this.read({ query, params: [entries[0]?.source[0], entries.at(-1)?.source[0], limit] }, entries.length + 1);
  }

  private byKey(units: Unit[]): Statement {
    const { table, key, isStatic } = this.shape;
    const first = units[0]?.key ?? [];
    const clustering = key.slice(table.partitionKey.length);
    if (units.length === 1 || isStatic || clustering.length === 0) {
      return { query: `${this.selection.text} WHERE ${equalTo(key)} LIMIT 1`, params: first };
    }
    // Filled up with repeats, so that one prepared statement serves.
    const keys = Array.from({ length: KEYS_PER_QUERY }, (_, index) =>
      (units[index]?.key ?? first).slice(-clustering.length),
    );
    const tuples = keys.map((parts) => `(${parts.map(() => '?').join(', ')})`).join(', ');
    return {
      query: `${this.selection.text} WHERE ${equalTo(table.partitionKey)} AND (${namesOf(clustering)}) IN (${tuples})`,
      params: [...first.slice(0, table.partitionKey.length), ...keys.flat()],
    };
  }

  private async read(statement: Statement, size: number): Promise<void> {
    const { selection, shape, options } = this;
    let after: string | null = null;
    do {
      const page = await this.route.context.target.cluster.read(statement, {
        size,
        after,
        consistency: options.consistency,
      });
      for (const row of page.rows.all()) {
        const units = this.wanted.get(identityOf(row.slice(1, 1 + shape.key.length))) ?? [];
        for (const unit of units) this.held.set(unit, { selection, row });
      }
      after = page.next;
    } while (after !== null);
  }
}

export function append<Key, Item>(groups: Map<Key, Item[]>, key: Key, item: Item): void {
  const group = groups.get(key);
  if (group) group.push(item);
  else groups.set(key, [item]);
}
