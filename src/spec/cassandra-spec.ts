import type { CommonSpec } from './common-spec.js';

/** Integers that may need more than 53 bits are decimal text. */
type BigIntegerText = string;

/** A keyspace, table or column as the user wrote it, with its double quotes if it had any. */
export type WrittenName = string;

export type Side = 'origin' | 'target';

export const CONSISTENCY_LEVELS = [
  ...['ANY', 'ONE', 'TWO', 'THREE', 'QUORUM', 'ALL'],
  ...['LOCAL_ONE', 'LOCAL_QUORUM', 'EACH_QUORUM', 'SERIAL', 'LOCAL_SERIAL'],
] as const;
export type ConsistencyLevel = (typeof CONSISTENCY_LEVELS)[number];

export const CODECS = [
  ...['INT_STRING', 'BIGINT_STRING', 'DOUBLE_STRING', 'DECIMAL_STRING', 'STRING_BLOB', 'ASCII_BLOB'],
  ...['TIMESTAMP_STRING_MILLIS', 'TIMESTAMP_STRING_FORMAT', 'BIGINT_BIGINTEGER'],
] as const;
export type Codec = (typeof CODECS)[number];

export interface TlsSpec {
  trustStore: string | null;
  keyStore: string | null;
  /** By their Java names. None leaves the choice to Node.js. */
  ciphers: string[];
}

export interface ClusterSpec {
  /** `host:port` each. */
  contactPoints: string[];
  /** The path of a secure connect bundle, which replaces the contact points and `tls`. */
  bundle: string | null;
  tls: TlsSpec | null;
}

export type Credential = 'username' | 'password' | 'tls.trustStore.password' | 'tls.keyStore.password';

/** Where `Secrets.servers` keeps a credential, as that entry's `key`. */
export function credentialLabel(side: Side, credential: Credential): string {
  return `${side}.${credential}`;
}

/** A null table stands for all of the keyspace's at the origin, and for the origin's name at the target. */
export interface TablePattern {
  keyspace: WrittenName;
  table: WrittenName | null;
}

/** Where a cell's writetime or TTL comes from. `server` is the present time, or the table's default TTL. */
export type StampRule =
  | { from: 'cell' }
  | { from: 'server' }
  | { from: 'columns'; names: WrittenName[] }
  | { from: 'custom'; value: BigIntegerText };

export interface CodecSpec {
  enabled: Codec[];
  timestampFormat: string;
  /** No property states the format, so none has agreed to its dropping milliseconds. */
  isDefaultFormat: boolean;
  timestampZone: string;
}

export interface TrackingSpec {
  /** Null generates one. */
  runId: BigIntegerText | null;
  previousRunId: BigIntegerText | null;
  autoRerun: boolean;
  rerunMultiplier: number;
}

export interface CassandraSpec extends CommonSpec {
  engine: 'cassandra';
  origin: ClusterSpec;
  target: ClusterSpec;
  tables: { origin: TablePattern; target: TablePattern }[];
  skip: WrittenName[];
  rename: { from: WrittenName; to: WrittenName }[];
  writetime: StampRule;
  /** The columns that the writetime filter tests, where a custom writetime has taken their place in `writetime`. */
  filteredWritetimes: WrittenName[];
  /** Microseconds. */
  writetimeIncrement: BigIntegerText;
  ttl: StampRule;
  /** Whether a value whose TTL the origin does not tell takes its row's. Null refuses a table where that matters. */
  unreadableTtl: 'row' | 'none' | null;
  useCollections: boolean;
  /** Names of losses, in which `*` stands for any text. */
  acceptLoss: string[];
  /** A counter is set to the origin's total even where that takes back what the target has counted. */
  overwriteCounters: boolean;
  /** Whose the rows are that only the target has. Null lets docferry judge. */
  existingDocuments: 'earlier-copy' | 'others' | null;
  autocorrect: { missing: boolean; mismatch: boolean; missingCounter: boolean };
  tracking: TrackingSpec | null;
  numParts: number;
  /** Rows in a batch; null lets docferry choose. */
  batchSize: number | null;
  fetchSize: number;
  consistency: { read: ConsistencyLevel; write: ConsistencyLevel };
  /** Milliseconds since the epoch. */
  missingKeyTimestamp: BigIntegerText | null;
  codecs: CodecSpec;
  dropNullMapValues: boolean;
  filter: {
    minToken: BigIntegerText | null;
    maxToken: BigIntegerText | null;
    where: string | null;
    percent: number;
    minWritetime: BigIntegerText | null;
    maxWritetime: BigIntegerText | null;
    exclude: { column: WrittenName; value: string } | null;
  };
  constants: { column: WrittenName; literal: string }[];
  explodeMap: { map: WrittenName; key: WrittenName; value: WrittenName } | null;
  extractJson: {
    origin: WrittenName;
    property: string;
    target: WrittenName;
    exclusive: boolean;
    overwrite: boolean;
  } | null;
  guardrailBytes: number | null;
  /** Where progress and findings are kept. Null lets docferry choose. */
  store: { keyspace: WrittenName } | 'state-folder' | null;
  /** Set if missing keyspaces, types, tables and indexes are to be created. Only a keyspace needs `replication`. */
  createSchema: { replication: Record<string, string> | null } | null;
}

export function filtersByWritetime({ minWritetime, maxWritetime }: CassandraSpec['filter']): boolean {
  return minWritetime !== null || maxWritetime !== null;
}

export function filtersRows(filter: CassandraSpec['filter']): boolean {
  const { percent, ...others } = filter;
  return percent < 100 || Object.values(others).some((value) => value !== null);
}
