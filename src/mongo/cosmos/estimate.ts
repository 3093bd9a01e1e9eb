import type { Assessment } from '../../model/assessment.js';
import type { Flow } from '../../model/spec.js';
import type { EngineContext } from '../context.js';
import { taskAt } from '../context.js';
import type { Seed } from '../plan/describe.js';
import { PLANNED_READ_RU, PLANNED_WRITE_RU, UNKNOWN_THROUGHPUT, weightOf } from './prices.js';

const DEFAULT_PARALLEL_COLLECTIONS = 2;

/** The cost of the copy and its verification; null if no destination charges for them. */
export function estimateOf(
  context: EngineContext,
  seeds: Seed[],
  flows: Flow[],
  verify: boolean,
): Assessment['estimate'] {
  const metered = seeds.filter(
    ({ details, task }) => flows[task]?.copy && context.servers.get(details.destinationServer).dialect.requestUnits,
  );
  if (metered.length === 0) return null;
  /** Seconds that each budget is busy: a collection's, a database's, or a task's ceiling. */
  const busy = new Map<string, number>();
  const spend = (budget: string, seconds: number): void => void busy.set(budget, (busy.get(budget) ?? 0) + seconds);
  const total = { requestUnits: 0, seconds: 0 };
  for (const { details, task, destination, estimatedDocuments, estimatedBytes } of metered) {
    const weight = estimatedDocuments * weightOf(estimatedBytes / Math.max(1, estimatedDocuments));
    const [writes, reads] = [weight * PLANNED_WRITE_RU, verify ? weight * PLANNED_READ_RU : 0];
    const { copyThroughput, throughput, shared } = details.layout ?? {};
    const seconds = writes / (copyThroughput ?? UNKNOWN_THROUGHPUT) + reads / (throughput ?? UNKNOWN_THROUGHPUT);
    spend(shared ? details.destination.database : destination, seconds);
    spend(`/${task}`, (writes + reads) / (taskAt(context, task).destination.provisioning.maxRuPerSecond ?? Infinity));
    total.requestUnits += writes + reads;
    total.seconds += seconds;
  }
  const parallel = context.spec.parallelCollections ?? DEFAULT_PARALLEL_COLLECTIONS;
  return {
    requestUnits: Math.ceil(total.requestUnits),
    seconds: Math.ceil(Math.max(total.seconds / parallel, ...busy.values())),
    assumptions: [
      `A write of up to 1 KB costs ${PLANNED_WRITE_RU} RU, and one of 100 KB ten times that. The copy measures the real charge.`,
      ...(verify
        ? [`Verifying a document of up to 1 KB costs ${PLANNED_READ_RU} RU, after any boost is lowered.`]
        : []),
      `docferry gets all of the throughput, up to maxRuPerSecond, on evenly filled partitions, for ${parallel} collections at a time.`,
      'Every document is copied, whatever the filter. Index builds and streamed changes come on top.',
    ],
  };
}
