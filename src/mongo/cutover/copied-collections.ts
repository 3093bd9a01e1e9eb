import { setTimeout as sleep } from 'node:timers/promises';
import { mapConcurrently } from '../../batching/concurrency.js';
import type { Change } from '../../engine/engine.js';
import type { Work } from '../../engine/work.js';
import type { Finding } from '../../job/findings.js';
import { isStreamed, movesData } from '../../job/job.js';
import type { CollectionEvent } from '../../lifecycle/events.js';
import { withIndexes } from '../catalog/collections.js';
import { type CountedPair, countsAddUp } from '../compare/balance.js';
import { differencesAt, SETTLE_MS } from '../compare/differences.js';
import { differences } from '../compare/whole-collection.js';
import type { Position } from '../connection/position.js';
import type { CollectionPair } from '../job/collection-pair.js';
import { CATALOG_READS_AT_ONCE, CatalogCache, type EngineContext } from '../job/context.js';
import { keysOf, mayRelocate } from '../job/mapped-document.js';
import type { ComparedPair } from '../job/pair-roles.js';
import type { Details, MongoRecord, Side } from '../mapping/details.js';
import { describe } from '../plan/describe.js';
import { discover } from '../plan/discover.js';
import { GONE_FROM_SOURCE, schemaDifferences } from '../schema/differences.js';
import { followSearchIndexes } from '../schema/search-indexes.js';
import { findLaterWrites } from './later-writes.js';
import { cheapToCompare, type VerdictLimits } from './verdict-limits.js';

const WRITTEN_TO: Record<Side, string> = {
  source: 'The source was written to after it was read.',
  destination: 'Someone else has written to the destination since it was verified.',
};

/** What has happened to the collections that no applier keeps up to date. It records the findings that it meets. */
export class CopiedCollections {
  /** By collection id. One that has a change needs no further look. */
  private readonly found = new Map<string, Change<Details>>();

  constructor(
    private readonly context: EngineContext,
    private readonly work: Work,
    private readonly positions: Record<string, Position>,
    private readonly limits: VerdictLimits,
  ) {}

  async changes(pairs: CollectionPair[]): Promise<Change<Details>[]> {
    const catalogs = new CatalogCache(this.context);
    await this.findAppeared(pairs, catalogs);
    await mapConcurrently(pairs, CATALOG_READS_AT_ONCE, (pair) => this.checkSchema(pair, catalogs));
    // One that has differences has no good verdict to lose.
    await this.checkWrites(pairs.filter(({ id, record }) => !this.found.has(id) && record.verdict !== 'differences'));
    return [...this.found.values()];
  }

  private async findAppeared(pairs: CollectionPair[], catalogs: CatalogCache): Promise<void> {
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
      const sentence = `${plan.source} has only just appeared.`;
      const provided = (stored: MongoRecord | null): boolean => !stored || stored.state === 'dropped';
      this.found.set(plan.id, {
        id: plan.id,
        kind: 'appeared',
        sentence,
        provided,
        event: () => ({ type: 'listed', plan }),
      });
    }
  }

  private async checkSchema(pair: CollectionPair, catalogs: CatalogCache): Promise<void> {
    const { details, record, source, destination } = pair;
    const [ours, theirs] = await Promise.all([
      catalogs.find(details.sourceServer, details.source),
      catalogs.find(details.destinationServer, details.destination),
    ]);
    if (!ours) {
      if (theirs && !details.sourceGone) return this.differs(pair, { problems: [GONE_FROM_SOURCE] });
      const event = { type: theirs ? 'learned' : 'dropped' } as const;
      return void this.found.set(pair.id, { id: pair.id, kind: 'noted', sentence: '', event: () => event });
    }
    if (ours.kind !== details.kind)
      return this.differs(pair, { problems: [`It has become a ${ours.kind} at the source.`] });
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
    if (problems.length > 0) this.differs(pair, { problems });
  }

  private async checkWrites(pairs: CollectionPair[]): Promise<void> {
    const { limits, positions } = this;
    const { job, signal } = this.work;
    const doubtful = new Set<CollectionPair>();
    const differing = new Map<CollectionPair, string[]>();
    const unknown: { pair: CollectionPair; side: Side; cause: string; partly: boolean }[] = [];
    for (const side of ['source', 'destination'] as const) {
      await findLaterWrites(
        pairs,
        side,
        { since: job.verdictMoment, positions, signal },
        {
          keys: async (pair, keys) => {
            // A rewritten or moved key cannot be traced back to the source.
            if (side === 'destination' && (pair.rewritesKeys || mayRelocate(pair)) && !pair.job.options.repair)
              doubtful.add(pair);
            else if (await this.keep(pair, await differencesAt(pair, keys)))
              differing.set(pair, [...new Set([...(differing.get(pair) ?? []), WRITTEN_TO[side]])]);
          },
          counted: (pair) => doubtful.add(pair),
          shardsChanged: (pair) => doubtful.add(pair),
          unknown: (pair, why) => unknown.push({ pair, side, ...why }),
          noOplog: (server) => limits.noOplog(server),
        },
      );
    }
    for (const [pair, notes] of differing) this.differs(pair, { notes });

    const unsure = [...new Set(unknown.map(({ pair }) => pair))].filter(
      (it) => !doubtful.has(it) && !this.found.has(it.id),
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
    for (const pair of doubtful) if (!this.found.has(pair.id)) this.verifyAgain(pair);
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

  private differs(
    { id, findings }: CollectionPair,
    { problems, notes }: { problems?: string[]; notes?: string[] },
  ): void {
    const event = async (): Promise<CollectionEvent<Details>> => ({
      type: 'differenceFound',
      problems,
      notes,
      findings: await findings.count(),
    });
    this.found.set(id, { id, kind: 'differs', sentence: '', event });
  }

  private verifyAgain({ id, names, job }: CollectionPair, changes: Partial<Details> = {}): void {
    // Counts would not show an update, so even a job without verification compares this one.
    const repair = movesData(job) && !job.options.verify;
    const event = { type: 'verificationOutdated', repair, details: { ...changes, verifiedAt: null } } as const;
    this.found.set(id, { id, kind: 'unverified', sentence: `${names.source} keeps changing.`, event: () => event });
  }
}
