import { elementsOf, fieldOf, isContainer, type RawValue } from '../../../src/bson/elements.js';
import type { Collection, Session } from './account.js';
import { namesIn, numberOf } from './keys.js';
import { badRequest, Refusal, unsupported } from './refusals.js';

const MISSING_STAGES = ['$bucket', '$bucketAuto', '$collStats', '$indexStats', '$graphLookup'];
const MISSING_OPERATORS = ['$jsonSchema', '$text', '$where'];

function checkOperators(value: RawValue | null): void {
  if (!value || !isContainer(value)) return;
  for (const element of elementsOf(value.bytes)) {
    const { name } = element;
    if (MISSING_STAGES.includes(name)) throw new Refusal(40324, `Unrecognized pipeline stage name: ${name}`);
    if (MISSING_OPERATORS.includes(name)) throw unsupported(name);
    if (name === '$lookup' && namesIn(element.value.bytes).some((field) => field === 'let' || field === 'pipeline')) {
      throw unsupported('$lookup with let or pipeline');
    }
    if (name !== '$literal' && name !== '$eq' && name !== '$in') checkOperators(element.value);
  }
}

export function checkCollation({ settings }: Session, options: Buffer): void {
  if (fieldOf(options, 'collation') && (settings.mode === 'RU' || settings.vcoreRejectsCollation)) {
    throw unsupported('collation');
  }
}

/** For a command that reads, or one statement of an update or delete. */
export function checkQuery(session: Session, query: Buffer): void {
  if (session.observer) return;
  checkCollation(session, query);
  for (const option of session.settings.rejectsHint ? ['hint', 'min', 'max'] : []) {
    if (fieldOf(query, option)) throw unsupported(option);
  }
  if (session.settings.mode === 'VCORE') return;
  for (const field of ['filter', 'query', 'q', 'pipeline']) checkOperators(fieldOf(query, field));
}

function directionsOf(keys: Buffer): [string, number][] {
  return elementsOf(keys).map(({ name, value }) => [name, Math.sign(Number(numberOf(value)))]);
}

export function checkSort(collection: Collection, sort: Buffer): void {
  const wanted = directionsOf(sort);
  const indexes = collection.indexes.map((index) => directionsOf(fieldOf(index, 'key')!.bytes));
  if (wanted.length === 1) {
    const [[path]] = wanted;
    const covers = (name: string) => name === path || (name.endsWith('$**') && path.startsWith(name.slice(0, -3)));
    if (path === '_id' || path === collection.shardKey) return;
    if (indexes.some((keys) => keys.length === 1 && covers(keys[0][0]))) return;
    throw badRequest('The index path corresponding to the specified order-by item is excluded.');
  }
  const serves = (keys: [string, number][], flip: number) =>
    String(keys.map(([name, direction]) => [name, direction * flip])) === String(wanted);
  if (wanted.length > 1 && !indexes.some((keys) => serves(keys, 1) || serves(keys, -1))) {
    throw badRequest('The order by query does not have a corresponding composite index that it can be served from.');
  }
}
