/** Each release begins a migration and is killed. The same command of this version finishes it. */
import { execSync } from 'node:child_process';
import { existsSync, mkdirSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { describe, expect, test } from 'vitest';
import { exitedWith, type Scene, seed, useStage } from '../support/migration.js';
import { assertIdentical, waitFor } from '../support/oracle.js';

const stage = useStage();
const DOCUMENTS = 120_000;

/** Built from the repository's history, with today's dependencies. */
function released(commit: string): string {
  const folder = join(tmpdir(), `docferry-release-${commit}`);
  const cli = join(folder, 'dist/cli/main.js');
  if (existsSync(cli)) return cli;
  mkdirSync(folder, { recursive: true });
  execSync(`git archive ${commit} | tar -x -C "${folder}"`);
  symlinkSync(resolve('node_modules'), join(folder, 'node_modules'));
  execSync('npm run build', { cwd: folder });
  return cli;
}

describe.each(['1619126', 'a471abb'])('a migration that %s began', (commit) => {
  const startEarlier = ({ workspace }: Scene, command: string) =>
    workspace.spawn([command, 'migration.json'], { cli: released(commit) });
  const inserts = async () =>
    (await stage.destination.client.db('admin').command({ serverStatus: 1 })).opcounters.insert;

  test('and was killed in its copy does not copy its finished ranges again', async () => {
    const scene = await stage.scene({ embeddedTemporal: true });
    await seed(scene.source, 'items', DOCUMENTS);
    scene.configure({ partitionSizeMB: 1 }, { docsPerSecond: 8000 });
    const earlier = startEarlier(scene, 'run');
    const copied = () => scene.destination.collection('items').estimatedDocumentCount();
    await waitFor(async () => (await copied()) > 0.7 * DOCUMENTS, { timeoutMs: 120_000 });
    await earlier.killGroup();
    const [left, before] = [DOCUMENTS - (await copied()), await inserts()];
    await scene.expectExit(0, 'throttle', '--docs-per-second', '0');
    expect((await scene.expectExit(0, 'run')).collections[0]).toMatchObject({ copied: DOCUMENTS, verdict: 'verified' });
    // A checkpoint is a second or two old.
    expect((await inserts()) - before).toBeLessThan(left + 0.2 * DOCUMENTS);
    await assertIdentical(scene.source, scene.destination);
  });

  test('and still streams goes on, and is taken over once its worker has stopped', async () => {
    const scene = await stage.scene();
    await seed(scene.source, 'items', 100);
    scene.configure({}, { mode: 'online' });
    const earlier = startEarlier(scene, 'run');
    await scene.until((status) => status.canCutOver);
    const run = scene.start('run');
    await waitFor(() =>
      /A worker of an earlier release of docferry \(process \d+ on .*Stop that worker/.test(run.stderr),
    );
    await seed(scene.source, 'meanwhile', 10);
    await waitFor(async () => (await scene.destination.collection('meanwhile').countDocuments()) === 10);
    await earlier.killGroup();
    await scene.source.collection('items').deleteMany({ group: 1 });
    await waitFor(() => run.stderr.includes('Joined the running'), { timeoutMs: 60_000 });
    await scene.expectExit(0, 'cutover');
    exitedWith(0, await run.exited);
    await assertIdentical(scene.source, scene.destination);
  });
});
