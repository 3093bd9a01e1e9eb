import type { CollectionRecord } from '../../model/collection.js';
import { mapConcurrently } from '../../model/concurrency.js';
import type { Work } from '../../model/engine.js';
import { DocferryError } from '../../model/errors.js';
import { movesData } from '../../model/job.js';
import { ChangeLog } from '../../store/change-log.js';
import type { Position } from '../connection/position.js';
import type { EngineContext } from '../context.js';
import { capturedSources } from '../online/stream-scope.js';
import { liftWriteBlocks } from '../online/write-block.js';
import { cutoverPosition } from '../rollback.js';
import { detailsOf } from '../route.js';
import { assess, earlierRecords } from './assess.js';
import type { Seed } from './describe.js';
import { describe } from './describe.js';
import { CATALOG_READS_AT_ONCE, discover } from './discover.js';

const MAX_NOTES = 50;

/** Notes each source's position, and only then lists what is to be copied. */
export async function enroll(
  context: EngineContext,
  { job }: Work,
  unfinished: CollectionRecord[],
): Promise<{ seeds: Seed[]; notes: string[] }> {
  // A workflow can be started without the command line, so its checks are made here too.
  const { problems } = await assess(context, { flows: job.flows, options: job.options, thorough: false });
  const error = problems.find(({ severity }) => severity === 'error');
  if (error) throw new DocferryError('refused', `${error.subject}: ${error.message}`, error.remedy);
  if (context.kind === 'rollback') await liftWriteBlocks(context, context.migration);

  const flows = movesData(job) ? job.flows : [];
  const captured = capturedSources(context, flows);
  const positions = new Map<string, Position | null>();
  for (const label of new Set(context.spec.tasks.map(({ source }) => source.server))) {
    const needed = captured.includes(label) || context.spec.readPreference === 'secondaryPreferred';
    const now = needed ? ((await context.servers.get(label).now())?.position ?? null) : null;
    positions.set(label, now);
    const position = (context.kind === 'rollback' && (await cutoverPosition(context, label))) || now;
    if (!captured.includes(label) || !position) continue;
    const record = { token: null, position, savedAt: Date.now(), behindMs: 0, historyLost: false };
    await new ChangeLog(context.ledger).updateCapture(label, () => record);
  }

  const found = await discover(context);
  const existing = new Set(found.map(({ pair }) => pair.id));
  const earlier = movesData(job)
    ? new Map(unfinished.filter(({ state }) => state !== 'dropped').map((record) => [record.id, record]))
    : await earlierRecords(context);
  const seeds = await mapConcurrently(found, CATALOG_READS_AT_ONCE, (it) => {
    const known = earlier.get(it.pair.id);
    const notBefore = positions.get(it.pair.sourceServer) ?? null;
    return describe(context, it, { flows, existing, earlier: known ? detailsOf(known) : null, notBefore });
  });
  return { seeds, notes: summarized(problems.map(({ subject, message }) => `${subject}: ${message}`)) };
}

function summarized(notes: string[]): string[] {
  return notes.length > MAX_NOTES
    ? [...notes.slice(0, MAX_NOTES), `docferry plan lists ${notes.length - MAX_NOTES} more notes.`]
    : notes;
}
