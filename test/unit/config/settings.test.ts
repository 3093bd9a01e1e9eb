import { describe, expect, test } from 'vitest';
import { configFromUrls } from '../../../src/config/index.js';
import { changedSettings } from '../../../src/spec/config.js';
import { parse, refusal, SERVERS, TASK } from './support.js';

const source = (keys) => ({ source: { ...TASK.source, ...keys } });
const destination = (keys) => ({ destination: { serverName: 'new', ...keys } });
const ONLINE = { mode: 'online' };
const WHOLE_SERVER = { migrationUnit: 'SERVER', source: { serverName: 'old' } };
const timestamp = (keys) => ({
  modifier: { timestampColumns: { day: { format: 'yyyy', timestampField: 'at', ...keys } } },
});

test('the smallest config is an offline copy with its records on the destination', () => {
  const { spec, flows, warnings } = parse();
  expect(flows).toEqual([{ copy: true, capture: false, apply: false }]);
  expect(warnings).toEqual([]);
  expect(spec).toMatchObject({
    name: 'shop',
    servers: { old: { type: 'MONGODB', name: 'old', address: 'old.example:27017' } },
    store: { status: { server: 'new', database: '_docferry', collection: 'state', throughput: null }, changeLog: null },
    tasks: [
      { indexCreation: 'ALL_INDEXES', conflictPolicy: 'NOTHING', filter: null, modifiers: null, batchCount: null },
    ],
    parallelRanges: null,
    quietSeconds: 2,
  });
});

test('every working key reaches the spec', () => {
  const provisioning = {
    mongoType: 'RU',
    shardKey: 'k',
    throughput: 1,
    migrationThroughput: 2,
    scaling: 'MANUAL',
    databaseThroughput: 3,
    databaseMigrationThroughput: 4,
    databaseScaling: 'MANUAL',
    maxRuPerSecond: 5,
  };
  const task = {
    indexCreation: 'NONE',
    partitioner: 'SINGLE',
    partitionField: 'p',
    samplesPerPartition: 6,
    partitionSizeMB: 7,
    acceptLoss: ['x'],
  };
  const top = {
    name: 'n',
    docsPerSecond: 8,
    parallelCollections: 9,
    readPreference: 'secondaryPreferred',
    compression: 'zlib',
    tolerate: ['field-order'],
    quietSeconds: 0,
    streamingBatchSize: 10,
  };
  const { spec } = parse(
    {
      ...task,
      ...destination({ ...provisioning, databases: ['store'] }),
      enableAnalyticalStore: true,
      mongoImplementationType: 'MONGODB_API_FOR_COSMOSDB',
      uniqueConstraintViolationHandling: 'random_id',
    },
    { ...top, copyPartitions: 11, copyBatchSize: '${BATCH}' },
    { BATCH: '12' },
  );
  expect(spec).toMatchObject({ ...top, parallelRanges: 11 });
  expect(spec.tasks[0]).toMatchObject({ ...task, sourceType: 'RU', conflictPolicy: 'RANDOM_ID', batchCount: 12 });
  expect(spec.tasks[0].destination).toEqual({
    server: 'new',
    databases: ['store'],
    collections: [],
    provisioning: { ...provisioning, enableAnalyticalStore: true },
  });
});

test.each([
  [{ transformations: [{}] }, {}, 'transformations is not supported'],
  [{ colour: 1 }, {}, 'The keys here are: "migrationUnit"'],
  [{ batchCount: 1.5 }, {}, 'must be a whole number from 1'],
  [{}, { tasks: [] }, 'tasks is empty'],
  [{}, { version: 3 }, 'from 1 to 2'],
  [{}, { name: 'a:b' }, 'name is not safe'],
  [{}, { name: '..' }, 'name is not safe'],
  [{ migrationUnit: 'SERVER' }, {}, 'source.databases cannot be given in a SERVER task'],
  [{ migrationUnit: 'COLLECTION' }, {}, 'source.collections is needed'],
  [{ migrationUnit: 'COLLECTION', ...source({ databases: ['a', 'b'], collections: ['c'] }) }, {}, 'one database'],
  [source({ collections: ['c'] }), {}, 'cannot be given in a DATABASE task'],
  [source({ databases: 'shop' }), {}, 'must be a list'],
  [source({ databases: ['a', 'a'] }), {}, 'the same name twice'],
  [source({ databases: ['shop.orders'] }), {}, 'not a valid database name'],
  [source({ databases: ['“shop”'] }), {}, 'curly quotes'],
  [source({ databases: ['${A:-b}'] }), {}, 'starts no variable'],
  [source({ databases: ['${toString}'] }), {}, 'variable toString, which is not set'],
  [destination({ databases: ['admin'] }), {}, 'never migrated'],
  [destination({ databases: ['a', 'b'] }), {}, 'lists 2, but the source lists 1'],
  [{}, { servers: { ...SERVERS, new: { url: 'https://a.example' } } }, 'can hold only "status" and "intermediate"'],
  [{}, { status: { serverName: 'old', database: 'shop' } }, 'into the data that is migrated'],
  [{ intermediate: { serverName: 'gone' } }, ONLINE, 'intermediate.serverName names "gone"'],
  [{ excludedCollections: ['a', '*b'] }, {}, 'excludedCollections[1] is not a valid regular expression'],
  [{ ...source({ databases: ['shop', 'hr'] }), excludedDatabases: ['h.*'] }, {}, 'excludedDatabases matches "hr"'],
  [{ modifier: { renameColumns: { key: '_id' } } }, ONLINE, 'renameColumns.key changes _id'],
  [{ modifier: { stringRandomizeColumns: ['_id.mail'] } }, ONLINE, 'changes _id'],
  [{ modifier: { deleteColumns: ['_id'] } }, {}, 'without an _id'],
  [{ modifier: { copyColumns: { a: ['a.b'] } } }, {}, 'inside itself'],
  [timestamp({ format: 'yyyy-MM-ddTHH' }), {}, 'has the letter T'],
  [timestamp({ format: "yyyy 'at" }), {}, 'never closed'],
  [timestamp({ format: 'XXXX' }), {}, 'more than three X'],
  [timestamp({ timeZone: 'Europe/Atlantis' }), {}, 'not a known time zone'],
  [timestamp({ timeZone: 'BST' }), {}, 'not a known time zone'],
])('refuses %j with %j', (task, top, message) => {
  expect(refusal(() => parse(task, top))).toContain(message);
});

test.each([
  [{}, { offHeapMemory: false }, 'offHeapMemory has no effect'],
  [{}, { copyPartitions: 100 }, 'leaving it out is usually faster'],
  [source({ throughput: 400 }), {}, 'source.throughput has no effect'],
  [{ IdUnique: true }, {}, 'idUnique has no effect'],
  [{ excludedDatabases: ['a'] }, {}, 'excludedDatabases has no effect'],
  [{ intermediate: { serverName: 'gone' } }, {}, 'intermediate has no effect'],
  [{ rollback: { serverName: 'gone' } }, {}, 'a rollback will be refused'],
  [destination({ mongoType: 'VCORE', throughput: 400 }), {}, 'has no request units'],
  [{}, { servers: { ...SERVERS, spare: SERVERS.old } }, 'servers.spare is not used'],
  [{}, { tasks: Array(3).fill({ ...TASK, splitQuery: true }) }, 'tasks[0].splitQuery (and 2 more) has no effect'],
])('accepts %j with %j and says what it means', (task, top, warning) => {
  expect(parse(task, top).warnings).toEqual([expect.stringContaining(warning)]);
});

test('known misspellings and version 1 work, with a warning', () => {
  const misspelt = parse({ ...WHOLE_SERVER, execludedDatabases: ['tmp.*'], ...destination({ mongType: 'VCORE' }) });
  expect(misspelt.spec).toEqual(
    parse({ ...WHOLE_SERVER, excludedDatabases: ['tmp.*'], ...destination({ mongoType: 'VCORE' }) }).spec,
  );
  expect(misspelt.warnings).toHaveLength(2);

  const task = {
    dbOrCollection: 'COLLECTION',
    source: { serverName: 'old', database: 'a', collection: 'b' },
    ...destination(),
  };
  const { spec, warnings } = parse({}, { version: 1, tasks: [task] });
  expect(spec.tasks[0]).toMatchObject({ unit: 'COLLECTION', source: { databases: ['a'], collections: ['b'] } });
  expect(warnings).toHaveLength(3);
});

test('tuning keys under "status" count as top-level ones', () => {
  const { spec } = parse({}, { status: { serverName: 'new', database: 'log', CopyPartitions: 4 } });
  expect([spec.parallelRanges, spec.store.status.database]).toEqual([4, 'log']);
});

test('variables are expanded once, and $${ escapes them', () => {
  const { spec } = parse({ acceptLoss: ['${A}-$${A}'], ...timestamp({ timeZone: 'GMT+5:30' }) }, {}, { A: '${B}$&' });
  expect(spec.tasks[0].acceptLoss).toEqual(['${B}$&-${A}']);
  expect(spec.tasks[0].modifiers.timestamp[0].timeZone).toBe('+05:30');
});

describe('start flags', () => {
  const flags = (mix) => ({
    startBulkCopy: mix[0] === '1',
    startStreamToIntermediate: mix[1] === '1',
    startStreamToDestination: mix[2] === '1',
  });
  const mixOf = ({ flows: [{ copy, capture, apply }] }) => [copy, capture, apply].map(Number).join('');

  test.each(['100', '010', '110', '011', '111', '001'])('%s is valid', (mix) => {
    expect(mixOf(parse({}, flags(mix)))).toBe(mix);
    expect(mixOf(parse(flags(mix), flags('000')))).toBe(mix);
  });

  test('senseless mixes are refused', () => {
    expect(refusal(() => parse({}, flags('101')))).toContain('without capturing');
    expect(refusal(() => parse({}, { startStreamToDestination: false }))).toContain('nothing to do');
    expect(refusal(() => parse({ startBulkCopy: false }, ONLINE))).toContain('tasks[0].startBulkCopy contradicts');
    expect(refusal(() => parse({}, { mode: 'offline', ...flags('110') }))).toContain('contradicts');
    expect(mixOf(parse({}, { ...ONLINE, startBulkCopy: true }))).toBe('111');
  });
});

describe('fingerprint', () => {
  const changes = (task, top) => changedSettings(parse().fingerprint, parse(task, top).fingerprint);

  test('stays the same from version to version', () => {
    const modifier = { renameColumns: { a: 'b' } };
    expect(parse({ filter: '{ a: 1 }', excludedCollections: ['tmp.*'], modifier }).fingerprint).toMatchInlineSnapshot(`
      {
        "servers.new.url": "cbc86cb71cffb838",
        "servers.old.url": "cb7a065c0bdfec6c",
        "tasks[0].destination.serverName": "80270e39ab5a8e50",
        "tasks[0].excludedCollections": "ce2c41cc1669575b",
        "tasks[0].filter": "ead71ac490d29729",
        "tasks[0].migrationUnit": "f8552fa711d98da8",
        "tasks[0].modifier.renameColumns": "db8992cf941b185a",
        "tasks[0].source.databases": "a7374cb33201cd4e",
        "tasks[0].source.serverName": "d6d13014ef18d450",
      }
    `);
  });

  test.each([
    [{}, { servers: { ...SERVERS, old: { url: 'mongodb://user:secret@OLD.example:27017/?tls=true' } } }],
    [
      { batchCount: 5, partitionSizeMB: 1, ...destination({ throughput: 400 }) },
      { copyPartitions: 2, docsPerSecond: 1 },
    ],
    [
      { uniqueConstraintViolationHandling: 'IGNORE', acceptLoss: ['x'] },
      { ...ONLINE, tolerate: ['number-type'] },
    ],
    [{ rollback: { serverName: 'spare' } }, { servers: { ...SERVERS, spare: { url: 'mongodb://spare.example' } } }],
    [
      { indexCreation: 'ALL_INDEXES', filter: '{}', modifier: {}, ...destination({ databases: ['shop'] }) },
      { status: { serverName: 'new' } },
    ],
  ])('ignores %j with %j', (task, top) => {
    expect(changes(task, top)).toEqual([]);
  });

  test.each([
    [{}, { servers: { ...SERVERS, old: { url: 'mongodb://old.example:27018' } } }, 'servers.old.url'],
    [{}, { status: { serverName: 'new', database: 'log' } }, 'status'],
    [{ filter: '{ a: 1 }' }, {}, 'tasks[0].filter'],
    [{ modifier: { deleteColumns: ['a'] } }, {}, 'tasks[0].modifier.deleteColumns'],
    [destination({ databases: ['store'] }), {}, 'tasks[0].destination.databases'],
    [destination({ shardKey: 'k' }), {}, 'tasks[0].destination.shardKey'],
  ])('notices %j with %j', (task, top, path) => {
    expect(changes(task, top)).toEqual([path]);
  });

  test('ignores the start flags also where they decide whether the change log is used', () => {
    const task = { intermediate: { serverName: 'new' } };
    expect(parse(task, ONLINE).fingerprint).toEqual(parse(task).fingerprint);
  });
});

describe('a config from URLs', () => {
  const fromUrls = (options) =>
    configFromUrls({ from: SERVERS.old.url, to: SERVERS.new.url, databases: [], online: false, ...options });

  test('moves the server, or the databases in any order', () => {
    expect(fromUrls().spec).toMatchObject({ name: 'migration', tasks: [{ unit: 'SERVER' }] });
    const loaded = fromUrls({ databases: ['b', 'a', 'b'], online: true });
    expect(loaded.spec).toMatchObject({ name: 'a-b', tasks: [{ unit: 'DATABASE', flow: { apply: true } }] });
    expect(loaded).toEqual(fromUrls({ databases: ['a', 'b'], online: true }));
  });

  test('names the flag that is wrong, and leaves ${ to the shell', () => {
    expect(refusal(() => fromUrls({ to: 'localhost', name: 'a/b', databases: ['a.b'] }))).toMatch(
      /--name is[^]*--to is[^]*--db is/,
    );
    expect(fromUrls({ from: 'mongodb://u:${HOME}@h' }).secrets.servers.source.url).toBe('mongodb://u:${HOME}@h');
  });
});
