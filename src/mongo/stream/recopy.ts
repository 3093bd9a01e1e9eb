import type { RecopyRequest } from '../../engine/engine.js';
import type { Work } from '../../engine/work.js';
import type { Permit } from '../../job/permit.js';
import { ChangeLog } from '../../store/change-log.js';
import type { EngineContext, JobTopology } from '../job/context.js';
import { segmentsOf } from '../job/segments.js';
import type { Details } from '../mapping/details.js';
import { capturedSources, type NamespaceMapping } from '../mapping/scope.js';
import { discover } from '../plan/discover.js';

/**
 * Has collections compared again. A recopy also resumes following a source whose history is lost. What changed there in the
 * gap is unknown, so all its collections are repaired: the unnamed ones only where nobody else has written.
 */
export async function recopy(
  context: JobTopology & Pick<EngineContext, 'jobStore'>,
  work: Work,
  { doubtful, named, consent }: RecopyRequest<Details>,
): Promise<void> {
  const log = new ChangeLog(context.jobStore);
  const verify = (mappings: NamespaceMapping[], permit: Permit | null): Promise<void> =>
    log.append(mappings.flatMap((mapping) => segmentsOf(mapping, 'verify', [], { permit })));
  await verify(
    named.map(({ details }) => details),
    consent,
  );
  await verify(
    doubtful.map(({ details }) => details),
    null,
  );
  for (const source of consent ? capturedSources(context.spec, work.job.flows) : []) {
    const now = (await log.capture(source))?.historyLost ? await context.servers.get(source).now() : null;
    if (!now || !consent) continue;
    // The position is taken before the listing, and the events are stored before the loss is forgotten.
    const known = [
      ...(await discover(context)).map(({ mapping }) => mapping),
      ...(await context.jobStore.collections()).map(({ details }) => details),
    ];
    const affected = known.filter(({ sourceServer, task }) => sourceServer === source && work.job.flows[task]?.capture);
    const mappings = [...new Map(affected.map((mapping) => [mapping.id, mapping])).values()];
    const isAudited = ({ destinationServer }: NamespaceMapping): boolean =>
      context.servers.get(destinationServer).capabilities.clusterTime;
    const isNamed = ({ id }: NamespaceMapping): boolean => named.some((record) => record.id === id);
    await verify(mappings.filter(isNamed), consent);
    await verify(
      mappings.filter((mapping) => !isNamed(mapping) && isAudited(mapping)),
      { ...consent, sparesForeignWrites: true },
    );
    await verify(
      mappings.filter((mapping) => !isNamed(mapping) && !isAudited(mapping)),
      null,
    );
    await log.updateCapture(source, (before) => ({
      ...before,
      token: null,
      position: now.position,
      savedAt: Date.now(),
      behindMs: 0,
      historyLost: false,
    }));
  }
}
