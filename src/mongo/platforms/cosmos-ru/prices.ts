import type { Provisioning } from '../../../spec/mongo-spec.js';
import type { MongoPlan } from '../../mapping/details.js';
import type { Cost } from '../../platform/metering.js';

/** The service's planning figure for a write of up to 1 KB. */
export const PLANNED_WRITE_RU = 10;
/** A document of up to 1 KB within a page of a query. A guess on the high side: a point read costs 1. */
export const PLANNED_READ_RU = 0.25;
/** RU/s to assume where none are reported, as on a serverless account. */
export const UNKNOWN_THROUGHPUT = 4000;

const MEASUREMENTS_KEPT = 3;
const MEASURE_EVERY_MS = 10_000;
/** Outside these, the figure was another request's. */
const PLAUSIBLE_RU = { least: 1, most: 1000 };

/** How many small documents one of this size costs as much as: ten at 100 KB. */
export function weightOf(bytes: number): number {
  return 1 + Math.max(0, bytes / 1024 - 1) / 11;
}

/** The RUs of one kind of write to one collection, for each unit of weight. */
export class Price {
  private readonly measured: number[] = [];
  private measuredAt = -Infinity;

  constructor(private readonly planned: number) {}

  /** The median, since the server may report the charge of somebody else's request. */
  get value(): number {
    const known = this.measured.length < MEASUREMENTS_KEPT ? [...this.measured, this.planned] : this.measured;
    return known.toSorted((a, b) => a - b)[known.length >> 1] ?? this.planned;
  }

  get due(): boolean {
    return this.measured.length < MEASUREMENTS_KEPT || performance.now() - this.measuredAt > MEASURE_EVERY_MS;
  }

  saw(charge: number | null, weight: number): void {
    const price = (charge ?? 0) / weight;
    this.measuredAt = performance.now();
    this.measured.push(price >= PLAUSIBLE_RU.least && price <= PLAUSIBLE_RU.most ? price : this.value);
    if (this.measured.length > MEASUREMENTS_KEPT) this.measured.shift();
  }
}

export function costOf(plan: MongoPlan, { maxRuPerSecond }: Provisioning, verify: boolean): Cost {
  const { details, task, destination, estimatedDocuments, estimatedBytes } = plan;
  const weight = estimatedDocuments * weightOf(estimatedBytes / Math.max(1, estimatedDocuments));
  const [writes, reads] = [weight * PLANNED_WRITE_RU, verify ? weight * PLANNED_READ_RU : 0];
  const { copyThroughput, throughput, shared } = details.layout ?? {};
  const seconds = writes / (copyThroughput ?? UNKNOWN_THROUGHPUT) + reads / (throughput ?? UNKNOWN_THROUGHPUT);
  const budgetSeconds = {
    [shared ? details.destination.database : destination]: seconds,
    [`/${task}`]: (writes + reads) / (maxRuPerSecond ?? Infinity),
  };
  return { requestUnits: writes + reads, seconds, budgetSeconds };
}

export function costAssumptions(verify: boolean, parallelCollections: number): string[] {
  return [
    `A write of up to 1 KB costs ${PLANNED_WRITE_RU} RU, and one of 100 KB ten times that. The copy measures the real charge.`,
    ...(verify ? [`Verifying a document of up to 1 KB costs ${PLANNED_READ_RU} RU, after any boost is lowered.`] : []),
    `docferry gets all of the throughput, up to maxRuPerSecond, on evenly filled partitions, for ${parallelCollections} collections at a time.`,
    'Every document is copied, whatever the filter. Index builds and streamed changes come on top.',
  ];
}
