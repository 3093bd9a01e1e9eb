import type { Problem } from '../../engine/assessment.js';
import { keyspacesOf, resolveName, tablesOf, titleOf } from '../catalog/tables.js';
import { type EngineContext, STORE_TABLE, type TableNames } from '../job/context.js';
import { TRACKING_TABLES } from '../job/tracking.js';
import { createsSchema } from '../schema/missing.js';

const BOOKKEEPING = [STORE_TABLE, ...TRACKING_TABLES];

export interface Discovery {
  tables: TableNames[];
  /** The origin's tables that cannot be copied as things are. Each has a problem. */
  refused: TableNames[];
  /** Tables that a `keyspace.*` of the target covers, and that no table of the origin goes to. */
  targetOnly: string[];
  problems: Problem[];
}

/** The tables that the properties name. Those that are not there are problems, and are left out. */
export async function discover(context: EngineContext): Promise<Discovery> {
  const { spec, origin, target, kind } = context;
  const [originKeyspaces, targetKeyspaces] = await Promise.all([
    keyspacesOf(origin.cluster),
    keyspacesOf(target.cluster),
  ]);
  const sameCluster = origin.cluster.hostIds.some((id) => target.cluster.hostIds.includes(id));
  const tables = new Map<string, TableNames>();
  const refused: TableNames[] = [];
  const targetOnly = new Set<string>();
  const problems: Problem[] = [];
  const refuse = (subject: string, message: string, remedy: string): void =>
    void problems.push({ severity: 'error', subject, message, remedy });
  for (const patterns of spec.tables) {
    const from = resolveName(patterns.origin.keyspace, originKeyspaces);
    const to = resolveName(patterns.target.keyspace, targetKeyspaces);
    const [originTables, targetTables] = await Promise.all([
      tablesOf(origin.cluster, from),
      tablesOf(target.cluster, to),
    ]);
    const names = patterns.origin.table
      ? [resolveName(patterns.origin.table, originTables)]
      : originTables.filter((name) => !BOOKKEEPING.includes(name));
    for (const table of patterns.origin.table ? [] : targetTables) {
      if (!BOOKKEEPING.includes(table)) targetOnly.add(titleOf({ keyspace: to, table }));
    }
    if (names.length === 0) refuse(`${from}.*`, 'The origin has no table there.', 'Check schema.origin.keyspaceTable.');
    for (const table of names) {
      const names = {
        origin: { keyspace: from, table },
        target: {
          keyspace: to,
          table: patterns.target.table ? targetName(patterns.target.table, targetTables, table) : table,
        },
      };
      const [source, destination] = [titleOf(names.origin), titleOf(names.target)];
      if (!originTables.includes(table)) {
        refuse(source, 'The origin has no such table.', 'Check schema.origin.keyspaceTable.');
      } else if (kind !== 'guardrail' && !createsSchema(context) && !targetTables.includes(names.target.table)) {
        refuse(
          destination,
          'The target has no such table.',
          'Create it, or have run do so: spark.cdm.docferry.schema.create true.',
        );
      } else if (kind !== 'guardrail' && sameCluster && source === destination) {
        refuse(
          source,
          'Origin and target are the same table.',
          'Check connect.target.host and schema.target.keyspaceTable.',
        );
      } else {
        tables.set(`${source} ${destination}`, names);
        continue;
      }
      if (originTables.includes(table)) refused.push(names);
    }
  }
  for (const { target: name } of tables.values()) targetOnly.delete(titleOf(name));
  return { tables: [...tables.values()], refused, targetOnly: [...targetOnly], problems };
}

/** A table that is yet to be created keeps the letter case of the origin's. */
function targetName(written: string, existing: string[], originName: string): string {
  const name = resolveName(written, existing);
  return existing.includes(name) ? name : resolveName(written, [originName]);
}

export const TABLES_AT_ONCE = 4;
