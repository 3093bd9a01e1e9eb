import { mapConcurrently } from '../../batching/concurrency.js';
import type { Work } from '../../engine/work.js';
import { holdsUpCutover } from '../../job/findings.js';
import { collectionPair, type CollectionPair } from '../job/collection-pair.js';
import type { EngineContext } from '../job/context.js';
import { problemsBeforeCutover } from '../schema/follow.js';
import { followSearchIndexes } from '../schema/search-indexes.js';
import type { Applier } from '../stream/applier.js';

const COLLECTIONS_AT_ONCE = 8;
/** Slow enough for a loaded server, and for the two passes over such a collection. */
const COMPARED_BYTES_PER_MS = 2000;
/** The checks behind a block read each catalog entry about this many times. */
const CATALOG_PASSES = 5;

/** What would refuse a cut-over anyway and can be found while the application still writes, before a block stops it. */
export class Readiness {
  private catalogMs = 0;

  constructor(
    private readonly context: EngineContext,
    private readonly work: Work,
  ) {}

  async schemaProblems(): Promise<string[]> {
    const began = Date.now();
    const reasons = await mapConcurrently(await this.pairs(), COLLECTIONS_AT_ONCE, async (pair) => {
      this.work.signal.throwIfAborted();
      const search = await followSearchIndexes(pair, this.work);
      const problems = [...(await problemsBeforeCutover(pair, this.work)), ...search.problems];
      return problems.map((problem) => `${pair.names.source}: ${problem}`);
    });
    this.catalogMs = Date.now() - began;
    return reasons.flat();
  }

  /** A generous guess at the time that the last checks need. */
  async checksMs(): Promise<number> {
    const readWhole = (await this.pairs()).filter(
      ({ comparedAtCutover, ordered, source, destination }) =>
        comparedAtCutover || ordered || source.filtered || destination.server.capabilities.staleCounts,
    );
    const bytes = readWhole.reduce((sum, { size }) => sum + size.estimatedBytes, 0);
    return CATALOG_PASSES * this.catalogMs + bytes / COMPARED_BYTES_PER_MS;
  }

  /** A finding's cause may have been removed. One that is only a change in flight ends when that change is applied. */
  async recheckFindings(appliers: Applier[]): Promise<void> {
    for (const { record, details } of await this.pairs()) {
      const applier = appliers.find(({ source }) => source === details.sourceServer);
      if (holdsUpCutover(record.findings, [])) await applier?.findings.recheck(record);
    }
  }

  private async pairs(): Promise<CollectionPair[]> {
    return (await this.context.jobStore.collections())
      .filter(({ state }) => state === 'streaming')
      .map((record) => collectionPair(this.context, this.work.job, record));
  }
}
