import { readdirSync, readFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { loadConfig, parseConfig, starterConfig } from '../../../src/config/index.js';
import { configSchema } from '../../../src/config/mongo/schema.js';
import { SPARK_CASES, sparkConfig } from '../../support/spark-configs.js';
import { configOf, fileRefusal, load, parse, refusal } from './support.js';

const inProject = (path) => new URL(`../../../${path}`, import.meta.url);
const TASK = { source: { serverName: 'old', databases: ['café'] } };
const CLEAN = JSON.stringify(configOf(TASK), null, 2);
const utf16 = (text) => Buffer.from(text, 'utf16le');

test.each([
  ['a byte-order mark', `\ufeff${CLEAN}`],
  ['UTF-16', utf16(`\ufeff${CLEAN}`)],
  ['big-endian UTF-16', utf16(`\ufeff${CLEAN}`).swap16()],
  ['CRLF', CLEAN.replaceAll('\n', '\r\n')],
  ['CR and comments', `// “quoted” \r/* " */${CLEAN.replaceAll('\n', '\r')}`],
  ['trailing commas', CLEAN.replace(/(["\]}])\n/g, '$1,\n')],
  ['a Markdown fence', `\`\`\`json\n${CLEAN}\n\`\`\`\n`],
  ['full-width letters', CLEAN.replace('DATABASE', 'ＤＡＴＡＢＡＳＥ')],
  ['no-break spaces', CLEAN.replaceAll(' ', '\u00a0')],
  ['other letter case', CLEAN.replaceAll('serverName', 'SERVERNAME').replace('DATABASE', 'Database')],
  ['null for an absent key', CLEAN.replace('{', '{"status": null,')],
])('a file with %s reads like a clean one', async (_, content) => {
  expect(await load(content)).toEqual(parse(TASK));
});

test.each([
  ['', 'shop.json: The file is empty.'],
  ['[]', 'must be an object'],
  ['// only a comment', 'shop.json:1: A value is missing.'],
  [Buffer.from(CLEAN, 'latin1'), 'The file is not valid UTF-8.'],
  [CLEAN.replace('"DATABASE"', '“DATABASE”'), 'shop.json:12: This line has curly quotes.'],
  [CLEAN.replace('"DATABASE",', '"DATABASE"'), 'shop.json:13: A comma is missing.'],
  [CLEAN.replace('"DATABASE"', '#####'), 'shop.json:12: A ##### is not filled in.'],
  [CLEAN.replace('café', 'a\\d'), 'shop.json:16: A text holds a single backslash.'],
  [CLEAN.replace('"tasks"', '"Servers": {},\n"tasks"'), 'shop.json:10: servers is given twice.'],
  [`${CLEAN}}`, 'Text follows the end'],
  [' '.repeat(2 ** 20 + 1), 'larger than the limit of 1 MiB'],
  ['['.repeat(500_000), 'deeper than the limit of 64'],
  ['[},'.repeat(200_000), 'deeper than the limit of 64'],
])('refuses a malformed file: %#', async (content, message) => {
  expect(await fileRefusal(load(content))).toContain(message);
});

test('says why a path cannot be read, and refuses --conf', async () => {
  expect(await fileRefusal(loadConfig('absent.json'))).toContain('absent.json: There is no such file.');
  expect(await fileRefusal(loadConfig(tmpdir()))).toContain('This is a folder.');
  expect(await fileRefusal(load(CLEAN, { overrides: ['a=b'] }))).toContain('--conf does not apply');
});

test('refuses a value that contains itself', () => {
  const config = configOf();
  config.status = config;
  expect(refusal(() => parseConfig(config, { name: 'x' }))).toContain('deeper than the limit');
});

test('reports every problem at once, each with line, key and remedy, and none that follows from another', async () => {
  const text = `{
    "servers": { "old": { "url": "\${SOURCE_URL}" }, "new": { "ulr": "mongodb://new.example" } },
    "tasks": [{
      "migrationUnit": "DATABSE",
      "source": { "serverName": "olt", "databases": ["shop"] },
      "batchCount": 0,
      "filter": "{ $where: 'x' }"
    }]
  }`;
  expect((await fileRefusal(load(text))).split('\n')).toMatchInlineSnapshot(`
    [
      "shop.json has 7 problems:",
      "  shop.json:2: servers.old.url needs the environment variable SOURCE_URL, which is not set or empty. Set SOURCE_URL wherever docferry runs.",
      "  shop.json:2: servers.new.ulr is not a known key. Did you mean "url"?",
      "  shop.json:3: tasks[0].destination is missing. Give an object in { }.",
      "  shop.json:4: tasks[0].migrationUnit must be one of SERVER, DATABASE, COLLECTION. Did you mean "DATABASE"?",
      "  shop.json:5: tasks[0].source.serverName names "olt", which is not in "servers". Did you mean "old"?",
      "  shop.json:6: tasks[0].batchCount must be a whole number from 1 to 2147483647. Correct the value.",
      "  shop.json:7: tasks[0].filter uses $where, which runs code. Use query operators or $expr. Fix each of them and try again.",
    ]
  `);
});

test.each([
  ['my migration (2).json', /^my-migration-2$/],
  ['Données: été.jsonc', /^Donnees-ete$/],
  ['移行.json', /^migration-[\da-f]{8}$/],
  ['nul.json', /^nul-[\da-f]{8}$/],
  [`${'x'.repeat(100)}.json`, /^x{55}-[\da-f]{8}$/],
  ['shop.v2.json', /^shop\.v2$/],
])('the stem of %s becomes a safe name', async (file, name) => {
  expect((await load(CLEAN, { file })).spec.name).toMatch(name);
});

test('modifiers keep the order of the file, also under numeric names', async () => {
  const text = CLEAN.replace('"source"', '"modifier": { "renameColumns": { "2": "3", "1": "2" } }, "source"');
  expect((await load(text)).spec.tasks[0].modifiers.rename.map(({ from }) => from)).toEqual(['2', '1']);
});

test('__proto__ is a label like any other', async () => {
  const { spec, secrets } = await load(CLEAN.replaceAll('"old"', '"__proto__"'));
  expect(Object.keys(spec.servers)).toEqual(['__proto__', 'new']);
  expect(secrets.servers[spec.tasks[0].source.server]).toEqual({ url: 'mongodb://old.example' });
  expect(refusal(() => parse({ destination: { serverName: 'constructor' } }))).toContain('not in "servers"');
});

describe('what the project ships', () => {
  const env = {
    SOURCE_URL: 'mongodb://old.example',
    DESTINATION_URL: 'mongodb://new.example',
    STORE_ENDPOINT: 'https://store.example',
    STORE_KEY: 'a2V5',
  };

  test('the starter is valid once its variables are set', async () => {
    const starter = starterConfig('C:\\tools\\docferry.schema.json');
    expect(await fileRefusal(load(starter))).toMatch(/SOURCE_URL[^]*DESTINATION_URL/);
    expect((await load(starter, { env })).warnings).toEqual([]);
  });

  test.each(readdirSync(inProject('examples')).filter((file) => /\.jsonc?$/.test(file)))(
    '%s is valid',
    async (file) => {
      expect((await load(readFileSync(inProject(`examples/${file}`)), { env })).warnings).toEqual([]);
    },
  );

  const schema = z.toJSONSchema(configSchema, { io: 'input', target: 'draft-7' });

  test('docferry.schema.json is current; `npm run schema` writes it', () => {
    expect(JSON.parse(readFileSync(inProject('docferry.schema.json'), 'utf8'))).toEqual(schema);
  });

  test('the docs name every key', () => {
    const pages = ['configuration', 'modifiers', 'how-to/spark-utility'];
    const docs = pages.map((page) => readFileSync(inProject(`docs/${page}.md`), 'utf8')).join();
    const keysOf = (node) => {
      if (typeof node !== 'object') return [];
      return [...Object.keys(node.properties ?? {}), ...Object.values(node).flatMap(keysOf)];
    };
    expect(keysOf(schema)).toContain('timeZone');
    expect(keysOf(schema).filter((key) => !docs.includes(`\`${key}\``))).toEqual([]);
  });
});

test.each(SPARK_CASES)(
  'a config of the Spark utility loads once it is filled in: %s, %s',
  async (account, unit, online) => {
    const text = JSON.stringify(sparkConfig(account, unit, online), null, 2);
    expect((await fileRefusal(load(text))).match(/placeholder #####/g)).toHaveLength(text.match(/#####/g).length);

    const { spec, flows } = await load(text.replace(/#####/g, (_, offset) => `filled${offset}`));
    expect(flows).toEqual([{ copy: true, capture: online, apply: online }]);
    expect(spec.store.changeLog?.server).toBe(online ? 'log' : undefined);
    expect('log' in spec.servers).toBe(online);
    expect(spec.store.status).toMatchObject({ server: 'state', database: 'progress', throughput: 1000 });
    expect(spec.tasks[0]).toMatchObject({ unit, conflictPolicy: 'IGNORE', batchCount: 25 });
    expect(spec.tasks[0].destination.provisioning).toMatchObject(
      account === 'RU' ? { shardKey: 'sku' } : { mongoType: 'VCORE' },
    );
  },
);
