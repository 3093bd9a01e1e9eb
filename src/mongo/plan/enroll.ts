import type { Work } from '../../model/engine.js';
import { DocferryError } from '../../model/errors.js';
import { movesData } from '../../model/job.js';
import { ChangeLog } from '../../store/change-log.js';
import type { Position } from '../connection/position.js';
import type { EngineContext } from '../context.js';
import { capturedSources } from '../online/stream-scope.js';
import { liftWriteBlocks } from '../online/write-block.js';
import { cutoverPosition } from '../rollback.js';
import { examine } from './assess.js';
import type { Seed } from './describe.js';

const MAX_NOTES = 50;

/** Notes each source's position, and only then lists what is to be copied. */
export async function enroll(context: EngineContext, { job }: Work): Promise<{ seeds: Seed[]; notes: string[] }> {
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

  // A workflow can be started without the command line, so its checks are made here too.
  const { problems, seeds } = await examine(context, { flows: job.flows, options: job.options, thorough: false });
  const error = problems.find(({ severity }) => severity === 'error');
  if (error) throw new DocferryError('refused', `${error.subject}: ${error.message}`, error.remedy);
  if (context.kind === 'rollback') await liftWriteBlocks(context, context.migration);
  for (const { details } of seeds) details.notBefore = positions.get(details.sourceServer) ?? null;
  return { seeds, notes: summarized(problems.map(({ subject, message }) => `${subject}: ${message}`)) };
}

function summarized(notes: string[]): string[] {
  return notes.length > MAX_NOTES
    ? [...notes.slice(0, MAX_NOTES), `docferry plan lists ${notes.length - MAX_NOTES} more notes.`]
    : notes;
}
