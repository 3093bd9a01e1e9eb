/** Counts both sides, and holds the counts against what the job has read and found. */
import { addsUp, type Balance, balanceOf } from '../../job/balance.js';
import type { CollectionPair } from '../job/collection-pair.js';
import { keysOf } from '../job/mapped-document.js';
import type { OwnershipPair } from '../job/pair-roles.js';
import type { Side } from '../mapping/details.js';
import { existingOf } from '../mapping/existing-documents.js';
import type { CollectionReader } from '../read/collection-reader.js';
import { type CountCheckpoint, type CountProgress, exactCount } from '../read/exact-count.js';
import { unexpiredFilters } from './expiry.js';
import { measurementViews, unexpiredMeasurements } from './time-series.js';

/** So many take a server a fraction of a second to count. */
export const CHEAP_COUNT_DOCUMENTS = 200_000;

export type CountedPair = OwnershipPair & Pick<CollectionPair, 'findings' | 'rewritesKeys' | 'tallies'>;

export interface CountOptions {
  /** How many of the source's documents the job has read. Absent where it follows them by their changes. */
  read?: number;
  /** Whether a source of this many documents may go by the servers' estimates, as long as those add up. */
  mayEstimate?: (documents: number) => boolean;
  checkpoints?: (name: string) => CountCheckpoint;
}

interface SideCounts {
  held: number;
  /** The part of `held` that the task's filter lets through. */
  matching: number;
  expired: number;
  exact: boolean;
}

/** The findings that each side holds a document for. */
type FindingsBySide = Record<Side, number>;

export async function takeBalance(pair: CountedPair, options: CountOptions = {}): Promise<Balance> {
  const { source, destination } = pair;
  const isSeries = pair.details.kind === 'timeseries';
  const sides = isSeries ? measurementViews(pair) : { source, destination };
  const findings = await findingsBySide(pair);
  const balanceBy = ([ours, theirs]: SideCounts[]): Balance => {
    if (!ours || !theirs) throw new Error('A side was not counted.');
    return settle(pair, ours, theirs, findings, options.read);
  };
  const { mayEstimate, checkpoints } = options;
  if (mayEstimate && !isSeries && !source.filtered && !destination.filtered) {
    const estimated = balanceBy(await Promise.all([source, destination].map(estimate)));
    if (addsUp(estimated) && mayEstimate(estimated.source.held)) return estimated;
  }

  let counts: SideCounts[] = [];
  const counted = await destination.server.replicaLag.confirmed(
    async () => {
      counts = await Promise.all(SIDES.map((side) => count(sides[side], checkpoints?.(side), options)));
      return balanceBy(counts);
    },
    (balance) => !addsUp(balance),
  );
  const unexpired = addsUp(counted) ? null : await (isSeries ? unexpiredMeasurements : unexpiredFilters)(pair);
  if (!unexpired) return counted;
  const alive = await Promise.all(SIDES.map((side) => exactCount(sides[side].where(unexpired[side]))));
  const withExpired = balanceBy(
    counts.map((it, index) => ({ ...it, expired: Math.max(0, it.matching - (alive[index] ?? 0)) })),
  );
  return addsUp(withExpired) ? withExpired : counted;
}

/** Whether the counts still add up. A large collection is counted only if its estimates do not. */
export async function countsAddUp(pair: CountedPair): Promise<boolean> {
  return addsUp(await takeBalance(pair, { mayEstimate: (documents) => documents >= CHEAP_COUNT_DOCUMENTS }));
}

/** They last for one stage of a collection that is not being streamed. */
export function countCheckpointsOf({
  jobStore,
  record,
}: Pick<CollectionPair, 'jobStore' | 'record'>): CountOptions['checkpoints'] {
  return (side) => {
    const id = `count.${record.id}.${side}`;
    return {
      async load() {
        const saved = await jobStore.read<CountProgress & { step: number }>('marks', id);
        return saved?.step === record.step ? saved : null;
      },
      save: (progress) =>
        progress ? jobStore.write('marks', id, { ...progress, step: record.step }) : jobStore.remove('marks', [id]),
    };
  };
}

const SIDES = ['source', 'destination'] as const;

async function estimate(side: CollectionReader): Promise<SideCounts> {
  const held = await side.estimatedCount();
  return { held, matching: held, expired: 0, exact: false };
}

async function count(
  side: CollectionReader,
  checkpoint: CountCheckpoint | undefined,
  { mayEstimate }: CountOptions,
): Promise<SideCounts> {
  const matching = await exactCount(side, checkpoint);
  if (!side.filtered) return { held: matching, matching, expired: 0, exact: true };
  // What a filter leaves out decides no verdict, so it is not worth request units or a cut-over's time.
  const estimated = await side.estimatedCount();
  const isDear = side.server.capabilities.chargesReads ? estimated >= CHEAP_COUNT_DOCUMENTS : mayEstimate?.(estimated);
  const held = isDear ? estimated : await exactCount(side.unfiltered());
  return { held: Math.max(held, matching), matching, expired: 0, exact: !isDear };
}

async function findingsBySide(pair: CountedPair): Promise<FindingsBySide> {
  const { rejected, missing, different, extra } = await pair.findings.count();
  let occupied = 0;
  // An older version of a rejected document may be at the destination. A conflicting one is counted as its owner's.
  if (rejected > 0 && !pair.rewritesKeys && pair.details.kind !== 'timeseries') {
    for await (const page of pair.findings.pages('rejected'))
      occupied += (await pair.destination.existing(keysOf(page.map(({ value }) => value)))).size;
  }
  return { source: rejected + missing + different, destination: different + extra + occupied };
}

function settle(
  pair: CountedPair,
  source: SideCounts,
  destination: SideCounts,
  findings: FindingsBySide,
  read = Infinity,
): Balance {
  const alive = source.matching - source.expired;
  const seen = Math.min(read, alive);
  const arrived = Math.max(0, seen - findings.source);
  const notCompared = pair.job.options.samplePercent === null ? 0 : alive - seen;
  const rest = destination.matching - destination.expired - arrived - notCompared - findings.destination;
  const figuresOf = ({ held, matching, expired }: SideCounts): { held: number; leftOut: number; expired: number } => ({
    held,
    leftOut: held - matching,
    expired,
  });
  return balanceOf(
    { ...figuresOf(source), arrived, notCompared, findings: findings.source },
    { ...figuresOf(destination), arrived, notCompared, findings: findings.destination, ...ownersOf(pair, rest) },
    { exact: source.exact && destination.exact },
  );
}

/** Whose the documents may be that the source does not account for. */
function ownersOf(pair: CountedPair, rest: number): { others: number; otherSources: number } {
  const { details, tallies, rewritesKeys, job } = pair;
  const upTo = (most: number): number => Math.max(0, Math.min(rest, most));
  const found = tallies.extras?.foreign ?? 0;
  const hasOthers = existingOf(pair) === 'others';
  if (details.siblings.length > 0) {
    const others = hasOthers ? upTo(details.foreignDocuments) : 0;
    return { others, otherSources: upTo(Infinity) - others };
  }
  if (!hasOthers) return { others: job.kind === 'rollback' ? found : 0, otherSources: 0 };
  // Rewritten keys cannot be traced back, so the count is all that can show an extra document.
  if (rewritesKeys) return { others: upTo(details.foreignDocuments), otherSources: 0 };
  // Others go on writing to a shared destination, where claims show which documents are docferry's.
  return { others: upTo(details.ownership === 'adopted' ? found : Infinity), otherSources: 0 };
}
