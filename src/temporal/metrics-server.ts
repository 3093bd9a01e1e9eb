import { once } from 'node:events';
import { createServer, type Server, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { within } from '../batching/time-limit.js';
import { DocferryError } from '../messages/errors.js';
import { answerStatus, type StatusSource } from './status-routes.js';

const LOOPBACK = '127.0.0.1';
const SCRAPE_TIMEOUT_MS = 3000;

export interface ListenAddress {
  /** Loopback when left out. */
  host?: string;
  /** Zero takes any free port. */
  port: number;
}

export interface Health {
  healthy: boolean;
  processes: number;
  polling: number;
}

export interface MetricsServer {
  url: string;
  close(): Promise<void>;
}

/** Each worker process exports its own metrics on loopback. This serves them all on one port, with a health check and the status. */
export async function serveMetrics(
  { host = LOOPBACK, port }: ListenAddress,
  workers: { exporters: string[]; health(): Health },
  status: StatusSource,
): Promise<MetricsServer> {
  const viewers = new PageViewers();
  const server = createServer((request, response) => {
    const path = request.url?.split('?')[0];
    if (path === '/metrics') {
      void Promise.all(workers.exporters.map(scrape)).then((pages) =>
        response.writeHead(200, { 'content-type': 'text/plain; version=0.0.4' }).end(mergeMetrics(pages)),
      );
    } else if (path === '/health') {
      const health = workers.health();
      response
        .writeHead(health.healthy ? 200 : 503, { 'content-type': 'application/json' })
        .end(JSON.stringify(health));
    } else if (path === '/' || path === '/status') {
      if (path === '/') viewers.serving(response);
      void answerStatus(path, request, response, status, { host, address });
    } else {
      response.writeHead(404, { 'content-type': 'text/plain' }).end('Try /, /status, /metrics or /health.\n');
    }
  });
  try {
    await once(server.listen(port, host), 'listening');
  } catch (error) {
    const cause = (error as NodeJS.ErrnoException).code ?? String(error);
    throw new DocferryError(
      'refused',
      `Metrics cannot be served on ${host}:${port} (${cause}).`,
      'Choose another address.',
    );
  }
  const shownHost = host.includes(':') ? `[${host}]` : host;
  const { address, port: boundPort } = server.address() as AddressInfo;
  return {
    url: `http://${shownHost}:${boundPort}`,
    close: async () => {
      await viewers.serveOnceMore();
      await close(server);
    },
  };
}

/** Addresses that were free a moment ago. Temporal's exporter cannot say which port it took, so it must be told. */
export async function freeLoopbackAddresses(count: number): Promise<string[]> {
  const probes = Array.from({ length: count }, () => createServer().listen(0, LOOPBACK));
  await Promise.all(probes.map((probe) => once(probe, 'listening')));
  const addresses = probes.map((probe) => `${LOOPBACK}:${(probe.address() as AddressInfo).port}`);
  await Promise.all(probes.map(close));
  return addresses;
}

/** Prometheus wants each family described once, with all its samples together. */
export function mergeMetrics(pages: string[]): string {
  const families = new Map<string, { comments: Set<string>; samples: string[] }>();
  for (const page of pages) {
    let name = '';
    for (const line of page.split('\n').filter(Boolean)) {
      name = /^# (?:HELP|TYPE) (\S+)/.exec(line)?.[1] ?? name;
      const family = families.get(name) ?? { comments: new Set(), samples: [] };
      families.set(name, family);
      if (line.startsWith('#')) family.comments.add(line);
      // A figure that a process does not know.
      else if (!/^docferry_.* NaN$/.test(line)) family.samples.push(line);
    }
  }
  return [...families.values()].map(({ comments, samples }) => [...comments, ...samples, ''].join('\n')).join('');
}

/** A process that is being replaced has nothing to say. */
async function scrape(address: string): Promise<string> {
  try {
    return await (await fetch(`http://${address}/metrics`, { signal: AbortSignal.timeout(SCRAPE_TIMEOUT_MS) })).text();
  } catch {
    return '';
  }
}

async function close(server: Server): Promise<void> {
  server.close().closeAllConnections();
  await once(server, 'close');
}

/** An open page asks again a second after each answer. On a busy machine that takes longer. */
const RETURNS_MS = 4000;
/** The page waits no longer than this for an answer. */
const ANSWER_MS = 6000;

/** `run` ends with its job, so a page that is open would never show the verdict unless it was waited for. */
export class PageViewers {
  private answered: Promise<number> = Promise.resolve(-Infinity);
  private onAsked = (): void => undefined;

  serving(response: ServerResponse): void {
    this.answered = new Promise((resolve) => response.once('close', () => resolve(performance.now())));
    this.onAsked();
  }

  /** An answer that is under way does not count, since it may have been read before the end. */
  async serveOnceMore(): Promise<void> {
    const askedAgain = new Promise<void>((resolve) => (this.onAsked = resolve));
    const answeredAt = await within(ANSWER_MS, this.answered);
    const leftMs = typeof answeredAt === 'number' ? answeredAt + RETURNS_MS - performance.now() : 0;
    if (leftMs <= 0) return;
    await within(leftMs, askedAgain);
    await within(ANSWER_MS, this.answered);
  }
}
