import { type Browser, chromium, type Page } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { renderLivePage } from '../../../src/cli/render/live-page.js';
import { asOf } from '../../../src/job/status.js';
import { serveMetrics } from '../../../src/temporal/metrics-server.js';
import { browserPath } from '../../support/browser.js';
import { createWorkspace } from '../../support/cli.js';
import { startMongod } from '../../support/mongod.js';
import { copyConfig, exits, seedShop, until } from '../../support/shop.js';
import { startTemporal } from '../../support/temporal.js';
import { status } from '../../unit/cli/status-fixture.js';

const HOSTILE_NAME = '<img src=x onerror=alert(1)>"';

describe('the live page', () => {
  let browser: Browser;
  beforeAll(async () => void (browser = await chromium.launch({ executablePath: browserPath })));
  afterAll(() => browser?.close());

  const shows = (page: Page, text: string) => page.locator('main').getByText(text).first().waitFor();
  const textOf = (page: Page) => page.locator('body').innerText();

  test('follows a run from the copy to its verdict, and loads nothing else', async () => {
    const [mongod, temporal] = await Promise.all([startMongod(), startTemporal()]);
    const workspace = await createWorkspace({ env: temporal.env });
    onTestFinished(async () => void (await Promise.all([workspace.dispose(), mongod.stop(), temporal.stop()])));
    await seedShop(mongod.client.db('shop'), 400);
    await mongod.client.db('shop').collection(HOSTILE_NAME).insertOne({});
    const settings = { mode: 'online', quietSeconds: 1, docsPerSecond: 200 };
    workspace.writeConfig(copyConfig(mongod.url, 'shop', settings, { filter: '{ total: { $ne: 10 } }' }));
    const run = workspace.spawn(['run', 'migration.json', '--metrics', '0', '--processes', '1']);
    await until(run, () => run.stderr.includes('Live page: '));
    const url = /Live page: (\S+)/.exec(run.stderr)![1]!;

    const page = await browser.newPage({ viewport: { width: 400, height: 800 } });
    const events = new Set<string>();
    page.on('request', (request) => events.add(`${request.method()} ${request.url()}`));
    page.on('console', (message) => /Content Security/i.test(message.text()) && events.add(message.text()));
    page.on('pageerror', (error) => events.add(error.message));
    expect((await page.goto(url))!.headers()['content-security-policy']).toMatch(/^default-src 'none'(?!.*unsafe)/);
    await shows(page, 'Ready for cut-over');
    await page.getByRole('img', { name: 'Lag over time' }).waitFor();
    await page.getByRole('img', { name: 'Throughput over time' }).waitFor();
    expect(await textOf(page)).toMatch(/^Migration shop is streaming\./);
    expect(await textOf(page)).toContain(`shop.${HOSTILE_NAME}`);
    expect(await page.locator('progress[value="1.000"]').count()).toBe(3);
    expect(await page.locator('img').count()).toBe(0);
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBeLessThanOrEqual(400);

    const printed = (await exits(0, workspace.run(['status', '--json']))).json;
    const served = (await (await fetch(`${url}status`)).json()) as object;
    expect(Object.keys(served).sort()).toEqual(Object.keys(printed).sort());
    expect(served).toMatchObject({ phase: 'streaming', startedAt: printed.startedAt, scope: printed.scope });

    await exits(0, workspace.run(['cutover']));
    const { stdout } = await exits(0, run.exited);
    await shows(page, 'docferry has stopped serving this page.');
    expect(await textOf(page)).toMatch(/^Migration shop is cut over and verified\./);
    for (const record of [stdout, await textOf(page)]) {
      expect(record).toContain('Filter for shop.*: {"total": {"$ne": 10}}');
      expect(record).toContain(`Destination: ${new URL(mongod.url).host}`);
    }
    expect([...events]).toEqual([`GET ${url}`]);
  });

  test('stops saying ready when its status is stale, and when its server is gone', async () => {
    const ready = status({ online: true, phase: 'streaming', canCutOver: true, lagSeconds: 0 });
    let shown = ready;
    const server = await serveMetrics(
      { port: 0 },
      { exporters: [], health: () => ({ healthy: true, processes: 1, polling: 1 }) },
      {
        json: async () => ({ code: 200, value: shown }),
        page: async () => renderLivePage({ status: shown, samples: [] }),
      },
    );
    const page = await browser.newPage({ colorScheme: 'dark' });
    try {
      await page.goto(server.url);
      expect(await page.evaluate('getComputedStyle(document.body).backgroundColor')).toBe('rgb(13, 17, 23)');
      shown = asOf(ready, ready.observedAt + 30_000);
      await shows(page, 'This status is 30 s old');
      expect(await textOf(page)).not.toMatch(/ready/i);
      shown = ready;
      await shows(page, 'Ready for cut-over');
    } finally {
      await server.close();
    }
    await shows(page, 'docferry does not answer');
    expect(await textOf(page)).not.toMatch(/ready|lag 0/i);
    expect(await page.title()).toContain('does not answer');
  });
});
