import { DocferryError } from '../../messages/errors.js';
import { qualified, type Table, titleOf } from '../catalog/tables.js';
import type { Cluster } from '../connection/cluster.js';
import { classifyError, isRefusal } from '../connection/errors.js';
import type { EngineContext, TableNames } from '../job/context.js';
import { assertNoError } from '../job/table-pair.js';
import { literalOf, tableCql, type TableOptions } from './cql.js';
import { missingSchema } from './missing.js';

/** Creates keyspaces, types and tables, if the job is to. Gives notes for the report. */
export async function createMissingSchema(context: EngineContext, pairs: TableNames[]): Promise<string[]> {
  const { cluster } = context.target;
  const { groundwork, tables, problems } = await missingSchema(context, pairs);
  assertNoError(problems);
  const notes = problems.map(({ subject, message }) => `${subject}: ${message}`);
  // One at a time: changes of schema at the same moment may part the nodes.
  for (const statement of groundwork) await insist(cluster, statement);
  for (const { table, options } of tables) {
    notes.push(`${titleOf(table)} was created from the origin’s schema.`, ...(await create(cluster, table, options)));
  }
  return notes;
}

/** Null if the target took the statement, else why it did not. */
export function refusalOf(cluster: Cluster, statement: string): Promise<string | null> {
  return cluster.changeSchema(statement).then(
    () => null,
    (error: unknown) => (isRefusal(error) ? (error as Error).message : Promise.reject(error as Error)),
  );
}

async function insist(cluster: Cluster, statement: string): Promise<void> {
  await cluster.changeSchema(statement).catch((error: unknown) => {
    if (!isRefusal(error)) throw error;
    const message = `The target refuses ${statement.split(/ \(| WITH /)[0]}: ${(error as Error).message}`;
    throw new DocferryError(
      'failed',
      message,
      classifyError(error).remedy ?? 'Create it yourself: plan prints the CQL.',
    );
  });
}

/** An option that the target refuses, such as a compaction strategy that it lacks, must not keep the rows out. */
async function create(cluster: Cluster, table: Table, options: TableOptions): Promise<string[]> {
  if ((await refusalOf(cluster, tableCql(table, options))) === null) return [];
  await insist(cluster, tableCql(table, {}));
  const notes: string[] = [];
  for (const [name, value] of Object.entries(options)) {
    const refusal = await refusalOf(cluster, `ALTER TABLE ${qualified(table)} WITH ${name} = ${literalOf(value)}`);
    if (refusal)
      notes.push(`${titleOf(table)} has the target’s default for ${name}. The origin’s was refused: ${refusal}`);
  }
  return notes;
}
