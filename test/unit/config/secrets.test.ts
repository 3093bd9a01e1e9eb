import { MongoClient } from 'mongodb';
import { expect, test } from 'vitest';
import { scrub } from '../../../src/config/index.js';
import { configOf, fileRefusal, load, parse, refusal, SERVERS } from './support.js';

const withUrl = (url) => parse({}, { servers: { ...SERVERS, new: { url } } });
const KEY = `${'Ab1+/'.repeat(17)}x==`;
const PORTAL_OPTIONS = 'ssl=true&replicaSet=globaldb&retrywrites=false&maxIdleTimeMS=120000&appName=@acct@';

test("the portal's connection string gives the driver its key and options", () => {
  const { spec, secrets } = withUrl(` mongodb://acct:${KEY}@acct.mongo.cosmos.azure.com:10255/?${PORTAL_OPTIONS}\r\n`);
  expect(spec.servers.new.address).toBe('acct.mongo.cosmos.azure.com:10255');
  const { options } = new MongoClient(secrets.servers.new.url);
  expect([options.credentials.password, options.appName, options.retryWrites]).toEqual([KEY, '@acct@', false]);
  expect(scrub(`${KEY} ${encodeURIComponent(KEY)}`, secrets)).toBe('*** ***');
});

test('a NoSQL account takes a key, a connection string or neither', () => {
  const url = 'https://acct.documents.azure.com:443/';
  const secretOf = (store) =>
    parse({}, { servers: { ...SERVERS, store }, status: { serverName: 'store' } }).secrets.servers.store;
  expect(secretOf({ url, key: KEY })).toEqual({ url, key: KEY });
  expect(secretOf({ url: `AccountEndpoint=${url};AccountKey=${KEY};` })).toEqual({ url, key: KEY });
  expect(secretOf({ type: 'cosmosdb', url })).toEqual({ url });
});

test.each([
  ['mongodb://B.example:1,a.example/?replicaSet=rs', 'a.example:27017,b.example:1'],
  ['mongodb+srv://u:secret@c.example/db?tls=true', 'c.example'],
  ['mongodb://[::1]:5', '[::1]:5'],
  [`mongodb://h.example:10255/?${PORTAL_OPTIONS}`, 'h.example:10255'],
])('%s has the address %s', (url, address) => {
  expect(withUrl(url).spec.servers.new.address).toBe(address);
});

test('only the secrets hold credentials, in each spelling', () => {
  const options = 'tlsCertificateKeyFilePassword=hunter3&authMechanismProperties=AWS_SESSION_TOKEN:hunter4';
  const { secrets, ...rest } = withUrl(`mongodb://u:hunter%222@h.example/?${options}`);
  expect(JSON.stringify(rest)).not.toContain('hunter');
  expect(scrub('hunter%222 hunter"2 hunter\\"2 hunter3 hunter4', secrets)).toBe('*** *** *** *** ***');
});

test.each([
  'mongodb://u:hun@ter@h',
  'mongodb://u:x@hun/ter@h',
  'mongodb://u:x@hun?ter@h',
  'mongodb://u:x@hun#ter@h',
  'mongodb://u:hun%ter@h',
  'mongodb://hun/ter:x@h',
  'mongodb://u:hunter',
  'mongodb://u:hunter@h:99999',
  'mongodb+srv://u:hunter@h:1',
  'mongodb+srv://hunter:<db_password>@h',
  'mongo://u:hunter@h',
  'https://u:hunter@h',
  'hunter',
])('refuses %s without quoting it', (url) => {
  const message = refusal(() => withUrl(url));
  expect(message).toContain('servers.new.url');
  expect(message).not.toMatch(/hun|\bter\b/);
});

test.each([
  (text) => text.replace('"mongodb://old.example"', 'mongodb://u:hunter@h'),
  (text) => text.replace('mongodb://old.example"', 'mongodb://u:hunter@h'),
  (text) => text.replace('"serverName":"old"', '"serverName":"mongodb://u:hunter@h"'),
  (text) => text.replace('"url"', '"mongodb://u:hunter@h"'),
  (text) => text.replace('old.example', 'u:hunter@h').replace('"source"', '"hunter":1,"source"'),
  (text) => text.replace('DATABASE', 'hunter'),
  (text) => text.replace('"source"', '"\\u001b[2J\\u009b":1,"source"'),
])('a misplaced credential or control character stays out of the message: %#', async (damage) => {
  const message = await fileRefusal(load(damage(JSON.stringify(configOf()))));
  expect(message).not.toMatch(/hunter|[^\P{Cc}\n]/u);
});

test.each([
  ['at mongodb://u:p@h:1/db and https://a:b@c/', 'at mongodb://***@h:1/db and https://***@c/'],
  ['mongodb+srv://u:p@s/s?x@h/?appName=@a@', 'mongodb+srv://***@h/?appName=@a@'],
  ['mongodb://u:12/3@h', 'mongodb://***@h'],
  ['{"url":"mongodb://h:1","by":"a@b"}', '{"url":"mongodb://h:1","by":"a@b"}'],
  ['file:///app/@scope/x.js http://h:1/@me', 'file:///app/@scope/x.js http://h:1/@me'],
])('scrubs %s', (text, expected) => {
  expect(scrub(text, { sensitive: [] })).toBe(expected);
});

test('a secret that is also part of a URI does not shield its user-info', () => {
  expect(scrub('mongodb://u:12/3@h', { sensitive: ['mongodb'] })).toBe('***://***@h');
});
