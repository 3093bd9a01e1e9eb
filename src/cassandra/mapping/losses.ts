/** What a table would lose on its way. Each loss has a name, by which `docferry.acceptLoss` can accept it. */
import { problem, type Problem } from '../../engine/assessment.js';
import { type Loss, lossIn } from '../../engine/losses.js';
import type { CassandraSpec } from '../../spec/cassandra-spec.js';
import { type Column, type TableName, titleOf } from '../catalog/tables.js';

const PROPERTY = 'spark.cdm.docferry.acceptLoss';

type Accepting = Pick<CassandraSpec, 'acceptLoss'>;

/** `remedy` says how to lose nothing. */
export type LossWording = Pick<Loss, 'part' | 'what' | 'then'> & { remedy: string };

/** A warning if the loss is accepted, and otherwise an error. */
export function lossProblem(spec: Accepting, origin: TableName, { part, what, then, remedy }: LossWording): Problem {
  const subject = titleOf(origin);
  const loss = lossIn(spec, subject, part, what, then);
  const worded = loss.accepted
    ? problem('warning', subject, acceptedText(loss))
    : problem('error', subject, what, `${remedy} Or add ${written(loss.name)} to ${PROPERTY}. ${then}`);
  return { ...worded, loss: loss.name };
}

export function acceptedText({ name, what, then }: Loss): string {
  return `Accepted loss ${name}. ${what} ${then}`;
}

/** A second line with the same key would replace the first, so the last refusal gives one line that accepts them all. */
export function withAcceptingLine({ acceptLoss }: Accepting, problems: Problem[]): Problem[] {
  const refusals = problems.filter(({ severity, loss }) => severity === 'error' && loss !== undefined);
  const names = new Set([...acceptLoss, ...refusals.map(({ loss = '' }) => written(loss))]);
  const what = refusals.length > 1 ? `all ${refusals.length} losses` : 'the loss';
  const line = `This line accepts ${what}: ${PROPERTY} ${[...names].join(',')}`;
  return problems.map((each) => (each === refusals.at(-1) ? { ...each, remedy: `${each.remedy} ${line}` } : each));
}

/** A column's name may hold characters that a list in a properties file cannot. */
function written(name: string): string {
  return name.replace(/[\s,"\\]/g, '*');
}

/** Only some rows have this loss and the next. Until it is accepted, those rows are rejected. */
export function nullKeyLoss(spec: Accepting, origin: TableName, key: Column): Loss {
  const what = `A row may have no value for ${key.name}, which is part of the target’s primary key.`;
  const then = 'As in CDM, a null text becomes an empty one, and any other such row is not copied.';
  return lossIn(spec, titleOf(origin), `null-key:${key.name}`, what, then);
}

export function elementTtlLoss(spec: Accepting, origin: TableName, { name }: Column): Loss {
  const what = `The elements of ${name} may have different TTLs, and the target’s frozen column has only one.`;
  return lossIn(spec, titleOf(origin), `element-ttls:${name}`, what, 'All elements take the longest.');
}

/** Why a row with this loss is rejected. */
export function rejectionFor({ name }: Loss, cause: string): string {
  return `${cause}; to accept that, add ${written(name)} to ${PROPERTY}`;
}
