// A config's clusters, and all that it leaves out or changes.
import { type JobScope, rulesOf } from '../../job/scope.js';
import { scrub } from '../../messages/redaction.js';
import type { CassandraSpec, ClusterSpec, StampRule } from '../../spec/cassandra-spec.js';
import type { Secrets } from '../../spec/config.js';

type Texts = (string | false | null)[];

export function jobScopeOf(spec: CassandraSpec, secrets: Secrets): JobScope {
  const addressOf = ({ bundle, contactPoints }: ClusterSpec): string => bundle ?? contactPoints.join(',');
  const subject = spec.tables.map(({ origin }) => `${origin.keyspace}.${origin.table ?? '*'}`).join(', ');
  const hidden = (value: string): string => scrub(value, secrets);
  return {
    servers: [
      { role: 'source', label: 'origin', address: addressOf(spec.origin) },
      { role: 'destination', label: 'target', address: addressOf(spec.target) },
    ],
    rules: [
      ...rulesOf('filter', subject, filterTexts(spec, hidden)),
      ...rulesOf('exclusion', subject, [spec.skip.length > 0 && `skipped columns ${spec.skip.join(', ')}`]),
      ...rulesOf('modifier', subject, [...columnTexts(spec, hidden), ...valueTexts(spec)]),
      ...rulesOf('accepted-loss', subject, [
        ...spec.acceptLoss,
        spec.overwriteCounters && 'what only the target has counted is overwritten (overwriteCounters)',
      ]),
    ],
  };
}

function filterTexts({ filter }: CassandraSpec, hidden: (value: string) => string): Texts {
  const { where, percent, exclude } = filter;
  const bounds = (what: string, min: string | null, max: string | null): string | false =>
    (min ?? max) !== null && `${what}${min === null ? '' : ` from ${min}`}${max === null ? '' : ` up to ${max}`}`;
  return [
    where && `where ${hidden(where)}`,
    bounds('tokens', filter.minToken, filter.maxToken),
    percent < 100 && `${percent}% of each token range`,
    bounds('writetimes', filter.minWritetime, filter.maxWritetime),
    exclude && `without rows whose ${exclude.column} is ${hidden(exclude.value)}`,
  ];
}

function columnTexts(
  { rename, constants, explodeMap, extractJson }: CassandraSpec,
  hidden: (value: string) => string,
): Texts {
  return [
    ...rename.map(({ from, to }) => `renamed column ${from} → ${to}`),
    ...constants.map(({ column, literal }) => `constant column ${column} = ${hidden(literal)}`),
    explodeMap && `map ${explodeMap.map} exploded into rows of ${explodeMap.key} and ${explodeMap.value}`,
    extractJson &&
      [
        `JSON property ${extractJson.property} of ${extractJson.origin} → ${extractJson.target}`,
        ...(extractJson.overwrite ? ['overwriting it'] : []),
        ...(extractJson.exclusive ? ['and no other column is written'] : []),
      ].join(', '),
  ];
}

function valueTexts(spec: CassandraSpec): Texts {
  const { codecs, writetimeIncrement, missingKeyTimestamp, unreadableTtl } = spec;
  const format = `${codecs.timestampFormat} in ${codecs.timestampZone}`;
  return [
    stampText('writetime', spec.writetime, 'the time of the copy'),
    writetimeIncrement !== '0' && `writetime raised by ${writetimeIncrement} microseconds`,
    stampText('TTL', spec.ttl, "the target table's default"),
    unreadableTtl && `a TTL that cannot be read becomes ${unreadableTtl === 'row' ? 'that of its row' : 'none'}`,
    ...codecs.enabled.map((codec) => `codec ${codec}${codec === 'TIMESTAMP_STRING_FORMAT' ? `, as ${format}` : ''}`),
    missingKeyTimestamp !== null && `a missing timestamp in a key becomes ${missingKeyTimestamp}`,
    spec.dropNullMapValues && 'null values are removed from maps',
  ];
}

function stampText(stamp: string, rule: StampRule, serversOwn: string): string | null {
  switch (rule.from) {
    case 'cell':
      return null;
    case 'server':
      return `${stamp} becomes ${serversOwn}`;
    case 'columns':
      return `${stamp} taken from ${rule.names.join(', ')}`;
    case 'custom':
      return `${stamp} becomes ${rule.value}`;
  }
}
