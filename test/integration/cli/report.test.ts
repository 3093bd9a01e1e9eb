import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { chromium } from 'playwright-core';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { browserPath } from '../../support/browser.js';
import { createWorkspace, type Outcome, type Workspace } from '../../support/cli.js';
import { type Mongod, startMongod } from '../../support/mongod.js';
import { fingerprint } from '../../support/oracle.js';
import { reservePort } from '../../support/reserved-port.js';
import { copyConfig, exits, seedShop } from '../../support/shop.js';
import { startTemporal } from '../../support/temporal.js';

const HOSTILE_NAME = '<img src=x onerror=alert(1)>\u001b[2J\u202e';
const HOSTILE_KEY = '</td><script>alert(2)</script>\u009b31m';
const SECRET_VALUE = 'a value that no report may show';
const ACTIVE_CHARACTERS = /[^\P{Cc}\n]|\p{Bidi_Control}/u;

let mongod: Mongod;
let workspace: Workspace;
let compared: Outcome;

beforeAll(async () => {
  const [server, temporal] = await Promise.all([startMongod({ replicaSet: false }), startTemporal()]);
  [mongod, workspace] = [server, await createWorkspace()];
  try {
    const [from, to] = [mongod.client.db('shop'), mongod.client.db('shop_copy')];
    await seedShop(from, 1500);
    await from
      .collection<{ _id: string; note: string }>(HOSTILE_NAME)
      .insertOne({ _id: HOSTILE_KEY, note: SECRET_VALUE });
    workspace.writeConfig(copyConfig(mongod.url, 'shop'));
    await exits(0, workspace.run(['run', 'migration.json'], { env: temporal.env }));
    await to.collection<{ _id: number }>('orders').deleteMany({ _id: { $gte: 300 } });
    await to.collection(HOSTILE_NAME).updateOne({}, { $set: { note: `${SECRET_VALUE} either` } });
    compared = await exits(4, workspace.run(['compare', 'migration.json'], { env: temporal.env }));
  } finally {
    // Every report below is made after Temporal has forgotten everything.
    await temporal.stop();
  }
});
afterAll(() => Promise.all([mongod?.stop(), workspace?.dispose()]));

test('the record has both jobs and a bounded list of keys, and no value', async () => {
  const [text, { json, stdout }] = await Promise.all([
    exits(0, workspace.run(['report'])),
    exits(0, workspace.run(['report', '--json'])),
  ]);
  expect(json).toMatchObject({ name: 'shop', kind: 'migrate', verdict: 'verified', origin: 'store', findings: [] });
  expect(json.otherJobs).toMatchObject([{ kind: 'compare', verdict: 'differences', findingsOmitted: 1180 }]);
  expect(json.otherJobs[0].findings).toContainEqual(
    expect.objectContaining({ source: `shop.${HOSTILE_NAME}`, kind: 'different', paths: ['note'] }),
  );
  expect(text.stdout).toContain('Migration shop is complete and verified.');
  expect(text.stdout).toContain('Comparison of shop found 1,200 missing, 1 different documents.');
  expect(text.stdout).toContain('1,180 more are not listed');
  expect(text.stdout).toContain('onerror=alert(1)>\\u001b[2J\\u202e');
  for (const output of [text.stdout, stdout, compared.stdout, compared.stderr]) {
    expect(output).not.toMatch(ACTIVE_CHARACTERS);
    expect(output).not.toContain(SECRET_VALUE);
  }
});

test('the record names the servers from the stored job', async () => {
  const address = new URL(mongod.url).host;
  const servers = [
    { role: 'source', label: 'old', address },
    { role: 'destination', label: 'new', address },
  ];
  expect((await exits(0, workspace.run(['report', '--json']))).json.scope).toEqual({ servers, rules: [] });
});

test('--differences streams every finding, also once the source is gone', async () => {
  const servers = { old: { url: `mongodb://127.0.0.1:${await reservePort()}` }, new: { url: mongod.url } };
  const file = workspace.writeConfig(copyConfig(mongod.url, 'shop', { servers }), 'without-source.json');
  const { stdout } = await exits(0, workspace.run(['report', file, '--differences']));
  const findings = stdout
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));
  const missing = findings.filter(({ kind }) => kind === 'missing').map(({ key }) => Number(/\d+/.exec(key)));
  expect(missing.sort((a, b) => a - b)).toEqual(Array.from({ length: 1200 }, (_, index) => 300 + index));
  expect(findings).toHaveLength(1201);
  expect(findings[0]).toMatchObject({ job: 'compare', source: expect.any(String), destination: expect.any(String) });
  expect(stdout).not.toMatch(ACTIVE_CHARACTERS);
});

test('the page shows the verdict first, loads nothing and runs nothing', async () => {
  await exits(0, workspace.run(['report', '--html', 'out/report.html']));
  const browser = await chromium.launch({ executablePath: browserPath });
  try {
    // Without its policy, so that the escaping alone is put to the test.
    const page = await browser.newPage({ bypassCSP: true, viewport: { width: 400, height: 800 } });
    const events: string[] = [];
    page
      .on('request', (request) => events.push(request.url()))
      .on('dialog', (dialog) => void (events.push('dialog'), dialog.dismiss()));
    const url = pathToFileURL(join(workspace.dir, 'out/report.html')).href;
    await page.goto(url);
    expect(events).toEqual([url]);
    expect(await page.locator('img, script').count()).toBe(0);
    const text = await page.locator('body').innerText();
    expect(text).toMatch(/^Migration shop is complete and verified\./);
    expect(text).toMatch(/^(.*\n+){3}Comparison of shop found 1,200 missing/);
    expect(text).not.toContain(SECRET_VALUE);
    const findings = await page.getByRole('table', { name: 'Documents that need attention' }).innerText();
    expect(findings).toContain('<img src=x onerror=alert(1)>');
    expect(findings).toContain('</td><script>alert(2)</script>');
    expect((await page.locator('#migrate path.copied').boundingBox())!.height).toBeGreaterThan(10);
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBeLessThanOrEqual(400);
  } finally {
    await browser.close();
  }
});

test('cleanup removes the bookkeeping and nothing else', async () => {
  const data = () => Promise.all(['shop', 'shop_copy'].map((name) => fingerprint(mongod.client.db(name))));
  const before = await data();
  expect((await exits(0, workspace.run(['cleanup', '--json']))).json).toEqual({
    name: 'shop',
    jobs: ['migrate', 'compare'],
    released: true,
  });
  expect(await data()).toEqual(before);
  expect(await mongod.client.db('_docferry').listCollections().toArray()).toEqual([]);
  const [unnamed, named] = await Promise.all([
    exits(2, workspace.run(['status'])),
    exits(2, workspace.run(['report', 'migration.json'])),
  ]);
  expect(unnamed.stderr).toContain('knows no migration');
  expect(named.stderr).toContain('no record');
});
