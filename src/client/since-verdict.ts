import type { SinceVerdict } from '../engine/engine.js';
import { type JobRecord, movesData } from '../job/job.js';
import { otherDeployment } from '../job/rules.js';
import { type JobStatus, withChangesSince } from '../job/status.js';
import { DocferryError } from '../messages/errors.js';
import { changedSettings, type LoadedConfig } from '../spec/config.js';
import { inAdvance, type Operation } from './operation.js';

/** The old source is often switched off by now, and a record must still be quick to read. */
const PATIENCE_MS = { connect: 4000, ask: 10_000 };

/** A completed migration's or rollback's status, with what the servers say has happened since. */
export async function checkedStatus<Status extends JobStatus>(
  operation: Operation,
  config: LoadedConfig,
  job: JobRecord,
  status: Status,
): Promise<Status> {
  return job.state === 'completed' && movesData(job)
    ? withChangesSince(status, await askServers(operation, config, job))
    : status;
}

export async function askServers(operation: Operation, config: LoadedConfig, job: JobRecord): Promise<SinceVerdict> {
  if (changedSettings(job.fingerprint, config.fingerprint).length > 0) {
    return {
      changes: [],
      unknown: ['What has happened on the servers since is not known, because the config has changed.'],
    };
  }
  const within = <Result>(milliseconds: number, work: Promise<Result>): Promise<Result> =>
    Promise.race([
      inAdvance(work),
      inAdvance(
        operation
          .sleep(milliseconds)
          .then(() => Promise.reject(new DocferryError('refused', 'A server did not answer in time.'))),
      ),
    ]);
  try {
    const { engine } = await within(PATIENCE_MS.connect, operation.engine(config, job.kind));
    const ask = async (): Promise<SinceVerdict> => {
      const moved = otherDeployment(job, await engine.deployments());
      return moved ? { changes: [moved], unknown: [] } : engine.changesSinceVerdict(job, operation.signal);
    };
    return await within(PATIENCE_MS.ask, ask());
  } catch (error) {
    const { kind, message } = await operation.explain(error);
    if (kind === 'interrupted') throw error;
    return { changes: [], unknown: [`What has happened on the servers since is not known: ${message}`] };
  }
}
