import { z } from 'zod';
import { EXISTING_DOCUMENTS } from '../../spec/common-spec.js';

/** Keys of the Spark utility that are accepted with a warning, or refused, and why. */
export const foreignKeys = z.registry<{ refused: boolean; reason: string }>();

function noEffect(reason: string): z.ZodOptional<z.ZodUnknown> {
  const key = z.unknown().optional();
  return key
    .meta({ description: `No effect: ${reason}`, deprecated: true })
    .register(foreignKeys, { refused: false, reason });
}

function refused(reason: string): z.ZodOptional<z.ZodNever> {
  return z.never().optional().describe(`Not supported: ${reason}`).register(foreignKeys, { refused: true, reason });
}

function optional<T extends z.ZodType>(type: T, description: string): z.ZodOptional<T> {
  return type.optional().describe(description);
}

const text = z.string().min(1);
const texts = z.array(text);
const count = z
  .int()
  .min(1)
  .max(2 ** 31 - 1);
const scaling = z.enum(['AUTOSCALE', 'MANUAL']);
export const filterSchema = z.union([z.string(), z.record(z.string(), z.unknown())]);

const server = z.strictObject({
  type: optional(
    z.enum(['MONGODB', 'COSMOSDB']),
    'COSMOSDB is the NoSQL API, for status and intermediate only. By default the URL decides.',
  ),
  name: optional(text, 'The name in status documents. Default: the label.'),
  url: text.describe(
    'A MongoDB connection string, or the endpoint or connection string of a Cosmos DB for NoSQL account.',
  ),
  key: optional(z.string(), 'The key of a COSMOSDB account. Leave it out for Entra ID.'),
});

const serverName = text.describe('A label in "servers".');
const SOURCE_THROUGHPUT = "docferry never changes the source's throughput.";
const MATCHED_BY_ID = 'documents are always matched by _id.';

const source = z.strictObject({
  serverName,
  databases: optional(texts, 'The databases of a DATABASE task, or the one database of a COLLECTION task.'),
  collections: optional(texts, 'The collections of a COLLECTION task.'),
  throughput: noEffect(SOURCE_THROUGHPUT),
  migrationThroughput: noEffect(SOURCE_THROUGHPUT),
  uniqueKeyFields: noEffect(MATCHED_BY_ID),
  objectIdFields: noEffect('every value keeps its type.'),
  shardKeys: noEffect('the source is read without its shard key.'),
});

const destination = z.strictObject({
  serverName,
  databases: optional(texts, "New names, paired by position with the source's. Default: the same names."),
  collections: optional(texts, "New names, paired by position with the source's. Default: the same names."),
  mongoType: optional(z.enum(['NATIVE', 'RU', 'VCORE']), 'The kind of server. Default: probed.'),
  shardKey: optional(text, 'The field whose hash shards every collection that the task creates.'),
  throughput: optional(count, 'RU/s of each new collection after the copy.'),
  migrationThroughput: optional(count, 'RU/s of each new collection during the copy. Default: throughput.'),
  scaling: optional(scaling, "How a collection's throughput is provisioned. Default: AUTOSCALE."),
  databaseThroughput: optional(count, 'Shared RU/s of each new database after the copy.'),
  databaseMigrationThroughput: optional(count, 'Shared RU/s of each new database during the copy.'),
  databaseScaling: optional(scaling, "How a database's throughput is provisioned. Default: AUTOSCALE."),
  enableAnalyticalStore: optional(z.boolean(), "Overrides the task's enableAnalyticalStore."),
  maxRuPerSecond: optional(count, 'The most RU/s that docferry uses, to leave room for other traffic.'),
});

const intermediate = z.strictObject({
  serverName,
  databases: optional(texts, 'The first names the database of the change log. Default: _docferry.'),
  collections: optional(texts, 'The first names the collection of the change log. Default: changes.'),
  throughput: optional(count, 'RU/s of the change log.'),
});

const concatenation = z.strictObject({
  separator: optional(z.string(), 'The text between the values. Default: none.'),
  fields: texts.min(1).describe('The fields to join, in order.'),
});

const timestamp = z.strictObject({
  format: text.describe('A Java SimpleDateFormat pattern, such as yyyy-MM-dd.'),
  timestampField: text.describe('The field that holds the date.'),
  timeZone: optional(text, 'An IANA zone such as Europe/Berlin, or an offset such as +05:30. Default: UTC.'),
});

const modifier = z.strictObject({
  renameColumns: optional(z.record(z.string(), text), 'Step 1: old name to new name.'),
  copyColumns: optional(z.record(z.string(), texts), 'Step 2: a field to the names of its copies.'),
  deleteColumns: optional(texts, 'Step 3: fields to remove.'),
  concatColumns: optional(
    z.record(z.string(), concatenation),
    'Step 4: a new field to the fields that it joins as text.',
  ),
  timestampColumns: optional(z.record(z.string(), timestamp), 'Step 5: a new field to the date that it holds as text.'),
  integerRandomizeColumns: optional(texts, 'Step 6: fields to replace with a 32-bit integer.'),
  stringRandomizeColumns: optional(texts, 'Step 7: fields to replace with text of the same length.'),
  uuidRandomizeColumns: optional(texts, 'Step 8: fields to replace with a UUID as text.'),
});

const startFlags = {
  startBulkCopy: optional(z.boolean(), 'Copy the existing documents.'),
  startStreamToIntermediate: optional(z.boolean(), 'Capture changes, from before the copy.'),
  startStreamToDestination: optional(z.boolean(), 'Apply captured changes.'),
};

const task = z.strictObject({
  migrationUnit: z.enum(['SERVER', 'DATABASE', 'COLLECTION']).describe('What the task moves.'),
  source: source.describe('Where the data is.'),
  destination: destination.describe('Where the data goes.'),
  intermediate: optional(intermediate, 'Where the change log of an online migration lives. Default: with the status.'),
  rollback: optional(destination, 'Where `docferry rollback` writes. Default: the source.'),
  excludedDatabases: optional(texts, 'Java regexes, matched against whole names. For SERVER tasks.'),
  excludedCollections: optional(texts, 'Java regexes, matched against whole names. For SERVER and DATABASE tasks.'),
  filter: optional(filterSchema, 'A query in shell syntax or Extended JSON. Only matching documents move.'),
  modifier: optional(modifier, 'Changes to each document on its way.'),
  indexCreation: optional(
    z.enum(['ALL_INDEXES', 'ONLY_UNIQUE_INDEXES', 'ONLY_NON_UNIQUE_INDEXES', 'NONE']),
    'Which indexes are built. Default: ALL_INDEXES.',
  ),
  uniqueConstraintViolationHandling: optional(
    z.enum(['NOTHING', 'IGNORE', 'RANDOM_ID']),
    'On a conflict: block the collection (the default), record the key and go on, or write under a new _id.',
  ),
  acceptLoss: optional(texts, 'What the destination cannot hold and you give up, named as `docferry plan` prints it.'),
  existingDocuments: optional(
    z.enum(EXISTING_DOCUMENTS),
    "What the documents are that the destination holds already: an earlier copy of the source, or other people's. Default: decided by their keys.",
  ),
  users: optional(
    z.boolean(),
    'Move the users and custom roles of its databases, with their passwords. Default: false.',
  ),
  mirrorSharding: optional(z.boolean(), "Shard each new collection by its source's shard key. Default: false."),
  enableAnalyticalStore: optional(z.boolean(), 'Create RU collections with an analytical store. Default: false.'),
  mongoImplementationType: optional(
    z.enum(['NATIVE', 'MONGODB_API_FOR_COSMOSDB', 'MONGODB_API_FOR_DOCUMENTDB']),
    'The kind of source. Default: probed.',
  ),
  batchCount: optional(count, 'The most documents per write. Default: copyBatchSize, else automatic.'),
  partitioner: optional(
    z.enum(['SAMPLE', 'SINGLE', 'PAGINATE_BY_SIZE', 'PAGINATE_INTO_PARTITIONS']),
    'How a collection is split into ranges. Default: SAMPLE.',
  ),
  partitionField: optional(text, 'The field that ranges are cut on. Default: _id.'),
  samplesPerPartition: optional(count, 'Keys sampled for each range. Default: 10.'),
  partitionSizeMB: optional(count, 'The smallest range worth copying on its own. Default: 64.'),
  ...startFlags,
  idUnique: noEffect(MATCHED_BY_ID),
  enablePartitionLog: noEffect("ranges show in Temporal's Web UI."),
  splitQuery: noEffect('large collections are always read in ranges.'),
  uuidRepresentation: noEffect('UUIDs keep their bytes and subtype.'),
  transformations: refused('the Spark utility does not document what they do.'),
});

const status = z.strictObject({
  serverName,
  database: optional(text, 'Default: _docferry.'),
  collection: optional(text, 'Default: state.'),
  throughput: optional(count, 'RU/s of the status collection.'),
});

/** The canonical spelling of a config. Reading one is more lenient: see `readSettings`. */
export const configSchema = z
  .strictObject({
    $schema: optional(z.string(), 'Where an editor finds this schema.'),
    version: optional(z.int().min(1).max(2), "The Spark utility's format version. Keys of both are accepted."),
    name: optional(text, "The migration's name: letters, digits, '.', '_' and '-'. Default: the file's stem."),
    mode: optional(z.enum(['offline', 'online']), 'Online also streams changes until the cut-over. Default: offline.'),
    servers: z.record(z.string(), server).describe('The servers, each under a label of your choice.'),
    tasks: z.array(task).min(1).describe('What moves where.'),
    status: optional(
      status,
      "Where docferry keeps its records. Default: _docferry.state on the first task's destination.",
    ),
    docsPerSecond: optional(count, 'The starting rate limit of the whole migration. Default: none.'),
    parallelCollections: optional(count, 'Large collections copied at once. Default: automatic.'),
    readPreference: optional(z.enum(['primary', 'secondaryPreferred']), 'Where the copy reads. Default: primary.'),
    compression: optional(z.enum(['none', 'zlib']), 'Wire compression. Default: none.'),
    tolerate: optional(z.array(z.enum(['field-order', 'number-type'])), 'Kinds of difference that count as equal.'),
    quietSeconds: optional(
      z.number().min(0).max(86_400),
      'How long the source must be without writes before a cut-over. Default: 2.',
    ),
    copyPartitions: optional(count, 'The most ranges of one collection copied at once. Default: automatic.'),
    copyBatchSize: optional(count, 'The most documents per write. Default: automatic.'),
    streamingBatchSize: optional(count, 'The most changed documents applied together. Default: automatic.'),
    ...startFlags,
    streamingPartitions: noEffect('docferry sizes streaming by itself.'),
    streamingStrategy: noEffect('it tunes a Spark connector.'),
    offHeapMemory: noEffect('it tunes Spark.'),
    compareAndFix: noEffect('`docferry run` verifies, and `docferry compare --repair` repairs.'),
    keyVault: noEffect('give secrets as environment variables.'),
    storageAccount: noEffect('Temporal keeps the checkpoints.'),
  })
  .meta({ title: 'docferry migration' });

/** A config as a program writes it. */
export type MigrationConfig = z.input<typeof configSchema>;

/** Maps keep the order of keys such as "2" and "1", and take `__proto__` like any other. A filter is its text. */
type AsRead<T> = T extends (infer Item)[]
  ? AsRead<Item>[]
  : T extends object
    ? string extends keyof T
      ? Map<string, AsRead<T[keyof T]>>
      : { [Key in keyof T]: Key extends 'filter' ? string : AsRead<T[Key]> }
    : T;

export type Settings = AsRead<MigrationConfig>;
export type TaskSettings = Settings['tasks'][number];
export type ServerSettings = z.input<typeof server>;
