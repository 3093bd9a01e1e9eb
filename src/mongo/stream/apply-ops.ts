import type { Work } from '../../engine/work.js';
import { ChangeLog } from '../../store/change-log.js';
import { digestOf } from '../../store/digest.js';
import { namespaceOf } from '../connection/namespace.js';
import { latest, type Position, positionOfParts } from '../connection/position.js';
import type { Write } from '../history/change-history.js';
import { readAppliedOps } from '../history/oplog.js';
import type { EngineContext, JobTopology } from '../job/context.js';
import { segmentsOf } from '../job/segments.js';

/** Has the search for `applyOps` start where the change stream does. */
export async function startApplyOps(
  { jobStore }: Pick<EngineContext, 'jobStore'>,
  source: string,
  position: Position,
): Promise<void> {
  await jobStore.write('marks', checkpointIdOf(source), position);
}

/** Adds the keys of `applyOps` commands up to now to the change log. Returns false if the oplog cannot be read. */
export async function captureApplyOps(
  context: JobTopology & Pick<EngineContext, 'jobStore'>,
  { job }: Work,
  source: string,
): Promise<boolean> {
  const { jobStore, scope } = context;
  const server = context.servers.get(source);
  const until = (await server.now())?.position;
  if (!until) return false;
  // A job of format 1 has not searched yet.
  const after =
    (await jobStore.read<Position>('marks', checkpointIdOf(source))) ?? positionOfParts(job.startedAt / 1000, 0);
  const take = async (writes: Write[]): Promise<void> => {
    const segments = [...new Set(writes.map(({ namespace }) => namespace))].flatMap((namespace) => {
      const own = writes.filter((write) => write.namespace === namespace);
      const kind = own.every(({ isDelete }) => isDelete) ? 'deletes' : 'writes';
      return scope
        .mappingsFrom(source, namespaceOf(namespace))
        .filter(({ task }) => job.flows[task]?.capture)
        .flatMap((mapping) =>
          segmentsOf(
            mapping,
            kind,
            own.map(({ key }) => key),
            { position: until },
          ),
        );
    });
    await new ChangeLog(jobStore).append(segments);
  };
  if (!(await readAppliedOps(server, { after, until }, take))) return false;
  if (until > after)
    await jobStore.update<Position>('marks', checkpointIdOf(source), (stored) => latest(stored, until));
  return true;
}

function checkpointIdOf(source: string): string {
  return `applyOps.${digestOf(source)}`;
}
