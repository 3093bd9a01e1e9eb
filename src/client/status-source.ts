import type { Page, StatusSource } from '../temporal/status-routes.js';
import { JOB_KINDS } from './job-names.js';
import { LiveStatus, type LiveView } from './live-status.js';
import { inAdvance, type Operation } from './operation.js';
import { handleOf } from './running-jobs.js';

const SAMPLE_EVERY_MS = 2000;

export type PageRenderer = (view: LiveView) => Page;

/** What the metrics address says about a migration. It samples for the page's charts until the operation ends. */
export async function openStatusSource(
  operation: Operation,
  name: string,
  renderPage?: PageRenderer,
): Promise<StatusSource> {
  const workflows = await Promise.all(JOB_KINDS.map((kind) => handleOf(operation, { name, kind })));
  const watched = new LiveStatus(name, workflows);
  if (renderPage) void inAdvance(keepSampling(operation, watched));
  return {
    json: async () => {
      const view = await watched.view();
      if (view.status) return { code: 200, value: view.status };
      return { code: view.error.kind === 'usage' ? 404 : 503, value: { error: view.error } };
    },
    page: renderPage ? async () => renderPage(await watched.view()) : null,
  };
}

async function keepSampling(operation: Operation, watched: LiveStatus): Promise<never> {
  for (;;) {
    await watched.sample();
    await operation.sleep(SAMPLE_EVERY_MS);
  }
}
