import { setTimeout as sleep } from 'node:timers/promises';
import { mapConcurrently } from '../../batching/concurrency.js';
import type { Work } from '../../engine/work.js';
import { freshRecord, reopenedAt } from '../../job/collection-record.js';
import type { Finding } from '../../job/findings.js';
import { isStreamed, movesData } from '../../job/job.js';
import { withIndexes } from '../catalog/collections.js';
import type { CountedPair } from '../compare/balance.js';
import { countsAddUp } from '../compare/balance.js';
import { differencesAt, SETTLE_MS } from '../compare/differences.js';
import { differences } from '../compare/whole-collection.js';
import type { Position } from '../connection/position.js';
import { CATALOG_READS_AT_ONCE, CatalogCache } from '../job/catalog-cache.js';
import type { CollectionPair } from '../job/collection-pair.js';
import type { EngineContext } from '../job/context.js';
import { keysOf, mayRelocate } from '../job/mapped-document.js';
import type { ComparedPair } from '../job/pair-roles.js';
import type { Details, MongoRecord, Side } from '../mapping/details.js';
import { describe } from '../plan/describe.js';
import { discover } from '../plan/discover.js';
import { GONE_FROM_SOURCE, schemaDifferences } from '../schema/differences.js';
import { followSearchIndexes } from '../schema/search-indexes.js';
import { findLaterWrites } from './later-writes.js';
import type { VerdictLimits } from './verdict-limits.js';
import { cheapToCompare } from './verdict-limits.js';

const WRITTEN_TO: Record<Side, string> = {
  source: 'The source was written to after it was read.',
  destination: 'Someone else has written to the destination since it was verified.',
};

interface Round {
  positions: Record<string, Position>;
  limits: VerdictLimits;
  lastRound: boolean;
}

/** The closing check's questions about collections that no applier keeps up to date. It changes only their records. */
export class CopiedCollections {
  private readonly reasons: string[] = [];
  private reopened = false;
  /** Those that need no further look in this round. */
  private readonly settled = new Set<CollectionPair>();

  constructor(
    private readonly context: EngineContext,
    private readonly work: Work,
    private readonly round: Round,
  ) {}

  async check(pairs: CollectionPair[]): Promise<{ reasons: string[]; reopened: boolean }> {
    const catalogs = new CatalogCache(this.context);
    await this.addAppeared(pairs, catalogs);
    await mapConcurrently(pairs, CATALOG_READS_AT_ONCE, (pair) => this.checkSchema(pair, catalogs));
    // One that has differences has no good verdict to lose.
    await this.checkWrites(pairs.filter((pair) => !this.settled.has(pair) && pair.record.verdict !== 'differences'));
    return { reasons: this.reasons, reopened: this.reopened };
  }

  private async addAppeared(pairs: CollectionPair[], catalogs: CatalogCache): Promise<void> {
    const { context } = this;
    const { job } = this.work;
    const isCopied = (of: { task: number }): boolean => !isStreamed(job, of);
    if (!job.flows.some((_, task) => isCopied({ task }))) return;
    const known = new Set(pairs.map(({ id }) => id));
    for (const found of (await discover(context, catalogs)).filter(
      ({ mapping }) => isCopied(mapping) && !known.has(mapping.id),
    )) {
      const flows = movesData(job) ? job.flows : [];
      const plan = await describe(context, found, { flows, catalogs, earlier: null, notBefore: null });
      if (!this.mayReopen(plan.source)) continue;
      const record = freshRecord(job, plan);
      await context.jobStore.update<MongoRecord>('collections', plan.id, (stored) =>
        !stored || stored.state === 'dropped' ? { ...record, step: (stored?.step ?? -1) + 1 } : null,
      );
    }
  }

  private async checkSchema(pair: CollectionPair, catalogs: CatalogCache): Promise<void> {
    const { details, record, source, destination } = pair;
    const [ours, theirs] = await Promise.all([
      catalogs.find(details.sourceServer, details.source),
      catalogs.find(details.destinationServer, details.destination),
    ]);
    if (!ours) {
      this.settled.add(pair);
      if (!theirs) await this.context.jobStore.updateCollection(pair.id, (it) => ({ ...it, state: 'dropped' }));
      else if (!details.sourceGone) await this.record(pair, { problems: [GONE_FROM_SOURCE] });
      return;
    }
    if (ours.kind !== details.kind)
      return this.record(pair, { problems: [`It has become a ${ours.kind} at the source.`] });
    // Records of format 1 do not say when they were verified.
    const isUndated = details.kind !== 'view' && !details.verifiedAt && record.verdict !== 'differences';
    if (ours.uuid !== details.uuid || isUndated) return this.verifyAgain(pair, { uuid: ours.uuid, sourceGone: false });
    const [wanted, actual] = await Promise.all([
      withIndexes(source.server, details.source.database, ours),
      theirs && withIndexes(destination.server, details.destination.database, theirs),
    ]);
    const { problems } = schemaDifferences(pair, wanted, actual, 'final');
    // One that has differences has been asked for its search indexes, and has no good verdict to lose.
    if (record.verdict !== 'differences') problems.push(...(await followSearchIndexes(pair, this.work)).problems);
    if (problems.some((problem) => !record.problems.includes(problem))) await this.record(pair, { problems });
  }

  private async checkWrites(pairs: CollectionPair[]): Promise<void> {
    const { limits, positions } = this.round;
    const { job, signal } = this.work;
    const doubtful = new Set<CollectionPair>();
    const unknown: { pair: CollectionPair; side: Side; cause: string; partly: boolean }[] = [];
    for (const side of ['source', 'destination'] as const) {
      const differing = new Set<CollectionPair>();
      await findLaterWrites(
        pairs,
        side,
        { since: job.verdictMoment, positions, signal },
        {
          keys: async (pair, keys) => {
            // A rewritten or moved key cannot be traced back to the source.
            if (side === 'destination' && (pair.rewritesKeys || mayRelocate(pair)) && !pair.job.options.repair)
              doubtful.add(pair);
            else if (await this.keep(pair, await differencesAt(pair, keys))) differing.add(pair);
          },
          counted: (pair) => doubtful.add(pair),
          shardsChanged: (pair) => doubtful.add(pair),
          unknown: (pair, why) => unknown.push({ pair, side, ...why }),
          noOplog: (server) => limits.noOplog(server),
        },
      );
      for (const pair of differing) await this.record(pair, { notes: [WRITTEN_TO[side]] });
    }

    const unsure = [...new Set(unknown.map(({ pair }) => pair))].filter(
      (it) => !doubtful.has(it) && !this.settled.has(it),
    );
    const cheap = await cheapToCompare(unsure);
    await mapConcurrently(unsure, CATALOG_READS_AT_ONCE, async (pair) => {
      // A verdict from an earlier run is not handed out again on the strength of counts.
      const isFromEarlierRun = (pair.record.finishedAt ?? 0) <= (job.verdictMoment?.at ?? -1);
      if (cheap.has(pair) ? await this.differsNow(pair) : isFromEarlierRun || !(await countsAddUp(pair)))
        doubtful.add(pair);
    });
    for (const { pair, side, cause, partly } of unknown.filter((it) => !cheap.has(it.pair))) {
      limits.unseenWrites(pair, side, cause, { counted: partly });
    }
    for (const pair of doubtful) if (!this.settled.has(pair)) await this.verifyAgain(pair);
  }

  private async differsNow(pair: ComparedPair & CountedPair): Promise<boolean> {
    // Expired documents are no difference, and neither are equal measurements in other buckets.
    if (pair.details.kind === 'timeseries') return !(await countsAddUp(pair));
    for await (const findings of differences(pair, this.work)) {
      if ((await differencesAt(pair, keysOf(findings))).length > 0) return true;
    }
    return false;
  }

  /** Records the findings. Returns whether there were any. */
  private async keep(pair: ComparedPair & Pick<CollectionPair, 'findings'>, found: Finding[]): Promise<boolean> {
    if (found.length > 0 && !movesData(this.work.job)) await sleep(SETTLE_MS, undefined, { signal: this.work.signal });
    const findings = movesData(this.work.job) ? found : await differencesAt(pair, keysOf(found));
    await pair.findings.addUnlessRejected(findings);
    return findings.length > 0;
  }

  private async record(
    pair: CollectionPair,
    { problems = [], notes = [] }: { problems?: string[]; notes?: string[] },
  ): Promise<void> {
    const { jobStore } = this.context;
    this.settled.add(pair);
    const findings = await pair.findings.count();
    await jobStore.updateCollection(pair.id, (it) => ({
      ...it,
      verdict: 'differences',
      findings,
      problems: [...new Set([...it.problems, ...problems])],
      notes: [...new Set([...it.notes, ...notes])],
    }));
  }

  private async verifyAgain(pair: CollectionPair, changes: Partial<Details> = {}): Promise<void> {
    this.settled.add(pair);
    if (!this.mayReopen(pair.names.source)) return;
    await pair.findings.clearDifferences();
    await this.context.jobStore.updateCollection(pair.id, (it) => ({
      ...reopenedAt(this.work.job, it, 'compare'),
      // Counts would not show an update, so even a job without verification compares this one.
      repair: movesData(this.work.job) && !this.work.job.options.verify,
      details: { ...it.details, ...changes, verifiedAt: null },
    }));
  }

  private mayReopen(collection: string): boolean {
    if (this.round.lastRound) {
      this.reasons.push(
        `${collection} keeps changing, or has only just appeared. Stop all writes to both sides, and give the command again.`,
      );
    }
    this.reopened ||= !this.round.lastRound;
    return !this.round.lastRound;
  }
}
