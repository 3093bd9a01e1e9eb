/** Old servers keep an index's definition as it was typed. This gives it the form that means the same to a new one. */
import { toRaw } from '../../bson/build.js';
import { BsonType, fieldOf, RawValue, textOf } from '../../bson/elements.js';
import { exactNumber, isNumber } from '../../bson/numbers.js';
import { documentOfSettings, EXPIRY, type Settings, settingsOf } from './settings.js';

const FLAGS = ['unique', 'sparse', 'background', 'hidden', 'prepareUnique'];
const KNOWN = new Set([
  ...[...FLAGS, 'v', 'key', 'name', 'ns', EXPIRY, 'partialFilterExpression', 'collation', 'storageEngine'],
  ...['weights', 'default_language', 'language_override', 'textIndexVersion'],
  ...['2dsphereIndexVersion', 'coarsestIndexedLevel', 'finestIndexedLevel', 'bits', 'min', 'max', 'bucketSize'],
  ...['wildcardProjection', 'columnstoreProjection', 'columnstoreCompressor', 'clustered', 'originalSpec'],
]);
/** Options of other products, which no old MongoDB has left behind. */
const VENDOR_OPTION = /^(cosmos|enable)[A-Z]/;
/** Seconds. It is what the server's own upgrade gives a TTL that it cannot use: 68 years. */
const LONGEST_TTL = 2 ** 31 - 1;

export interface TidiedIndex {
  index: Buffer;
  /** In words; empty for a definition that is fine as it is. */
  changes: string[];
}

export function tidiedIndex(index: Buffer): TidiedIndex {
  const settings = settingsOf(index);
  const changes = [...tidyKey(settings), ...tidyOptions(settings), ...tidyExpiry(settings)];
  return { index: changes.length > 0 ? documentOfSettings(settings) : index, changes };
}

/** The special types in an index's key, such as `text` or `hashed`. */
export function indexTypesOf(index: Buffer): string[] {
  return typesIn(keyOf(fieldOf(index, 'key')));
}

function typesIn(key: Settings): string[] {
  return [...key.values()].filter(({ type }) => type === BsonType.string).map(textOf);
}

function keyOf(key: RawValue | null | undefined): Settings {
  return key?.type === BsonType.document ? settingsOf(key.bytes) : new Map<string, RawValue>();
}

/** An old server sorts ascending by any direction that is no type's name and not negative. */
function tidyKey(settings: Settings): string[] {
  const key = keyOf(settings.get('key'));
  const isOdd = (direction: RawValue): boolean =>
    direction.type === BsonType.string ? !textOf(direction) : ['0', 'NaN', null].includes(exactNumber(direction));
  const odd = [...key].filter(([, direction]) => isOdd(direction)).map(([path]) => path);
  for (const path of odd) key.set(path, toRaw(1));
  if (odd.length > 0) settings.set('key', new RawValue(BsonType.document, documentOfSettings(key)));
  return odd.map((path) => `the direction of ${path} became 1`);
}

function tidyOptions(settings: Settings): string[] {
  const isHaystack = typesIn(keyOf(settings.get('key'))).includes('geoHaystack');
  return [...settings].flatMap(([name, value]) => {
    const remove = (what: string): string[] => (settings.delete(name), [`${what} was removed`]);
    if (!KNOWN.has(name)) return VENDOR_OPTION.test(name) ? [] : remove(`the unknown option ${name}`);
    if (name === 'bucketSize' && !isHaystack) return remove('the unused option bucketSize');
    if (name === 'v' && exactNumber(value) === '0') return remove('the index version 0');
    if (value.type === BsonType.null || value.type === BsonType.undefined) return remove(`the empty option ${name}`);
    if (!FLAGS.includes(name) || isNumber(value) || value.type === BsonType.boolean) return [];
    settings.set(name, toRaw(true));
    return [`${name} became true, as the source reads it`];
  });
}

function tidyExpiry(settings: Settings): string[] {
  const given = settings.get(EXPIRY);
  if (!given) return [];
  if (keyOf(settings.get('key')).size > 1) {
    settings.delete(EXPIRY);
    return [`${EXPIRY} was removed, since a compound index expires nothing`];
  }
  const seconds = Number(exactNumber(given) ?? NaN);
  const isUsable = seconds >= 0 && seconds <= LONGEST_TTL;
  if (isUsable && Number.isInteger(seconds)) return [];
  settings.set(EXPIRY, toRaw(isUsable ? Math.trunc(seconds) : LONGEST_TTL));
  return [`${EXPIRY} became ${isUsable ? Math.trunc(seconds) : `${LONGEST_TTL}, so nothing expires`}`];
}
