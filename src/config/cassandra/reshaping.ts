/** The properties that say which rows move, and in what shape. */
import type { CassandraSpec, CodecSpec, StampRule, TablePattern } from '../../spec/cassandra-spec.js';
import { CODECS } from '../../spec/cassandra-spec.js';
import { Invalid } from '../input/findings.js';
import { chosen, type Settings, splitOutsideQuotes } from './settings.js';

const DSE_CODECS = ['POINT_TYPE', 'POLYGON_TYPE', 'LINE_STRING', 'DATE_RANGE'] as const;
/** Cassandra's own limit: twenty years. */
const MAX_TTL_SECONDS = 630_720_000n;

export function readTables(settings: Settings): CassandraSpec['tables'] {
  const [originKey, targetKey] = ['schema.origin.keyspaceTable', 'schema.target.keyspaceTable'];
  const patterns = (text: string): TablePattern[] => splitOutsideQuotes(text, ',').map(tablePattern);
  const origins = settings.read(originKey, patterns) ?? [];
  const targets = settings.read(targetKey, patterns) ?? origins;
  if (origins.length === 0)
    settings.problem(originKey, 'is missing.', 'Name what moves: keyspace.table or keyspace.*.');
  const sharedKeyspace = targets.length === 1 && targets[0]?.table === null;
  return origins.map((origin, index) => {
    const target = targets[sharedKeyspace ? 0 : index] ?? origin;
    if ((!sharedKeyspace && targets.length !== origins.length) || (origin.table === null && target.table !== null)) {
      settings.problem(targetKey, 'does not match the origin’s list.', 'Name a target for each, or one keyspace.*.');
    }
    return { origin, target };
  });
}

/** Of a keyspace or a table. */
export function isName(text: string): boolean {
  return /^(\w+|"\w+")$/.test(text);
}

function tablePattern(text: string): TablePattern {
  const [keyspace = '', table = '', ...rest] = splitOutsideQuotes(text, '.');
  if (rest.length > 0 || !isName(keyspace) || !(table === '*' || isName(table))) {
    throw new Invalid('is not keyspace.table.', 'Write keyspace.table or keyspace.*, with commas between several.');
  }
  return { keyspace, table: table === '*' ? null : table };
}

export function readRenames(settings: Settings): CassandraSpec['rename'] {
  const pair = (text: string): { from: string; to: string } => {
    const [from, to, ...rest] = splitOutsideQuotes(text, ':');
    if (!from || !to || rest.length > 0) throw new Invalid('is not a list of pairs.', 'Write old:new,other:newer.');
    return { from, to };
  };
  return settings.read('schema.origin.column.names.to.target', (text) => splitOutsideQuotes(text, ',').map(pair)) ?? [];
}

export function readStampRule(settings: Settings, stamp: 'writetime' | 'ttl'): StampRule {
  const key = `transform.custom.${stamp}`;
  const custom = settings.bigInteger(key, stamp === 'ttl' ? { max: MAX_TTL_SECONDS } : {}) ?? 0n;
  if (custom < 0n) settings.warn(key, 'is below 0, so it counts as unset, as in CDM.');
  const names = settings.list(`schema.origin.column.${stamp}.names`);
  const automatic = settings.flag(`schema.origin.column.${stamp}.automatic`, true);
  if (custom > 0n) return { from: 'custom', value: String(custom) };
  return names.length > 0 ? { from: 'columns', names } : { from: automatic ? 'cell' : 'server' };
}

export function readCodecs(settings: Settings): CodecSpec {
  const key = 'transform.codecs';
  const codec = (name: string): string => chosen(name.trim(), [...CODECS, ...DSE_CODECS]);
  const named = settings.read(key, (text) => text.split(',').map(codec)) ?? [];
  const enabled = CODECS.filter((each) => named.includes(each));
  for (const name of DSE_CODECS.filter((each) => named.includes(each))) {
    settings.warn(key, `${name} converts nothing: DSE types are copied as bytes to the same type, which is untested.`);
  }
  if (enabled.includes('TIMESTAMP_STRING_MILLIS') && enabled.includes('TIMESTAMP_STRING_FORMAT')) {
    settings.problem(key, 'has both timestamp codecs.', 'Choose one.');
  }
  const format = settings.text(`${key}.timestamp.string.format`);
  return {
    enabled,
    timestampFormat: format ?? 'yyyyMMddHHmmss',
    isDefaultFormat: format === null,
    timestampZone: settings.text(`${key}.timestamp.string.zone`) ?? 'UTC',
  };
}

export function readFilter(settings: Settings): CassandraSpec['filter'] {
  const bounds = (key: string, limits: { min: bigint; max?: bigint }, unset?: bigint): (string | null)[] => {
    const [min, max] = ['min', 'max']
      .map((end) => settings.bigInteger(`${key}.${end}`, limits))
      .map((bound) => (bound === unset ? undefined : bound));
    if (min !== undefined && max !== undefined && min > max)
      settings.problem(`${key}.min`, 'is above max.', 'Swap them.');
    return [min?.toString() ?? null, max?.toString() ?? null];
  };
  const tokens = { min: -(2n ** 63n), max: 2n ** 127n };
  const [minToken = null, maxToken = null] = bounds('filter.cassandra.partition', tokens);
  const [minWritetime = null, maxWritetime = null] = bounds('filter.java.writetime', { min: 0n }, 0n);
  if ((minWritetime === null) !== (maxWritetime === null)) {
    const given = minWritetime === null ? 'max' : 'min';
    settings.warn(
      `filter.java.writetime.${given}`,
      'filters rows here. CDM ignores it unless both bounds are above 0.',
    );
  }
  const exclude = settings.together('filter.java.column.name', 'filter.java.column.value');
  return {
    minToken,
    maxToken,
    where: settings.text('filter.cassandra.whereCondition')?.replace(/^and\b\s*/i, '') ?? null,
    percent: readPercent(settings),
    minWritetime,
    maxWritetime,
    exclude: exclude && { column: exclude[0], value: exclude[1] },
  };
}

function readPercent(settings: Settings): number {
  const key = 'filter.java.token.percent';
  const percent = settings.bigInteger(key) ?? 100n;
  if (percent >= 1n && percent <= 100n) return Number(percent);
  settings.warn(key, 'is not from 1 to 100, so it counts as 100, as in CDM.');
  return 100;
}

export function readConstants(settings: Settings): CassandraSpec['constants'] {
  const key = 'feature.constantColumns';
  const separator = settings.read(`${key}.splitRegex`, (text) => {
    try {
      return new RegExp(text, 'g');
    } catch {
      throw new Invalid('is not a regular expression.', 'Choose a plain separator, such as ; or ~.');
    }
  });
  const [, values] = settings.together(`${key}.names`, `${key}.values`) ?? [];
  if (values === undefined) return [];
  const names = settings.list(`${key}.names`);
  // Unlike split, this does not return what the expression's groups captured.
  const literals = values.replace(separator ?? /,/g, '\0').split('\0');
  if (literals.length !== names.length) {
    const remedy = 'Give one value for each name. If a value holds a comma, set splitRegex to another separator.';
    settings.problem(`${key}.values`, `has ${literals.length} values for ${names.length} names.`, remedy);
  }
  return names.map((column, index) => ({ column, literal: literals[index]?.trim() ?? '' }));
}

export function readExplodeMap(settings: Settings): CassandraSpec['explodeMap'] {
  const key = 'feature.explodeMap';
  const names = settings.together(`${key}.origin.name`, `${key}.target.name.key`, `${key}.target.name.value`);
  return names && { map: names[0], key: names[1], value: names[2] };
}

export function readExtractJson(settings: Settings): CassandraSpec['extractJson'] {
  const key = 'feature.extractJson';
  const flags = { exclusive: settings.flag(`${key}.exclusive`), overwrite: settings.flag(`${key}.overwrite`) };
  const given = settings.together(`${key}.originColumn`, `${key}.propertyMapping`);
  if (!given) return null;
  const [property = '', target = property, ...rest] = given[1].split(':').map((part) => part.trim());
  if (!property || !target || rest.length > 0) {
    settings.problem(`${key}.propertyMapping`, 'is malformed.', 'Write property:column, or one name for both.');
  }
  return { origin: given[0], property, target, ...flags };
}
