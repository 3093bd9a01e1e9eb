import { mapConcurrently } from '../../batching/concurrency.js';
import type { Work } from '../../engine/work.js';
import { type Balance, imbalanceOf } from '../../job/balance.js';
import { holdsUpCutover } from '../../job/findings.js';
import { OWN_WRITE } from '../../job/permit.js';
import { DocferryError } from '../../messages/errors.js';
import { ChangeLog } from '../../store/change-log.js';
import { schemaDigest, withIndexes } from '../catalog/collections.js';
import { CHEAP_COUNT_DOCUMENTS, takeBalance } from '../compare/balance.js';
import { balanceCollections } from '../compare/collections.js';
import { queryProblems, REWRITTEN_DIFFERS, rewrittenBucketsAgree } from '../compare/series-queries.js';
import { differences, sameInOrder } from '../compare/whole-collection.js';
import { classifyError } from '../connection/errors.js';
import { writeCounter } from '../history/last-writes.js';
import { collectionPair, type CollectionPair } from '../job/collection-pair.js';
import { CATALOG_READS_AT_ONCE, CatalogCache, type EngineContext, type JobTopology } from '../job/context.js';
import { keysOf } from '../job/mapped-document.js';
import type { PairSides } from '../job/pair-roles.js';
import { schemaTargetOf } from '../job/schema-target.js';
import { segmentsOf } from '../job/segments.js';
import type { Details, MongoRecord } from '../mapping/details.js';
import type { NamespaceMapping } from '../mapping/scope.js';
import { existingAdvice } from '../ownership/existing.js';
import { discoverAll } from '../plan/discover.js';
import type { RepairPolicy } from '../repair/streamed-keys.js';
import { recopyCapped } from '../repair/whole-collection.js';
import { followSchema } from '../schema/follow.js';
import type { IndexForm } from '../schema/indexes.js';
import { isLeftOut } from '../schema/losses.js';
import { followSearchIndexes } from '../schema/search-indexes.js';
import type { Applier } from '../stream/applier.js';
import { isReplaced } from '../stream/ddl-applier.js';
import { FeedBarrier } from './feed-barrier.js';
import { FindingsRefusal } from './findings-refusal.js';
import type { CutoverMemory } from './memory.js';
import { cheapToCompare, type VerdictLimits } from './verdict-limits.js';

const COLLECTIONS_AT_ONCE = 8;
/** Documents that one cut-over counts where estimates would do, so that its time does not grow with the data. */
const COUNTED_DOCUMENTS = 500_000;

/** What a cut-over checks and restores once the source is quiet and drained. Each step gives its reasons to refuse. */
export class FinalChecks {
  private pairs: CollectionPair[] = [];
  private readonly doubtful: CollectionPair[] = [];
  private leftToCount = COUNTED_DOCUMENTS;
  private refusal: FindingsRefusal;
  private readonly barrier: FeedBarrier;

  constructor(
    private readonly context: EngineContext,
    private readonly work: Work,
    private readonly appliers: Applier[],
    private readonly keepsDestinationWrites: boolean,
    private readonly memory: Pick<CutoverMemory, 'compared' | 'sourceCounts'>,
  ) {
    this.barrier = new FeedBarrier(context, work, memory);
    this.refusal = new FindingsRefusal(work.job, keepsDestinationWrites);
  }

  /** Costs time by the findings, and by the size of capped, filtered and time series collections only. */
  async data(): Promise<string[]> {
    await this.audit();
    const blind = this.pairs.filter(
      (pair) => !pair.comparedAtCutover && this.applierOf(pair.details).audit.whyUnreadable(pair.destination.server),
    );
    this.memory.compared = [...(await cheapToCompare(blind))].map(({ id }) => id);
    const search = await this.forEach((pair) => this.checkSearchIndexes(pair));
    const data = await this.forEach((pair) => this.checkData(pair));
    return this.withWaysOut([...data, ...search, ...(await balanceCollections(this.context)).problems]);
  }

  /** The closing check's part: has anyone else written to the destination, up to now? */
  async others(limits: VerdictLimits): Promise<string[]> {
    const offline = (await this.audit())
      .filter(({ state, findings, problems }) => state === 'completed' && holdsUpCutover(findings, problems))
      .map(({ source }) => `${source} was copied offline and differs. See docferry report.`);
    for (const pair of this.pairs.filter((it) => !it.comparedAtCutover && !this.memory.compared.includes(it.id))) {
      const whyUnreadable =
        pair.details.kind === 'view' ? null : this.applierOf(pair.details).audit.whyUnreadable(pair.destination.server);
      if (whyUnreadable) limits.unseenWrites(pair, 'destination', whyUnreadable.cause);
    }
    // The audit has just put its findings on the records.
    const held = this.pairs.filter(({ record }) => holdsUpCutover(record.findings, []));
    return this.withWaysOut([...offline, ...(await this.forEach((pair) => this.refusal.reasonsOf(pair), held))]);
  }

  /** Restores the unique indexes. */
  constraints(): Promise<string[]> {
    return this.restore('unexpiring');
  }

  /** Switches TTL on. This comes last, since from then on the destination deletes documents by itself. */
  expiry(): Promise<string[]> {
    return this.restore('final');
  }

  /** Writes to a time series or to stored functions show in no stream, only as a new difference. */
  async unstreamedChanged(): Promise<boolean> {
    for (const pair of this.pairs.filter(({ eventless }) => eventless)) {
      await this.noteWriteCounter(pair);
      for await (const found of differences(pair, this.work)) {
        const known = new Set(
          (await pair.findings.among(found.map(({ rawKey }) => rawKey))).map(({ rawKey }) => rawKey),
        );
        if (found.some(({ rawKey }) => !known.has(rawKey))) return true;
      }
    }
    return this.barrier.disturbed(this.pairs);
  }

  /** Sets going what destroys nothing, so that the next cut-over can do better. */
  async afterRefusal(): Promise<void> {
    // Counts that differ mean a difference that no change explains, which only a full comparison finds.
    const collectionEvents = this.doubtful.flatMap(({ details }) => segmentsOf(details, 'verify', []));
    await new ChangeLog(this.context.jobStore).append(collectionEvents);
    for (const pair of this.refusal.onlyMissing())
      await this.applierOf(pair.details).findings.recheck(pair.record, { adds: 'all' });
  }

  private async audit(): Promise<MongoRecord[]> {
    for (const applier of this.appliers) await applier.runAudit();
    return this.list();
  }

  private async list(): Promise<MongoRecord[]> {
    const records = await this.context.jobStore.collections();
    this.pairs = records
      .filter(({ state }) => state === 'streaming')
      .map((it) => collectionPair(this.context, this.work.job, it));
    this.refusal = new FindingsRefusal(this.work.job, this.keepsDestinationWrites);
    return records;
  }

  private async checkData(pair: CollectionPair): Promise<string[]> {
    if (pair.details.kind === 'view') return [];
    const applier = this.applierOf(pair.details);
    if (pair.hasOwnFeed) await this.barrier.count(pair);
    const isCapped = pair.ordered && pair.dedicated;
    const isDisordered = isCapped && !(await sameInOrder(pair, this.work));
    // Where the audit has seen every write, what it has not found is docferry's own.
    const isUnaudited = isDisordered && applier.audit.whyUnreadable(pair.destination.server) !== null;
    if (pair.comparedAtCutover || this.memory.compared.includes(pair.id) || isUnaudited) {
      const look: RepairPolicy = pair.comparedAtCutover ? { adds: 'undeleted' } : {};
      for await (const found of differences(pair, this.work)) await applier.findings.look(pair, keysOf(found), look);
    }
    if (holdsUpCutover(pair.record.findings, []) || (await pair.findings.exist()))
      await applier.findings.recheck(pair.record);
    const reasons = await this.refusal.reasonsOf(pair);
    const findings = await pair.findings.count();
    if (reasons.length > 0) return [...reasons, ...(await existingAdvice(pair))];
    // The findings that remain are those that the cut-over was told to keep.
    if (holdsUpCutover(findings, [])) return this.saveBalance(pair).then(() => []);
    if (isDisordered) {
      await recopyCapped(pair, this.work, applier.guard, OWN_WRITE);
      if (!(await sameInOrder(pair, this.work))) return ['This capped collection differs even after copying it again.'];
    }
    const [imbalance] = imbalanceOf(await this.saveBalance(pair));
    if (!imbalance && pair.details.kind === 'timeseries')
      return (await rewrittenBucketsAgree(pair, this.work)) ? queryProblems(pair, this.work) : [REWRITTEN_DIFFERS];
    if (!imbalance) return [];
    this.doubtful.push(pair);
    return [
      `${imbalance} Someone else may have written to the destination. It is being compared, which overwrites nothing; cut over again when status allows.`,
    ];
  }

  private async saveBalance(pair: CollectionPair): Promise<Balance> {
    // Where reads are charged the estimate may be minutes old, so it stands in only for a count that would take long.
    const isCharged = [pair.source, pair.destination].some(({ server }) => server.capabilities.chargesReads);
    const mayEstimate = (documents: number): boolean => {
      if (documents >= CHEAP_COUNT_DOCUMENTS || (documents > this.leftToCount && !isCharged)) return true;
      this.leftToCount -= documents;
      return false;
    };
    const balance = await takeBalance(pair, { mayEstimate });
    await this.work.report(pair.id, { type: 'balanceTaken', balance });
    return balance;
  }

  private async checkSearchIndexes(pair: CollectionPair): Promise<string[]> {
    const { problems, notes, unknown } = await followSearchIndexes(pair, this.work);
    if (unknown !== (pair.details.searchUnknown ?? null) || notes.some((it) => !pair.record.notes.includes(it))) {
      await this.context.jobStore.saveFacts(pair.id, { details: { searchUnknown: unknown }, notes });
    }
    return problems;
  }

  /** It lets `status` say later whether the old source has been written to. */
  private async noteWriteCounter({ id, source, details }: PairSides & Pick<CollectionPair, 'id'>): Promise<void> {
    const counter = await writeCounter(source.server, details.source);
    const verifiedAt = { source: { position: null, counter }, destination: details.verifiedAt?.destination ?? null };
    await this.context.jobStore.saveFacts(id, { details: { verifiedAt } });
  }

  private async restore(form: IndexForm): Promise<string[]> {
    await this.list();
    return this.forEach(async (pair) => {
      const { problems, notes, learnt } = await followSchema(pair, this.work, form);
      const { refusals = [], movedIndexes, lostParts } = learnt;
      if (refusals.length > 0 || pair.details.refusals?.length || notes.some((it) => !pair.record.notes.includes(it))) {
        const changes = { refusals, movedIndexes, lostParts };
        await this.context.jobStore.saveFacts(pair.id, { details: changes, notes });
        this.pairs = this.pairs.map((it) => (it === pair ? pair.withDetails(changes) : it));
      }
      return problems;
    });
  }

  private withWaysOut(reasons: string[]): string[] {
    return [...reasons, ...this.refusal.waysOut()];
  }

  private applierOf(details: Details): Applier {
    const applier = this.appliers.find(({ source }) => source === details.sourceServer);
    if (!applier) throw new Error(`No applier serves ${details.sourceServer}.`);
    return applier;
  }

  private async forEach(check: (pair: CollectionPair) => Promise<string[]>, pairs = this.pairs): Promise<string[]> {
    const reasons = await mapConcurrently(pairs, COLLECTIONS_AT_ONCE, async (pair) => {
      this.work.signal.throwIfAborted();
      const found = await check(pair).catch((error: unknown) => {
        const { passing, message, remedy } = classifyError(error);
        if (passing || this.work.signal.aborted) throw error;
        return [error instanceof DocferryError && remedy ? `${message} ${remedy}` : message];
      });
      return found.map((reason) => `${pair.names.source}: ${reason}`);
    });
    return reasons.flat();
  }
}

/** Queues an event for every collection that appeared, vanished or changed its schema unannounced. Returns how many. */
export async function queueSchemaDrift(
  context: JobTopology & Pick<EngineContext, 'jobStore'>,
  { job }: Work,
): Promise<number> {
  const isCaptured = ({ task }: { task: number }): boolean => job.flows[task]?.capture ?? false;
  const [found, records] = await Promise.all([
    discoverAll(context, new CatalogCache(context)),
    context.jobStore.collections(),
  ]);
  const unseen = new Map(records.filter((it) => it.state !== 'dropped' && isCaptured(it)).map((it) => [it.id, it]));
  const drifted: NamespaceMapping[] = [];
  await mapConcurrently(
    found.filter(({ mapping }) => isCaptured(mapping)),
    CATALOG_READS_AT_ONCE,
    async ({ mapping, source }) => {
      const record = unseen.get(mapping.id);
      unseen.delete(mapping.id);
      if (!record && isLeftOut(schemaTargetOf(context, mapping), source)) return;
      const schema = await withIndexes(context.servers.get(mapping.sourceServer), mapping.source.database, source);
      if (!record || isReplaced(record, source) || record.details.schemaDigest !== schemaDigest(schema))
        drifted.push(mapping);
    },
  );
  drifted.push(...[...unseen.values()].filter((record) => isReplaced(record, null)).map(({ details }) => details));
  await new ChangeLog(context.jobStore).append(drifted.flatMap((mapping) => segmentsOf(mapping, 'schema', [])));
  return drifted.length;
}
