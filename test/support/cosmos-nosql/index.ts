/** Cosmos DB for NoSQL for tests: @vercel/cosmosdb-server, behind a proxy that adds what that server leaves out. */
import { createHmac } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import http, { type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import https from 'node:https';
import { createRequire } from 'node:module';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { CosmosClient } from '@azure/cosmos';
import { createHttpServer } from '@vercel/cosmosdb-server';

export interface CosmosNoSqlOptions {
  /** Every nth request gets 429. Default 7; 0 for none. */
  throttleEvery?: number;
  /** Each page of a query comes after an empty one. Default true. */
  emptyPages?: boolean;
  /** Default 100. */
  maxPageItems?: number;
  serverless?: boolean;
  /** Default Session. */
  consistency?: string;
  /** Entra ID needs it. The certificate has expired, so clients must use `agent`. */
  tls?: boolean;
}

export interface CosmosNoSqlStats {
  throttled: number;
  emptyPages: number;
  /** Items created, replaced or deleted. */
  writes: number;
  /** Reads of one partition without a session token, which the service may answer from a lagging replica. */
  readsWithoutSession: number;
  /** The autoscale maximum asked for, by container. */
  throughput: Record<string, number>;
}

export interface CosmosNoSql {
  url: string;
  key: string;
  agent?: https.Agent;
  /** A fake for Entra ID: its token may use items, but not create or delete containers. */
  credential: { getToken(): Promise<{ token: string; expiresOnTimestamp: number }> };
  /** Bypasses the proxy, for setting up and checking. */
  client: CosmosClient;
  stats(): CosmosNoSqlStats;
  /** Answers the next requests with this status. */
  fail(status: number, times?: number): void;
  stop(): Promise<void>;
}

interface Answer {
  status: number;
  body: unknown;
  headers?: Record<string, string>;
}

const KEY = Buffer.from('not a real key, only for the stand-in').toString('base64');
const TOKEN = 'fake-entra-token';
const AFTER_EMPTY_PAGE = 'after-empty-page:';
const MAX_ITEM_BYTES = 2 * 1024 * 1024;

async function listen(server: Server): Promise<number> {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return (server.address() as AddressInfo).port;
}

function refusal(status: number, message: string, headers?: Answer['headers']): Answer {
  return { status, body: { message }, headers };
}

function isSigned({ method, url, headers }: IncomingMessage): boolean {
  const parts = decodeURIComponent(url!).split('/').filter(Boolean);
  const [type, link] = parts.length % 2 ? [parts.at(-1), parts.slice(0, -1)] : [parts.at(-2), parts];
  const date = String(headers['x-ms-date']).toLowerCase();
  const payload = `${method!.toLowerCase()}\n${type ?? ''}\n${link.join('/')}\n${date}\n\n`;
  const signature = createHmac('sha256', Buffer.from(KEY, 'base64')).update(payload).digest('base64');
  return decodeURIComponent(headers.authorization ?? '').endsWith(`sig=${signature}`);
}

export async function startCosmosNoSql(options: CosmosNoSqlOptions = {}): Promise<CosmosNoSql> {
  const { throttleEvery = 7, emptyPages = true, maxPageItems = 100, consistency = 'Session' } = options;
  const stats: CosmosNoSqlStats = { throttled: 0, emptyPages: 0, writes: 0, readsWithoutSession: 0, throughput: {} };
  const failure = { status: 0, times: 0 };
  let requests = 0;
  const backEnd = createHttpServer({ keepAlive: true });
  // An idle connection that the back end closed would reach the client as a fault that no test asked for.
  backEnd.keepAliveTimeout = 0;
  const backEndPort = await listen(backEnd);
  const backEndAgent = new http.Agent({ keepAlive: true });

  async function forward({ method, url: path, headers }: IncomingMessage, body: Buffer): Promise<Answer> {
    const request = http.request({ host: '127.0.0.1', port: backEndPort, agent: backEndAgent, method, path, headers });
    const [response] = (await once(request.end(body), 'response')) as [IncomingMessage];
    const text = String(await buffer(response));
    const { 'content-length': _length, 'transfer-encoding': _encoding, ...kept } = response.headers;
    return { status: response.statusCode!, body: text && JSON.parse(text), headers: kept as Answer['headers'] };
  }

  function refusalOf(request: IncomingMessage, body: Buffer): Answer | null {
    const { method, url, headers } = request;
    const entra = headers.authorization?.endsWith(`sig=${TOKEN}`);
    if (!entra && !isSigned(request)) return refusal(401, "The input authorization token can't serve the request.");
    if (failure.times-- > 0) return refusal(failure.status, 'Injected failure.', { 'x-ms-retry-after-ms': '1' });
    if (throttleEvery && ++requests % throttleEvery === 0) {
      stats.throttled++;
      return refusal(429, 'Request rate is large.', { 'x-ms-retry-after-ms': '1', 'x-ms-substatus': '3200' });
    }
    if (body.length > MAX_ITEM_BYTES) return refusal(413, 'Request size is too large.');
    if (method === 'GET' || url!.includes('/docs')) return null;
    if (entra) return refusal(403, 'It cannot be authorized by AAD token in data plane.', { 'x-ms-substatus': '5300' });
    const autoscale = headers['x-ms-cosmos-offer-autopilot-settings'];
    if (options.serverless && (autoscale || headers['x-ms-offer-throughput'])) {
      return refusal(
        400,
        'Setting offer throughput or autopilot on container is not supported for serverless accounts.',
      );
    }
    if (autoscale) stats.throughput[JSON.parse(String(body)).id] = JSON.parse(String(autoscale)).maxThroughput;
    return null;
  }

  async function answer(request: IncomingMessage): Promise<Answer> {
    const { method, url, headers } = request;
    const body = await buffer(request);
    const refused = refusalOf(request, body);
    if (refused) return refused;
    if (!url!.includes('/docs') || headers['x-ms-cosmos-is-query-plan-request']) {
      const reply = await forward(request, body);
      if (url === '/') Object.assign(reply.body!, { userConsistencyPolicy: { defaultConsistencyLevel: consistency } });
      return reply;
    }
    const isQuery = Boolean(headers['x-ms-documentdb-isquery']);
    const isRead = isQuery || method === 'GET';
    if (isRead && headers['x-ms-documentdb-partitionkey'] && !headers['x-ms-session-token'])
      stats.readsWithoutSession++;
    if (isQuery) {
      const continuation = String(headers['x-ms-continuation'] ?? '');
      if (emptyPages && !continuation.startsWith(AFTER_EMPTY_PAGE)) {
        stats.emptyPages++;
        const next = { 'x-ms-continuation': AFTER_EMPTY_PAGE + continuation };
        return { status: 200, body: { Documents: [], _count: 0 }, headers: next };
      }
      headers['x-ms-continuation'] = continuation.replace(AFTER_EMPTY_PAGE, '');
      headers['x-ms-max-item-count'] = String(Math.min(maxPageItems, Number(headers['x-ms-max-item-count'] ?? 100)));
    }
    const reply = await forward(request, body);
    if (isRead) return reply;
    if (reply.status < 300) stats.writes++;
    return { ...reply, headers: { ...reply.headers, 'x-ms-session-token': `0:-1#${stats.writes}` } };
  }

  const serve = (request: IncomingMessage, response: ServerResponse) =>
    answer(request).then(
      ({ status, body, headers }) => response.writeHead(status, headers).end(JSON.stringify(body)),
      () => response.destroy(),
    );
  const bundled = (file: string) =>
    readFileSync(createRequire(import.meta.url).resolve(`@vercel/cosmosdb-server/${file}`));
  const proxy = options.tls
    ? https.createServer({ cert: bundled('cert.pem'), key: bundled('key.pem') }, serve)
    : http.createServer(serve);
  proxy.keepAliveTimeout = 0;
  const port = await listen(proxy);
  const client = new CosmosClient({
    endpoint: `http://127.0.0.1:${backEndPort}`,
    key: KEY,
    connectionPolicy: { enableEndpointDiscovery: false },
  });

  return {
    url: `${options.tls ? 'https' : 'http'}://127.0.0.1:${port}/`,
    key: KEY,
    agent: options.tls ? new https.Agent({ keepAlive: true, rejectUnauthorized: false }) : undefined,
    credential: { getToken: async () => ({ token: TOKEN, expiresOnTimestamp: Date.now() + 3_600_000 }) },
    client,
    stats: () => structuredClone(stats),
    fail: (status, times = 1) => void Object.assign(failure, { status, times }),
    async stop() {
      client.dispose();
      backEndAgent.destroy();
      for (const server of [proxy, backEnd]) {
        const closed = new Promise((resolve) => server.close(resolve));
        server.closeAllConnections();
        await closed;
      }
    },
  };
}
