import { execFile } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { Shop } from '../../demo/shop.js';
import { createWorkspace } from '../support/cli.js';
import { startMongod } from '../support/mongod.js';
import { assertIdentical } from '../support/oracle.js';
import { createTempFolder, removeTempFolder } from '../support/temp-folder.js';

const run = promisify(execFile);
const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const BUILD_INPUTS = [
  'src',
  'scripts',
  'package.json',
  'package-lock.json',
  'tsconfig.json',
  'docferry.schema.json',
  '.gitignore',
];

const folder = createTempFolder('package');
const checkout = join(folder, 'checkout');
const project = join(folder, 'project');
const installed = join(project, 'node_modules', 'docferry');

beforeAll(async () => {
  // Packed from a copy, because packing builds, and other tests are running this checkout's dist/.
  for (const name of BUILD_INPUTS) cpSync(join(ROOT, name), join(checkout, name), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules'), join(checkout, 'node_modules'));
  const env = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^npm_(?!config_)|^npm_config_local_prefix/.test(name)),
  );
  const packed = await run('npm', ['pack', '--json', '--pack-destination', folder], { cwd: checkout, env });
  const tarball = join(folder, JSON.parse(packed.stdout)[0].filename);

  mkdirSync(project);
  writeFileSync(join(project, 'package.json'), '{ "type": "module" }');
  const flags = ['--ignore-scripts', '--prefer-offline', '--no-audit', '--no-fund'];
  await run('npm', ['install', tarball, ...flags], { cwd: project, env });
}, 600_000);

afterAll(() => removeTempFolder(folder));

test('the installed command migrates a database, with no install script run', async () => {
  const [source, destination, workspace] = await Promise.all([
    startMongod(),
    startMongod(),
    createWorkspace({ command: [join(project, 'node_modules', '.bin', 'docferry')] }),
  ]);
  onTestFinished(async () => void (await Promise.all([workspace.dispose(), source.stop(), destination.stop()])));
  await new Shop(source.client.db('shop')).seed(500);

  const { code, stderr, json } = await workspace.run(['run', '--from', source.url, '--to', destination.url, '--json']);
  expect(code, stderr).toBe(0);
  expect(json.phase).toBe('completed');
  await assertIdentical(source.client.db('shop'), destination.client.db('shop'));
});

test('a TypeScript program can import the library, with its types', async () => {
  const program = `
    import { Docferry, EXIT_CODES, type Phase } from 'docferry';
    // @ts-expect-error Without the declarations, this would pass.
    const phase: Phase = 'resting';
    console.log(typeof Docferry, EXIT_CODES.refused, phase);
  `;
  writeFileSync(join(project, 'program.ts'), program);
  const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
  const flags = ['--strict', '--skipLibCheck', '--module', 'nodenext', '--types', 'node'];
  await run(process.execPath, [tsc, ...flags, 'program.ts'], { cwd: project });
  expect((await run(process.execPath, ['program.js'], { cwd: project })).stdout).toBe('function 3 resting\n');
  expect(existsSync(join(installed, 'docferry.schema.json'))).toBe(true);
});

test('the workflow bundle and its source map name no folder of the machine that built them', () => {
  const bundle = readFileSync(join(installed, 'dist', 'workflow-bundle.js'), 'utf8');
  const sourceMap = Buffer.from(bundle.slice(bundle.lastIndexOf('base64,') + 'base64,'.length), 'base64').toString();
  const { sources } = JSON.parse(sourceMap);
  expect(sources).toContain('dist/workflows/migration.js');
  expect(sources.filter((name: string) => !/^(dist|node_modules|webpack)\//.test(name))).toEqual([]);
  for (const path of [folder, ROOT]) expect([bundle, sourceMap].some((text) => text.includes(path))).toBe(false);
});
