import { execFile } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { Shop } from '../../../demo/shop.js';
import { createWorkspace } from '../../support/cli.js';
import { startCosmosNoSql } from '../../support/cosmos-nosql/index.js';
import { startMongod } from '../../support/mongod.js';
import { assertIdentical } from '../../support/oracle.js';
import { createTempFolder, removeTempFolder } from '../../support/temp-folder.js';

const run = promisify(execFile);
const ROOT = fileURLToPath(new URL('../../..', import.meta.url));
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

/** Runs a module in a process of its own, so that nothing can be found in this checkout's node_modules. */
async function printedBy(code: string): Promise<string> {
  const dist = `const dist = (file) => import('${pathToFileURL(installed).href}/dist/' + file);`;
  return (await run(process.execPath, ['--input-type=module', '--eval', dist + code], { cwd: project })).stdout;
}

test('the bundled Azure code keeps records in Cosmos DB, and can make a credential', async () => {
  expect(existsSync(join(project, 'node_modules', '@azure'))).toBe(false);
  const cosmos = await startCosmosNoSql();
  onTestFinished(cosmos.stop);
  const options = { url: cosmos.url, key: cosmos.key, database: 'ops', container: 'X', throughput: null };
  const printed = await printedBy(`
    const { openCosmosStore } = await dist('store/cosmos/index.js');
    const store = await openCosmosStore(${JSON.stringify(options)});
    await store.put({ job: 'shop', kind: 'job' }, [{ id: 'a', value: 1 }]);
    await store.close();
    // Only made, and never asked for a token: no test may reach for a real identity.
    const { DefaultAzureCredential } = await dist('vendor/azure-identity.js');
    console.log(typeof new DefaultAzureCredential().getToken);
  `);
  expect(printed).toBe('function\n');
  const { resources } = await cosmos.client.database('ops').container('X_docferry').items.readAll().fetchAll();
  expect(resources).toHaveLength(1);
});

test('the bundled js-joda code knows the time zones', async () => {
  expect(existsSync(join(project, 'node_modules', '@js-joda'))).toBe(false);
  const printed = await printedBy(`
    const { timestampFormat } = await dist('cassandra/values/timestamp-format.js');
    const paris = timestampFormat({ timestampFormat: 'yyyy-MM-dd HH:mm', timestampZone: 'Europe/Paris' });
    console.log(paris.format(0n), String(paris.parse('2020-07-01 02:00')));
  `);
  expect(printed).toBe(`1970-01-01 01:00 ${Date.UTC(2020, 6, 1)}\n`);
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

test('the lock file names no registry, so that it installs from any', () => {
  expect(readFileSync(join(ROOT, 'package-lock.json'), 'utf8')).not.toContain('"resolved"');
});

test('the workflow bundle and its source map name no folder of the machine that built them', () => {
  const bundle = readFileSync(join(installed, 'dist', 'workflow-bundle.js'), 'utf8');
  const sourceMap = Buffer.from(bundle.slice(bundle.lastIndexOf('base64,') + 'base64,'.length), 'base64').toString();
  const { sources } = JSON.parse(sourceMap);
  expect(sources).toContain('dist/workflows/migration.js');
  expect(sources.filter((name: string) => !/^(dist|node_modules|webpack)\//.test(name))).toEqual([]);
  for (const path of [folder, ROOT]) expect([bundle, sourceMap].some((text) => text.includes(path))).toBe(false);
});
