import type { Assessment, Preview } from '../engine/assessment.js';
import type { RehearsedAssessment } from '../engine/rehearsal.js';
import { traitsOf } from '../engine/traits.js';
import { DEFAULT_JOB_OPTIONS } from '../job/job.js';
import { DocferryError } from '../messages/errors.js';
import type { LoadedConfig } from '../spec/config.js';
import type { Operation } from './operation.js';

export const MAX_PREVIEWS = 100;

export async function assess(operation: Operation, config: LoadedConfig): Promise<Assessment> {
  const { engine } = await operation.engine(config, 'migrate');
  const assessing = engine.assess({ flows: config.flows, options: DEFAULT_JOB_OPTIONS, thorough: true });
  return { ...(await operation.until(assessing)), scope: engine.scope() };
}

export async function preview(operation: Operation, config: LoadedConfig, documents: number): Promise<Preview[]> {
  if (!Number.isInteger(documents) || documents < 1 || documents > MAX_PREVIEWS) {
    throw new DocferryError('usage', `--preview must be a whole number from 1 to ${MAX_PREVIEWS}.`);
  }
  const { engine } = await operation.engine(config, 'migrate');
  return operation.until(engine.preview(documents));
}

export async function rehearse(operation: Operation, config: LoadedConfig): Promise<RehearsedAssessment> {
  const { rehearses, title } = traitsOf(config.spec);
  const opened = rehearses ? await operation.engine(config, 'migrate') : null;
  if (!opened?.engine.rehearse) {
    throw new DocferryError(
      'usage',
      `--rehearse is for MongoDB and Cosmos DB, and this config is for ${title}.`,
      'Leave it out: docferry plan checks the destination without writing to it.',
    );
  }
  const { signal } = operation;
  try {
    // Not through `until`: after an interruption the connection must stay open until the scratch database is removed.
    return await opened.engine.rehearse({ flows: config.flows, signal, say: (text) => operation.say(text) });
  } catch (error) {
    throw signal.aborted
      ? new DocferryError('interrupted', 'Interrupted.', 'The same command rehearses again.')
      : error;
  }
}
