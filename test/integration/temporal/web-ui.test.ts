import { Client, Connection } from '@temporalio/client';
import { type Browser, chromium, type Page } from 'playwright-core';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { browserPath } from '../../support/browser.js';
import type { Running } from '../../support/cli.js';
import { exitedWith, type Scene, seed, useStage } from '../../support/migration.js';
import { ONLINE } from '../../support/safety.js';
import { waitFor } from '../../support/wait-for.js';

const stage = useStage();
let browser: Browser;
beforeAll(async () => void (browser = await chromium.launch({ executablePath: browserPath })));
afterAll(() => browser?.close());

const addressIn = (running: Running) => waitFor(() => /Temporal Web UI: (\S+)/.exec(running.output)?.[1]);

/** The page may reach only its own server. */
async function open(url: string): Promise<Page> {
  const page = await browser.newPage({ viewport: { width: 1500, height: 1400 } });
  onTestFinished(() => page.close());
  await page.route(
    (it) => it.origin !== new URL(url).origin,
    (route) => route.abort(),
  );
  await page.goto(url);
  return page;
}

/** The page draws them in a frame, and asks for them only as it loads. */
function currentDetails(page: Page, expected: RegExp): Promise<string> {
  return waitFor(
    async () => {
      await page.reload();
      await page.getByRole('tab', { name: 'User Metadata' }).click();
      const read = async (): Promise<string> => {
        const texts = page.frames().map((frame) => frame.evaluate<string>('document.body.innerText').catch(() => ''));
        const text = (await Promise.all(texts)).join('\n');
        if (!expected.test(text)) throw new Error(text);
        return text;
      };
      return waitFor(read, { timeoutMs: 10_000, intervalMs: 200 });
    },
    { timeoutMs: 60_000 },
  );
}

async function sendSignal(page: Page, name: string): Promise<void> {
  await page.getByRole('tab', { name: 'Timeline' }).click();
  await page.getByRole('button', { name: 'More Actions' }).click();
  await page.getByRole('menuitem', { name: 'Send a Signal' }).click();
  const dialog = page.getByRole('dialog');
  await dialog.getByRole('button', { name: 'Select a signal' }).click();
  await page.getByRole('option', { name, exact: true }).click();
  await dialog.getByRole('button', { name: 'Submit' }).click();
}

async function stream(): Promise<{ scene: Scene; run: Running; page: Page }> {
  const scene = await stage.scene({ embeddedTemporal: true });
  await seed(scene.source, 'order_lines', 10);
  scene.configure({}, ONLINE);
  const run = scene.start('run');
  const url = await addressIn(run);
  await waitFor(() => run.stderr.includes('ready for cut-over'));
  return { scene, run, page: await open(url) };
}

test('shows a refused cut-over, the steps of one that it sends, and the verdict after the command has ended', async () => {
  const { scene, run, page } = await stream();
  await scene.expectExit(0, 'pause');
  await scene.expectExit(3, 'cutover');
  await scene.expectExit(0, 'resume');
  const refused = await currentDetails(page, /The last cut-over was refused\s+The migration is paused/);
  expect(refused).not.toContain('ready for cut-over');

  await sendSignal(page, 'cutover');
  exitedWith(0, await run.exited);
  await page.reload();
  await page.getByText('"verified"').first().waitFor();
  await page.getByText('Cut-over: Wait until the source is quiet').waitFor();
  const timeline = await page.locator('main').innerText();
  expect(timeline).toContain(`${scene.name}.order_lines`);
  expect(timeline.match(/\bwatch\b/g)).toHaveLength(1);

  await scene.workspace.killEverything();
  const ui = scene.workspace.spawn(['ui']);
  await page.goto(`${await addressIn(ui)}/${scene.name}`);
  await currentDetails(page, /Verdict: verified, and cut over/);
  ui.signal('SIGINT');
  expect((await ui.exited).code).toBe(0);
  expect(scene.workspace.embeddedServer()).toBeNull();
});

test('shows an abort that it has sent', async () => {
  const { scene, run, page } = await stream();
  await sendSignal(page, 'abort');
  expect((await run.exited).stderr).toContain('The Temporal Web UI stays open');
  await addressIn(scene.workspace.spawn(['ui']));
  await currentDetails(page, /Aborted\. No data was deleted/);
});

test("shows a blocked collection's workflow as failed, with the cause and the remedy", async () => {
  const scene = await stage.scene({ embeddedTemporal: true });
  expect((await scene.workspace.run(['ui'])).stderr).toContain('holds no history');
  await seed(scene.source, 'items', 10);
  await scene.destination.collection<any>('items').insertOne({ _id: 7 });
  await scene.expectExit(1, 'run');
  const page = await open(await addressIn(scene.workspace.spawn(['ui'])));
  const child = page.getByRole('row').filter({ hasText: 'collection' });
  await waitFor(
    async () =>
      (await page.reload()) &&
      child
        .getByText('Failed')
        .waitFor({ timeout: 15_000 })
        .then(() => true),
  );
  await child.getByRole('link').first().click();
  await page
    .getByText(/uniqueConstraintViolationHandling/)
    .first()
    .waitFor();
  expect((await scene.status()).workerPolling).toBe(false);
});

test('shows the verdict of a cut-over that was an update, and remedies that can be pasted', async () => {
  const { scene, run, page } = await stream();
  const connection = await Connection.connect({ address: scene.workspace.embeddedServer()!.address });
  onTestFinished(() => connection.close());
  const workflow = new Client({ connection }).workflow.getHandle(scene.name);
  await scene.destination.collection<any>('order_lines').updateOne({ _id: 1 }, { $set: { theirs: true } });
  expect(await workflow.executeUpdate('cutover')).toMatchObject({ accepted: false });
  await currentDetails(page, /--recopy/);
  expect(run.stderr).toContain('A cut-over was refused');

  const args: [object] = [{ keepDestinationWrites: true }];
  expect(await workflow.executeUpdate('cutover', { args })).toMatchObject({ accepted: true, verdict: 'differences' });
  await run.exited;
  await addressIn(scene.workspace.spawn(['ui']));
  await currentDetails(page, /Verdict: differences/);
});
