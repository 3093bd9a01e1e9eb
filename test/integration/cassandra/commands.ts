import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { concurrent } from 'cassandra-driver';
import { expect, test } from 'vitest';
import { countsIn, propertiesText } from '../../support/cassandra-jobs.js';
import { Keyspaces } from '../../support/cassandra-keyspaces.js';
import { createWorkspace } from '../../support/cli.js';
import { waitFor } from '../../support/wait-for.js';

const ROWS = 600;
const PASSWORD = 'pw-Zq7-never-shown';

export function commandSuite(server) {
  // The tests mostly wait for timeouts, so they run side by side.
  const setUp = async ({ onTestFinished }) => {
    const [keyspaces, workspace] = await Promise.all([Keyspaces.create(server()), createWorkspace()]);
    onTestFinished(() => workspace.dispose());
    return {
      keyspaces,
      workspace,
      writeProperties: (properties) =>
        workspace.writeConfig(propertiesText(server().port, properties), 'cdm.properties'),
      countOf: async (table) => (await keyspaces.rows(`SELECT count(*) AS n FROM $target.${table}`))[0].n,
    };
  };

  test.concurrent(
    'a keyspace survives a kill: no row is lost, no counter counts twice, no list grows',
    async (context) => {
      const { keyspaces, workspace, writeProperties, countOf } = await setUp(context);
      await keyspaces.run(
        'CREATE TABLE $both.hits (p int, c int, n counter, PRIMARY KEY (p, c))',
        'CREATE TABLE $both.logs (p int, c int, lines list<int>, filler blob, PRIMARY KEY (p, c))',
      );
      const keys = Array.from({ length: ROWS }, (_, index) => [index % 30, index]);
      const fill = (query, rows) =>
        concurrent.executeConcurrent(server().client, query.replace('$origin', keyspaces.origin), rows);
      await fill('UPDATE $origin.hits SET n = n + 7 WHERE p = ? AND c = ?', keys);
      // Too large to be one activity, so its checkpoints travel in heartbeats.
      await fill(
        'UPDATE $origin.logs SET lines = [1, 2], filler = ? WHERE p = ? AND c = ?',
        keys.map((key) => [Buffer.alloc(30_000), ...key]),
      );
      const file = writeProperties(
        keyspaces.properties('*', {
          'perfops.ratelimit.target': 150,
          'connect.target.password': PASSWORD,
          trackRun: true,
        }),
      );

      const first = workspace.spawn(['run', file]);
      await waitFor(async () => first.hasExited || ((await countOf('hits')) > 50 && (await countOf('logs')) > 50), {
        intervalMs: 200,
        timeoutMs: 150_000,
      });
      await first.killGroup();
      expect((await first.exited).signal, first.output).toBe('SIGKILL');
      expect((await countOf('hits')) + (await countOf('logs'))).toBeLessThan(2 * ROWS);

      const second = workspace.spawn(['run', file]);
      await waitFor(() => second.hasExited || /Joined|Started/.test(second.stderr), { timeoutMs: 150_000 });
      expect((await workspace.run(['throttle', '--docs-per-second', '0'])).code).toBe(0);
      const { code, stdout } = await second.exited;
      expect(code, second.output).toBe(0);
      expect(stdout).toMatch(
        /\nRunId: \d+\nFinal Read Record Count: 1200\nFinal Write Record Count: 1200\nFinal Skipped Record Count: 0\n/,
      );
      expect(countsIn(stdout)).toMatchObject({ Error: 0, 'Partitions Passed': 10_000, 'Partitions Failed': 0 });
      for (const query of [
        'SELECT * FROM $.hits',
        'SELECT p, c, lines, writetime(lines), writetime(filler) FROM $.logs',
      ]) {
        expect(await keyspaces.rows(query.replace('$', '$target'))).toEqual(
          await keyspaces.rows(query.replace('$', '$origin')),
        );
      }
      const kept = readdirSync(workspace.stateDir, { recursive: true, withFileTypes: true }).filter((entry) =>
        entry.isFile(),
      );
      expect(kept.filter((entry) => readFileSync(join(entry.parentPath, entry.name)).includes(PASSWORD))).toEqual([]);
    },
  );

  test.concurrent(
    'a failed range is named and fails the command, and the same command carries on after the fix',
    async (context) => {
      const { keyspaces, workspace, writeProperties, countOf } = await setUp(context);
      await keyspaces.run(
        'CREATE TABLE $both.items (k int PRIMARY KEY, v int)',
        ...Array.from({ length: 20 }, (_, k) => `INSERT INTO $origin.items (k, v) VALUES (${k}, ${k})`),
      );
      const file = writeProperties(keyspaces.properties('items'));
      const overrides = ['--conf', 'spark.cdm.perfops.numParts=4'];
      const running = workspace.spawn(['run', file, ...overrides, '--conf', 'perfops.ratelimit.origin=2', '--json']);
      await waitFor(async () => running.hasExited || (await countOf('items')) > 0, { timeoutMs: 150_000 });
      await keyspaces.run('ALTER TABLE $target.items DROP v');
      const failed = await running.exited;
      expect([failed.code, failed.json.collections?.[0].fault?.message], failed.stderr).toEqual([
        1,
        expect.stringMatching(/^The token range -?\d+ to -?\d+ failed: .*v/),
      ]);
      expect(countsIn(failed.stderr)['Partitions Failed']).toBe(1);

      await keyspaces.run('ALTER TABLE $target.items ADD v int');
      await workspace.run(['throttle', '--docs-per-second', '0']);
      // The dropped column hides what was written before it went, which verification must notice.
      expect((await workspace.run(['run', file, '--properties-file', file])).code).toBe(2);
      const resumed = await workspace.run(['run', '--properties-file', file, ...overrides]);
      expect([resumed.code, countsIn(resumed.stdout)]).toMatchObject([
        4,
        { Read: 20, 'Partitions Passed': 4, 'Partitions Failed': 0 },
      ]);
      const later = ['--conf', `transform.custom.writetime=${Date.now() * 1000}`];
      expect((await workspace.run(['compare', file, '--repair', ...later])).code).toBe(0);
      expect(await keyspaces.rows('SELECT * FROM $target.items')).toEqual(
        await keyspaces.rows('SELECT * FROM $origin.items'),
      );
    },
  );

  test.concurrent('start and worker share a migration, which pauses, resumes and aborts', async (context) => {
    const { keyspaces, workspace, writeProperties, countOf } = await setUp(context);
    await keyspaces.run('CREATE TABLE $both.items (k int PRIMARY KEY)');
    const keys = Array.from({ length: 5 * ROWS }, (_, k) => [k]);
    await concurrent.executeConcurrent(server().client, `INSERT INTO ${keyspaces.origin}.items (k) VALUES (?)`, keys);
    const file = writeProperties(keyspaces.properties('items', { 'perfops.ratelimit.origin': 16 }));
    const command = async (name) => {
      const { code, json, stderr } = await workspace.run([name, file, '--json']);
      expect(code, stderr).toBe(0);
      return json;
    };
    const growsPast = (count) =>
      waitFor(async () => (await countOf('items')) > count, { intervalMs: 200, timeoutMs: 150_000 });
    const settledCount = () =>
      waitFor(async () => {
        const count = await countOf('items');
        await sleep(2500);
        return (await countOf('items')) === count && count;
      });

    await command('validate');
    workspace.spawn(['worker', file]);
    await command('start');
    await growsPast(0);
    await command('pause');
    const atPause = await settledCount();
    expect(await command('status')).toMatchObject({ phase: 'copying', paused: true, workerPolling: true });
    expect(await countOf('items')).toBe(atPause);
    await command('resume');
    await growsPast(atPause);
    expect((await command('abort')).phase).toBe('aborted');
    expect(await settledCount()).toBeLessThan(keys.length);
  });
}
