import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Writable } from 'node:stream';
import { afterAll, describe, expect, test } from 'vitest';
import { COMMANDS_PAGE, commandsPage } from '../../../scripts/generate-commands.js';
import { COMMANDS } from '../../../src/cli/commands/index.js';
import { parseListenAddress, parseSize } from '../../../src/cli/commands/options.js';
import { buildProgram, execute } from '../../../src/cli/program.js';
import { Terminal } from '../../../src/cli/render/terminal.js';

const folder = mkdtempSync(join(tmpdir(), 'docferry-usage-'));
const config = join(folder, 'shop.json');
const servers = { old: { url: 'mongodb://127.0.0.1:1' }, new: { url: 'mongodb://127.0.0.1:2' } };
const tasks = [{ migrationUnit: 'SERVER', source: { serverName: 'old' }, destination: { serverName: 'new' } }];
writeFileSync(config, JSON.stringify({ servers, tasks }));
afterAll(() => rmSync(folder, { recursive: true }));

async function docferry(...args: string[]) {
  const text = { stdout: '', stderr: '' };
  const stream = (name: keyof typeof text) =>
    new Writable({ write: (chunk, _encoding, done) => void ((text[name] += chunk), done()) }) as NodeJS.WriteStream;
  const terminal = new Terminal(stream('stdout'), stream('stderr'), args.includes('--json'));
  const code = await execute(['--state-dir', join(folder, 'state'), ...args], terminal, new AbortController().signal);
  return { code, ...text };
}

describe('bad usage exits 2 with one JSON value, and creates nothing', () => {
  const withPassword = 'mongodb://mover:hunter2@127.0.0.1:1';
  test.each([
    [[], 'Give one of the commands'],
    [['stats'], 'Did you mean'],
    [['run'], 'needs a config file'],
    [['run', 'absent.json'], 'absent.json'],
    [['run', 'absent'], 'neither a config file nor a migration'],
    [['run', withPassword], 'connection string'],
    [['run', `--form=${withPassword}`], "Unknown option '--form'"],
    [['run', '--from', withPassword], 'go together'],
    [['run', config, '--from', withPassword, '--to', withPassword], 'replace a config file'],
    [['run', config, '--online'], 'go with --from'],
    [['run', config, '--processes', '0'], 'from 1 to 64'],
    [['run', config, '--metrics', '70000'], 'Give a port'],
    [['plan', config, '--preview', '2'], 'stay out of JSON'],
    [['compare', config, '--delete-extra'], 'needs --repair'],
    [['compare', config, '--sample', '0'], 'above 0'],
    [['guardrail', config, '--limit', 'big'], 'Give a size'],
    [['throttle', config], '--docs-per-second'],
    [['throttle', config, '--docs-per-second', '1,000'], 'Give a number'],
    [['cutover', config, '--timeout', '0'], 'above 0'],
    [['status'], 'knows no migration'],
    [['status', '--job', 'copy'], 'migrate, rollback, compare, guardrail'],
    [['report', '--differences'], 'JSON Lines'],
  ])('%j', async (args, message) => {
    const { code, stdout, stderr } = await docferry(...args, '--json');
    expect(JSON.parse(stdout).error).toMatchObject({ kind: 'usage', message: expect.stringContaining(message) });
    expect(code).toBe(2);
    expect(stdout + stderr).not.toContain('hunter2');
    expect(readdirSync(folder)).toEqual(['shop.json']);
  });
});

test('help and version go to stdout', async () => {
  expect(await docferry('run', '--help')).toMatchObject({
    code: 0,
    stderr: '',
    stdout: expect.stringContaining('--no-verify'),
  });
  expect(JSON.parse((await docferry('--version', '--json')).stdout).version).toMatch(/^\d+\.\d+\.\d+/);
});

test('every example parses', () => {
  for (const { name, examples } of COMMANDS) {
    for (const example of examples) {
      const chosen: string[] = [];
      const args = example.replace(/^.*?docferry | > .*$/g, '').split(' ');
      buildProgram(({ command }) => chosen.push(command.name)).parse(args, { from: 'user' });
      expect(chosen).toEqual([name]);
    }
  }
});

test('docs/commands.md is what `npm run generate:commands` writes', () => {
  expect(readFileSync(COMMANDS_PAGE, 'utf8')).toBe(commandsPage());
});

test('sizes and addresses are read as people type them', () => {
  expect(['100', '2MB', '1.5 kib', '16m', '3B'].map(parseSize)).toEqual([100, 2 ** 21, 1536, 2 ** 24, 3]);
  expect(['9464', ':9464', '0.0.0.0:9464', '[::1]:9464'].map(parseListenAddress).map(({ host }) => host)).toEqual([
    undefined,
    undefined,
    '0.0.0.0',
    '::1',
  ]);
});
