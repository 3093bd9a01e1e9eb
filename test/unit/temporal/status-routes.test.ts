import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { serveMetrics } from '../../../src/temporal/metrics-server.js';
import type { StatusSource } from '../../../src/temporal/status-routes.js';

const value = { name: 'é\u009b\u202e😀' };
const workers = { exporters: [], health: () => ({ healthy: true, processes: 1, polling: 1 }) };

async function serve(page: StatusSource['page'] = null): Promise<string> {
  const server = await serveMetrics({ port: 0 }, workers, { json: async () => ({ code: 200, value }), page });
  onTestFinished(() => server.close());
  return server.url;
}

async function codeFor(url: string, host: string): Promise<number | undefined> {
  const [response] = (await once(get(url, { headers: { host } }), 'response')) as [IncomingMessage];
  return response.resume().statusCode;
}

test('/status is JSON that is safe to print, and can only be read', async () => {
  const url = `${await serve()}/status`;
  const response = await fetch(`${url}?x`);
  const text = await response.text();
  expect(JSON.parse(text)).toEqual(value);
  expect(text).toMatch(/^[ -~\n]+$/);
  expect(response.headers.get('cache-control')).toBe('no-store');
  expect((await fetch(url, { method: 'HEAD' })).status).toBe(200);
  for (const method of ['POST', 'PUT', 'DELETE']) expect((await fetch(url, { method })).status).toBe(405);
});

test('on loopback, only the two new paths refuse a foreign Host', async () => {
  const url = await serve();
  for (const host of ['other.example', 'localhost.other.example:80', '127.0.0.1.other.example']) {
    const codes = ['/', '/status', '/health', '/metrics'].map((path) => codeFor(url + path, host));
    expect(await Promise.all(codes)).toEqual([403, 403, 200, 200]);
  }
  for (const host of ['LOCALHOST:8080', '127.0.0.1', '[::1]:1']) expect(await codeFor(`${url}/status`, host)).toBe(200);
});

test('a page that cannot be drawn is an error, and the server goes on', async () => {
  const url = await serve(() => Promise.reject(new Error('broken')));
  expect((await fetch(url)).status).toBe(500);
  expect((await fetch(`${url}/status`)).status).toBe(200);
});

test('an open page gets the last state, however slowly its answers come', async () => {
  let state = 'running';
  let onAsked = () => {};
  const asked = new Promise<void>((resolve) => (onAsked = resolve));
  const page = async () => {
    const html = state;
    onAsked();
    await sleep(2500);
    return { html, policy: '' };
  };
  const server = await serveMetrics({ port: 0 }, workers, { json: async () => ({ code: 200, value }), page });
  const first = fetch(server.url);
  await asked;
  state = 'verified';
  const closed = server.close();
  expect(await (await first).text()).toBe('running');
  expect(await (await fetch(server.url)).text()).toBe('verified');
  await closed;
});
