import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, test } from 'vitest';
import { defaultProcesses } from '../../../src/client/hosting.js';
import { withoutCredentials } from '../../../src/client/selection.js';
import { StateFolder } from '../../../src/client/state-folder.js';
import { configuredEndpoint } from '../../../src/temporal/connection.js';
import { hideSecrets, openLog, redact } from '../../../src/temporal/log.js';
import { mergeMetrics } from '../../../src/temporal/metrics-server.js';

const folder = mkdtempSync(join(tmpdir(), 'docferry-support-'));
afterAll(() => rmSync(folder, { recursive: true }));

test.each([
  ['mongodb://a:1,b:2/?replicaSet=rs', 'mongodb://a:1,b:2/?replicaSet=rs'],
  ['mongodb://user:p%40ss@host/db?appName=@account@', 'mongodb://host/db?appName=@account@'],
  ['mongodb://host?appName=@account@', 'mongodb://host?appName=@account@'],
  [
    'mongodb+srv://host/?tls=true&tlsCertificateKeyFilePassword=x&authMechanismProperties=AWS_SESSION_TOKEN:y',
    'mongodb+srv://host/?tls=true',
  ],
])('%s is remembered as %s', (url, kept) => {
  expect(withoutCredentials(url)).toBe(kept);
});

test('a name never leads out of its own folder', () => {
  const state = new StateFolder(join(folder, 'state'));
  state.remember({ name: 'shop', source: null, needsCredentials: true });
  for (const name of ['..', '.', '../..', 'shop/..']) state.forget(name);
  expect(state.migrations().map(({ name }) => name)).toEqual(['shop']);
});

test('the log hides secrets wherever they stand, and stays JSON', async () => {
  const secret = 'pa"ss\\word';
  hideSecrets([secret]);
  const file = join(folder, 'logs', 'docferry.log');
  const error = Object.assign(new Error(`bad ${secret}`), { document: { card: '4111' } });
  (await openLog(file)).warn({ error, nested: [{ url: 'mongodb://u:other@host' }] }, `as ${secret}`);
  const line = readFileSync(file, 'utf8');
  expect(JSON.parse(line)).toMatchObject({
    msg: 'as ***',
    nested: [{ url: 'mongodb://***@host' }],
    error: expect.stringContaining('bad ***'),
  });
  expect(line).not.toContain('4111');
});

test('the log is rotated', async () => {
  const file = join(folder, 'big.log');
  writeFileSync(file, Buffer.alloc(21 * 1024 * 1024));
  (await openLog(file)).info('fresh');
  expect(JSON.parse(readFileSync(file, 'utf8')).msg).toBe('fresh');
  expect(readdirSync(folder)).toContain('big.log.1');
});

describe('Temporal is found', () => {
  const profiles = join(folder, 'temporal.toml');
  writeFileSync(
    profiles,
    '[profile.cloud]\naddress = "cloud.example:7233"\nnamespace = "ours"\napi_key = "key-12345"\n',
  );
  const find = (env = {}) => configuredEndpoint({ TEMPORAL_CONFIG_FILE: profiles, ...env });

  test('nowhere when nothing names it', async () => {
    expect(await find({ TEMPORAL_ADDRESS: '' })).toBeNull();
  });

  test('in variables beside a file without profiles', async () => {
    const empty = join(folder, 'empty.toml');
    writeFileSync(empty, '# Nothing yet.\n');
    expect(await find({ TEMPORAL_CONFIG_FILE: empty })).toBeNull();
    expect(await find({ TEMPORAL_CONFIG_FILE: empty, TEMPORAL_ADDRESS: 'there:1' })).toMatchObject({
      namespace: 'default',
    });
  });

  test('through a profile, whose API key switches TLS on and is never shown', async () => {
    expect(await find({ TEMPORAL_PROFILE: 'cloud' })).toMatchObject({
      namespace: 'ours',
      options: { address: 'cloud.example:7233', apiKey: 'key-12345', tls: true },
    });
    expect(redact('with key-12345')).toBe('with ***');
  });

  test('or else refused as bad usage', async () => {
    await expect(find({ TEMPORAL_PROFILE: 'absent' })).rejects.toMatchObject({ kind: 'usage' });
  });
});

test('metrics of several processes are described once', () => {
  const page = (process: number) =>
    `# TYPE a counter\na{process="${process}"} 1\n# TYPE b gauge\nb{process="${process}"} 2\n`;
  expect(mergeMetrics([page(0), '', page(1)])).toBe(
    '# TYPE a counter\na{process="0"} 1\na{process="1"} 1\n# TYPE b gauge\nb{process="0"} 2\nb{process="1"} 2\n',
  );
});

test('processes follow the cores', () => {
  expect([1, 2, 4, 8, 96].map(defaultProcesses)).toEqual([1, 1, 2, 4, 8]);
});
