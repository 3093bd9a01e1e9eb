import type { RawValue } from '../../bson/elements.js';
import { identityOf, keyOf, packKey, unpackKey } from '../../bson/keys.js';
import type { Page } from '../../bson/page.js';
import type { Finding } from '../../model/collection.js';
import type { Work } from '../../model/engine.js';
import { Code, rejectionReason } from '../connection/errors.js';
import type { Position } from '../connection/position.js';
import type { WriteFailure } from '../connection/server.js';
import { writerFor } from '../cosmos/cosmos-writer.js';
import type { Route } from '../route.js';
import type { Arrival } from './arrival.js';
import { arrivalsOf, findingAbout } from './arrival.js';
import { findingsOf } from './comparison.js';
import { matchAll } from './matching.js';
import { giveUpClaims, overwritesFreely, place, removable } from './placement.js';
import { queueSuspects } from './suspects.js';
import type { WriteGuard } from './write-guard.js';
import type { Writer } from './writer.js';

interface Refusal {
  arrival: Arrival;
  failure: WriteFailure;
}

export interface Reconciled {
  /** Documents that now stand at the destination. */
  written: number;
  /** What is still wrong among the keys. */
  findings: Finding[];
}

/** The two ways in which documents reach a destination: `add` during the copy, and `reconcile` ever after. */
export class Delivery {
  private readonly writer: Writer;

  constructor(
    private readonly route: Route,
    private readonly guard: WriteGuard,
    private readonly work: Work,
  ) {
    this.writer = writerFor(route, guard, work);
  }

  /** Copies a page, and records what is rejected. Returns how many documents those were. */
  async add(page: Page): Promise<number> {
    const { route } = this;
    const rejected = await this.guarded(
      () => page.documents().map(keyOf),
      async () => {
        const owned = route.details.ownership === 'owned';
        const failures = owned && !route.transform ? await this.writer.insertPage(page) : null;
        if (failures?.length === 0) return [];
        const { arrivals, rejected: unmodifiable } = arrivalsOf(route, page.documents());
        if (!owned) return [...unmodifiable, ...(await this.putAndReject(arrivals))];
        // A duplicate key is our own earlier write, unless a look at the destination shows otherwise.
        const refusals = refusalsOf(arrivals, failures ?? (await this.writer.insert(arrivals.map(documentOf))));
        const duplicates = refusals.filter(isDuplicate).map(({ arrival }) => arrival);
        const others = refusals.filter((refusal) => !isDuplicate(refusal)).map(rejectionOf);
        return [...unmodifiable, ...others, ...(await this.putAndReject(duplicates))];
      },
    );
    await route.context.ledger.addFindings(route.id, rejected);
    this.work.count('documents', page.count - rejected.length);
    this.work.count('bytes', page.bytes.length);
    this.work.count('rejections', rejected.length);
    return rejected.length;
  }

  /**
   * Makes the destination equal the source, as it is now, under these keys. With `readBack` it then compares what it
   * wrote. The caller records the findings.
   */
  reconcile(keys: RawValue[], options: { since?: Position | null; readBack: boolean }): Promise<Reconciled> {
    return this.guarded(
      () => keys,
      async () => {
        const { route } = this;
        const source = route.source.since(options.since ?? null);
        const gone = (present: Set<string>): RawValue[] => keys.filter((key) => !present.has(identityOf(key)));
        // Under a collation, deleting "a" would take a freshly written "A" with it, so deletes must come first.
        const collated = route.details.collations.destination !== null;
        if (collated) await this.remove(gone(await source.existing(keys)));

        const result: Reconciled = { written: 0, findings: [] };
        const present = new Set<string>();
        const crowdedOut: RawValue[] = [];
        const deliver = async (page: Page, lastTry: boolean): Promise<void> => {
          const documents = page.documents();
          for (const document of documents) present.add(identityOf(keyOf(document)));
          const { arrivals, rejected } = arrivalsOf(route, route.ordered ? inOrderOf(keys, documents) : documents);
          const { refusals, ignored } = await this.put(arrivals, overwritesFreely(route));
          const retried = lastTry ? [] : refusals.filter(isDuplicate);
          crowdedOut.push(...retried.map(({ arrival }) => unpackKey(packKey(arrival.sourceKey))));
          const failed = new Set([...ignored, ...refusals.map(rejectionOf)].map(({ rawKey }) => rawKey));
          const landed =
            failed.size === 0 ? arrivals : arrivals.filter(({ sourceKey }) => !failed.has(packKey(sourceKey)));
          result.written += landed.length;
          result.findings.push(
            ...rejected,
            ...ignored,
            ...refusals.filter((it) => lastTry || !isDuplicate(it)).map(rejectionOf),
          );
          // A capped collection may have dropped a document again by now.
          if (options.readBack && !route.ordered) result.findings.push(...findingsOf(await matchAll(route, landed)));
        };
        for await (const page of source.lookup(keys)) await deliver(page, false);
        if (!collated) await this.remove(gone(present));
        // Unique values may be moving between these documents. Their stale versions make room for the new ones.
        if (!route.rewritesKeys) await this.remove(crowdedOut);
        for await (const page of source.lookup(crowdedOut)) await deliver(page, true);
        this.work.count('rejections', result.findings.filter(({ kind }) => kind === 'rejected').length);
        return result;
      },
    );
  }

  /** Deletes documents by their keys at the destination, whoever wrote them. */
  async delete(keys: RawValue[]): Promise<void> {
    await this.guard.enter(this.route.destination);
    await this.writer.delete(keys);
  }

  private async remove(sourceKeys: RawValue[]): Promise<void> {
    if (sourceKeys.length === 0 || this.route.rewritesKeys) return;
    const keys = await removable(this.route, sourceKeys);
    await this.writer.delete(keys);
    await giveUpClaims(this.route, keys);
  }

  private async putAndReject(arrivals: Arrival[]): Promise<Finding[]> {
    const { refusals, ignored } = await this.put(arrivals, false);
    return [...ignored, ...refusals.map(rejectionOf)];
  }

  /** `blindly` replaces without looking at the destination first. */
  private async put(
    arrivals: Arrival[],
    blindly: boolean,
    races = 0,
  ): Promise<{ refusals: Refusal[]; ignored: Finding[] }> {
    const { inserts, replacements, ignored } = blindly
      ? { inserts: [], replacements: arrivals, ignored: [] }
      : await place(this.route, arrivals);
    const unwritten = refusalsOf(inserts, await this.writer.insert(inserts.map(documentOf)));
    const refusals = refusalsOf(replacements, await this.writer.replace(replacements.map(documentOf)));
    // Another writer may have taken a key between the look and the insert: then a second look tells whose it is.
    const raced = races === 0 ? unwritten.filter(isDuplicate).map(({ arrival }) => arrival) : [];
    const final = unwritten.filter((refusal) => races > 0 || !isDuplicate(refusal));
    await giveUpClaims(
      this.route,
      final.map(({ arrival }) => arrival.key),
    );
    const second = raced.length > 0 ? await this.put(raced, false, 1) : { refusals: [], ignored: [] };
    return { refusals: [...refusals, ...final, ...second.refusals], ignored: [...ignored, ...second.ignored] };
  }

  /** An attempt that was superseded while it wrote may have written stale documents last, so it queues their keys. */
  private async guarded<Result>(keys: () => RawValue[], write: () => Promise<Result>): Promise<Result> {
    await this.guard.enter(this.route.destination);
    await this.guard.check();
    try {
      return await write();
    } finally {
      await this.guard.check().catch(async (error: unknown) => {
        if (this.route.streamed) await queueSuspects(this.route, keys());
        throw error;
      });
    }
  }
}

function documentOf({ document }: Arrival): Buffer {
  return document;
}

function refusalsOf(arrivals: Arrival[], failures: WriteFailure[]): Refusal[] {
  return failures.map((failure) => {
    const arrival = arrivals[failure.index];
    if (!arrival) throw new Error('The destination reported a failure for a document that it was not sent.');
    return { arrival, failure };
  });
}

function isDuplicate({ failure }: Refusal): boolean {
  return failure.code === Code.duplicateKey;
}

function rejectionOf({ arrival, failure }: Refusal): Finding {
  return findingAbout('rejected', arrival.sourceKey, { reason: rejectionReason(failure.code, failure.errmsg) });
}

function inOrderOf(keys: RawValue[], documents: Buffer[]): Buffer[] {
  const places = new Map(keys.map((key, index) => [identityOf(key), index]));
  return documents
    .map((document) => ({ document, place: places.get(identityOf(keyOf(document))) ?? 0 }))
    .sort((a, b) => a.place - b.place)
    .map(({ document }) => document);
}
