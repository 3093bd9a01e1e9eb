/** Whether the target knows what a table's columns are made of. A table keyed by a counter asks, and is never created. */
import { problem, type Problem } from '../../engine/assessment.js';
import { NEVER_CREATED } from '../catalog/rights.js';
import { type Column, quote, type Table, titleOf } from '../catalog/tables.js';
import type { Cluster } from '../connection/cluster.js';
import { isRefusal, isSyntaxError } from '../connection/errors.js';
import type { CqlType } from '../values/types.js';

const MASKING_OFF = /masking.* (disabled|not enabled)/i;

interface Feature {
  name: string;
  /** A column's definition, after its name. */
  sample: string;
  isUsedBy: (column: Column) => boolean;
  remedy: string;
}

const FEATURES: Feature[] = [
  {
    name: 'vectors',
    sample: 'vector<float, 1>',
    isUsedBy: ({ type }) => holdsVector(type),
    remedy: 'They need Cassandra 5. Or name the columns in schema.origin.column.skip.',
  },
  {
    name: 'masks',
    sample: 'int MASKED WITH DEFAULT',
    isUsedBy: ({ mask }) => mask !== null,
    remedy:
      'They need Cassandra 5 with dynamic_data_masking_enabled. Or create the table yourself without them, and accept that loss.',
  },
];

export async function featureProblems(cluster: Cluster, table: Table): Promise<Problem[]> {
  const problems: Problem[] = [];
  for (const { name, sample, isUsedBy, remedy } of FEATURES) {
    const columns = table.columns.filter(isUsedBy).map((column) => column.name);
    if (columns.length === 0 || (await takes(cluster, table.keyspace, sample))) continue;
    const message = `It cannot be created: the target takes no ${name}, as in ${columns.join(', ')}.`;
    problems.push(problem('error', titleOf(table), message, remedy));
  }
  return problems;
}

async function takes(cluster: Cluster, keyspace: string, sample: string): Promise<boolean> {
  try {
    await cluster.changeSchema(`CREATE TABLE ${quote(keyspace)}.${NEVER_CREATED} (k counter PRIMARY KEY, v ${sample})`);
    return true;
  } catch (error) {
    if (!isRefusal(error)) throw error;
    return !isSyntaxError(error) && !MASKING_OFF.test((error as Error).message);
  }
}

function holdsVector({ kind, parts }: CqlType): boolean {
  return kind === 'vector' || parts.some(holdsVector);
}
