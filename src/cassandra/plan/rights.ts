/** Asks for every right that the job will use, before it starts. */
import { problem, type Problem } from '../../engine/assessment.js';
import { readDefinition } from '../catalog/read-table.js';
import { grantOf, lackedRights, mayCreateIn, mayCreateKeyspaces, type TableRight } from '../catalog/rights.js';
import { keyspacesOf, qualified, quote, type TableName, titleOf } from '../catalog/tables.js';
import type { Cluster } from '../connection/cluster.js';
import { type EngineContext, STORE_TABLE, type TableNames } from '../job/context.js';
import { TRACKING_TABLES } from '../job/tracking.js';
import type { MissingSchema } from '../schema/missing.js';

const OTHER_STORE =
  'Or set spark.cdm.docferry.store.keyspace to another keyspace, or docferry.store.local to true if all workers run on this machine.';

/** Rights that are lacking on a table that exists. */
export async function tableRightProblems(cluster: Cluster, name: TableName, wanted: TableRight[]): Promise<Problem[]> {
  const table = await readDefinition(cluster, name);
  const lacked = table ? await lackedRights(cluster, table, wanted) : [];
  if (lacked.length === 0) return [];
  const message = `The role ${cluster.role} lacks ${lacked.join(' and ')} on it at the ${cluster.side}.`;
  return [problem('error', titleOf(name), message, grantOf(cluster, lacked, qualified(name)))];
}

/** For the store, CDM's tracking tables and the schema that is to be created. Who creates a thing has all rights on it. */
export async function jobRightProblems(
  { kind, spec, storePlace, target: { cluster } }: EngineContext,
  pairs: TableNames[],
  missing: MissingSchema,
): Promise<Problem[]> {
  const keyspaces = await keyspacesOf(cluster);
  const problems: Problem[] = [];
  const needCreate = async (keyspace: string, purpose: string, alternative: string): Promise<void> => {
    if (!keyspaces.includes(keyspace) || (await mayCreateIn(cluster, keyspace))) return;
    const remedy = `${grantOf(cluster, ['CREATE'], `KEYSPACE ${quote(keyspace)}`)} ${alternative}`;
    problems.push(problem('error', keyspace, `The role ${cluster.role} lacks CREATE there, ${purpose}.`, remedy));
  };
  const needTable = async (name: TableName, alternative: string): Promise<void> => {
    if (!(await readDefinition(cluster, name))) return needCreate(name.keyspace, `for ${name.table}`, alternative);
    const lacks = await tableRightProblems(cluster, name, ['SELECT', 'MODIFY']);
    problems.push(...lacks.map((lack) => ({ ...lack, remedy: `${lack.remedy} ${alternative}` })));
  };

  if ('folder' in storePlace) {
    const message = `Progress and findings are kept in ${storePlace.folder}, so only this machine can work on the job.`;
    problems.push(problem('note', 'store', message));
  } else if ([...keyspaces, ...missing.keyspaces].includes(storePlace.keyspace)) {
    await needTable({ ...storePlace, table: STORE_TABLE }, OTHER_STORE);
  } else {
    const remedy = `Create it: docferry keeps its progress there, in ${STORE_TABLE}. ${OTHER_STORE}`;
    problems.push(problem('error', storePlace.keyspace, 'The target has no such keyspace.', remedy));
  }
  const tracked = spec.tracking && kind !== 'guardrail' ? pairs : [];
  for (const keyspace of new Set(tracked.map(({ target }) => target.keyspace))) {
    for (const table of TRACKING_TABLES) await needTable({ keyspace, table }, 'Or turn trackRun off.');
  }
  for (const keyspace of new Set(missing.tables.map(({ table }) => table.keyspace))) {
    await needCreate(keyspace, 'for the missing tables', 'Or create them yourself.');
  }
  if (missing.keyspaces.length > 0 && !(await mayCreateKeyspaces(cluster))) {
    const remedy = `${grantOf(cluster, ['CREATE'], 'ALL KEYSPACES')} Or create it yourself.`;
    const message = `The role ${cluster.role} may not create a keyspace.`;
    problems.push(problem('error', missing.keyspaces.join(', '), message, remedy));
  }
  return problems;
}
