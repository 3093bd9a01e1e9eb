import { setTimeout as sleep } from 'node:timers/promises';
import type { RawValue } from '../../bson/elements.js';
import { identityOf, packKey, unpackKeys } from '../../bson/keys.js';
import type { CollectionRecord, Finding, FindingKind } from '../../model/collection.js';
import { stagesOf } from '../../model/collection.js';
import { chunked, mapConcurrently } from '../../model/concurrency.js';
import type { Work } from '../../model/engine.js';
import type { SegmentLabel } from '../../store/change-log.js';
import { ChangeLog } from '../../store/change-log.js';
import { digestOf } from '../../store/ledger.js';
import { classifyError } from '../classify.js';
import { latest } from '../connection/position.js';
import type { EngineContext } from '../context.js';
import { keysOf } from '../data/arrival.js';
import { Delivery } from '../data/delivery.js';
import { unexpiredFilters } from '../data/expiry.js';
import { replaceFindings, stillStanding } from '../data/recheck.js';
import { WriteGuard } from '../data/write-guard.js';
import { detailsOf, Route } from '../route.js';
import { mayReview, review } from './review.js';

const KEYS_PER_ROUND = 40_000;
const KEYS_PER_BATCH = 2000;
const BATCH_BYTES = 4 * 1024 * 1024;
const COLLECTIONS_AT_ONCE = 4;
const BATCHES_AT_ONCE = 3;
const IDLE_MS = 100;
const TIDY_EVERY_MS = 5000;
const DOCUMENT_FINDINGS: FindingKind[] = ['rejected', 'missing', 'different', 'extra'];

export interface Round {
  /** Segments of this source that were dealt with, and that have to wait for their collection. */
  taken: number;
  waiting: number;
  /** When the newest write by an application among them happened. */
  lastWriteAt: number | null;
}

/** The one writer of a source's copied collections. */
export class Applier {
  private readonly log: ChangeLog;
  /** Collections whose findings may have been settled by what was applied since. */
  private readonly untidy = new Set<string>();

  private constructor(
    private readonly context: EngineContext,
    private readonly work: Work,
    readonly source: string,
    readonly guard: WriteGuard,
  ) {
    this.log = new ChangeLog(context.ledger);
  }

  static hold<Result>(
    context: EngineContext,
    work: Work,
    source: string,
    body: (applier: Applier) => Promise<Result>,
  ): Promise<Result> {
    const lease = { ledger: context.ledger, name: `apply.${digestOf(source, 16)}`, work, exclusive: true };
    return WriteGuard.hold(lease, (guard) => body(new Applier(context, work, source, guard)));
  }

  async run(): Promise<never> {
    for (let tidiedAt = 0, first = true; ;) {
      await this.work.pace(0);
      const started = performance.now();
      if ((await this.round(false)).taken > 0 && performance.now() - tidiedAt < 6 * TIDY_EVERY_MS) continue;
      const rest = Math.max(IDLE_MS, Math.min(2000, 4 * (performance.now() - started)));
      if (performance.now() - tidiedAt > TIDY_EVERY_MS) {
        await this.tidyUp(first);
        [tidiedAt, first] = [performance.now(), false];
      } else {
        await sleep(rest, undefined, { signal: this.work.signal });
      }
    }
  }

  /** Applies the oldest segments of every collection that is ready. `watchful` tells TTL's deletes from others. */
  async round(watchful: boolean): Promise<Round> {
    const { ledger } = this.context;
    await this.guard.check();
    const { byCollection } = await this.log.heads();
    const entries = await ledger.store.getMany<CollectionRecord>(ledger.shelf('collections'), [...byCollection.keys()]);
    const records = new Map(entries.map(({ id, value }) => [id, value]));
    const round: Round = { taken: 0, waiting: 0, lastWriteAt: null };
    let applied = 0;
    await mapConcurrently([...byCollection], COLLECTIONS_AT_ONCE, async ([id, labels]) => {
      const record = records.get(id);
      if (record && detailsOf(record).sourceServer !== this.source) return;
      const taken = await this.take(id, record, labels, watchful).catch((error: unknown) => this.block(record, error));
      if (!taken) return;
      round.taken += taken.labels.length;
      round.waiting += taken.labels.length === 0 ? labels.length : 0;
      if (taken.lastWriteAt !== null) round.lastWriteAt = Math.max(round.lastWriteAt ?? 0, taken.lastWriteAt);
      applied += taken.labels.reduce((sum, { count, kind }) => sum + (kind === 'suspects' ? 0 : count), 0);
      await this.guard.check();
      await this.log.remove(taken.labels);
    });
    if (applied > 0) await this.log.addApplied(this.source, applied);
    this.work.count('changes', applied);
    return round;
  }

  /** Tries again whatever is on record against a collection. A unique value, for one, may have been freed since. */
  async tidy(record: CollectionRecord): Promise<void> {
    const { ledger } = this.context;
    const route = new Route(this.context, this.work.job, record);
    const delivery = new Delivery(route, this.guard, this.work);
    for await (const page of ledger.findings(record.id)) {
      const findings = page.map(({ value }) => value).filter(({ ignored }) => !ignored);
      await this.work.pace(findings.length);
      const extras = await stillStanding(
        route,
        findings.filter(({ kind }) => kind === 'extra'),
      );
      const others = keysOf(findings.filter(({ kind }) => kind !== 'extra'));
      await replaceFindings(route, findings, [
        ...extras,
        ...(await delivery.reconcile(others, { readBack: true })).findings,
      ]);
    }
    await this.publishFindings(record.id);
  }

  private async tidyUp(everything: boolean): Promise<void> {
    if (!everything && this.untidy.size === 0) return;
    const due = (await this.context.ledger.collections()).filter((record) => {
      const hasFindings = DOCUMENT_FINDINGS.some((kind) => record.findings[kind] > 0);
      return (
        detailsOf(record).sourceServer === this.source && (this.untidy.has(record.id) || (everything && hasFindings))
      );
    });
    for (const record of due.filter((it) => this.isReady(it))) {
      this.untidy.delete(record.id);
      await this.tidy(record).catch((error: unknown) => this.block(record, error));
    }
  }

  /** Returns the segments that it has dealt with; null if they are another source's. */
  private async take(
    id: string,
    record: CollectionRecord | undefined,
    labels: SegmentLabel[],
    watchful: boolean,
  ): Promise<{ labels: SegmentLabel[]; lastWriteAt: number | null } | null> {
    const { job } = this.work;
    const marks = labels.filter(({ count }) => count === 0);
    const lastWriteAt = (some: SegmentLabel[]): number | null =>
      some.findLast(({ kind }) => kind !== 'suspects' && kind !== 'verify')?.at ?? null;
    if (mayReview(record) && (!record || record.state === 'dropped' || marks.length > 0)) {
      const [first] = await this.log.read(labels.slice(0, 1));
      const { server = '', database = '', collection = '' } = first?.value ?? {};
      const pair = this.context.scope.pairsFrom(server, { database, collection }).find((it) => it.id === id);
      if (!pair || pair.sourceServer !== this.source) return null;
      if (!job.flows[pair.task]?.apply) return { labels: [], lastWriteAt: null };
      const request = {
        context: this.context,
        job,
        guard: this.guard,
        pair,
        marks: new Set(marks.map(({ kind }) => kind)),
      };
      const exists = await review(request, record);
      return { labels: exists ? marks : labels, lastWriteAt: lastWriteAt(labels) };
    }
    if (!record || !this.isReady(record)) return { labels: [], lastWriteAt: null };

    const limit = {
      weight: Math.min(KEYS_PER_ROUND, 8 * this.work.batchLimit()),
      of: ({ count }: SegmentLabel) => count,
    };
    const [chosen = []] = chunked(
      labels.filter(({ count }) => count > 0),
      Infinity,
      limit,
    );
    const route = new Route(this.context, job, record);
    const segments = new Map((await this.log.read(chosen)).map((entry) => [entry.id, entry.value]));
    const keysIn = (some: SegmentLabel[]): RawValue[] =>
      some.flatMap((label) => unpackKeys(segments.get(label.id)?.keys ?? ''));
    const deletes = chosen.filter(({ kind }) => kind === 'deletes');
    const expiredOnly = watchful && deletes.length > 0 && (await allExpired(route, keysIn(deletes)));
    await this.reconcile(route, keysIn(chosen), latest(...[...segments.values()].map(({ position }) => position)));
    return {
      labels: chosen,
      lastWriteAt: lastWriteAt(chosen.filter(({ kind }) => !expiredOnly || kind !== 'deletes')),
    };
  }

  private isReady({ state, stage, task }: CollectionRecord): boolean {
    const stages = stagesOf(this.work.job);
    const copied = stages.indexOf(stage) > stages.indexOf('retry');
    return copied && state !== 'blocked' && state !== 'dropped' && (this.work.job.flows[task]?.apply ?? false);
  }

  private async reconcile(route: Route, changed: RawValue[], since: string | null): Promise<void> {
    if (changed.length === 0) return;
    const { ledger, spec, budget } = this.context;
    const { estimatedBytes, estimatedDocuments } = route.record;
    const distinct = [...new Map(changed.map((key) => [identityOf(key), key]))];
    // Neighbouring keys lie in the same pages of both servers.
    if (!route.ordered) distinct.sort(([a], [b]) => (a < b ? -1 : 1));
    const documentBytes = Math.max(256, estimatedBytes / Math.max(1, estimatedDocuments));
    const size = Math.ceil(
      Math.min(spec.streamingBatchSize ?? KEYS_PER_BATCH, BATCH_BYTES / documentBytes, this.work.batchLimit()),
    );
    // Keys that a collation holds equal must not be written at the same time.
    const lanes = route.ordered || route.details.collations.destination !== null ? 1 : BATCHES_AT_ONCE;
    const delivery = new Delivery(route, this.guard, this.work);
    const hadFindings = await ledger.hasFindings(route.id);
    let hasFindings = hadFindings;
    await mapConcurrently(
      chunked(
        distinct.map(([, key]) => key),
        size,
      ),
      lanes,
      async (keys) => {
        await this.work.pace(keys.length);
        const readBack = this.work.job.options.verify;
        const { findings } = await budget.during(keys.length * documentBytes, () =>
          delivery.reconcile(keys, { since, readBack }),
        );
        const rawKeys = hadFindings ? keys.map(packKey) : [];
        const before: Finding[][] = await Promise.all(
          DOCUMENT_FINDINGS.map((kind) => ledger.findingsFor(route.id, kind, rawKeys)),
        );
        await replaceFindings(route, before.flat(), findings);
        hasFindings ||= findings.length > 0;
      },
    );
    if (!hasFindings) return;
    this.untidy.add(route.id);
    await this.publishFindings(route.id);
  }

  private async publishFindings(id: string): Promise<void> {
    const findings = await this.context.ledger.countFindings(id);
    await this.context.ledger.updateCollection(id, (record) =>
      record.state === 'streaming' && JSON.stringify(record.findings) !== JSON.stringify(findings)
        ? { ...record, findings }
        : null,
    );
  }

  /** A lasting fault stops that collection alone. Its segments stay in the log. */
  private async block(record: CollectionRecord | undefined, error: unknown): Promise<null> {
    const fault = classifyError(error);
    if (!record || fault.passing || this.work.signal.aborted) throw error;
    await this.guard.check();
    const blocked = await this.context.ledger.updateCollection(record.id, (now) =>
      now.state === 'dropped' || now.state === 'blocked'
        ? null
        : { ...now, state: 'blocked', step: now.step + 1, fault },
    );
    if (blocked?.state !== 'blocked' || record.state === 'blocked') throw error;
    return null;
  }
}

/** The destination still has the deleted documents, so it can tell whether each was due. */
async function allExpired(route: Route, keys: RawValue[]): Promise<boolean> {
  const unexpired = await unexpiredFilters(route);
  return unexpired !== null && (await route.destination.where(unexpired.destination).existing(keys)).size === 0;
}
