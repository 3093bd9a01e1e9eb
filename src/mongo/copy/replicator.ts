import type { RawValue } from '../../bson/elements.js';
import { detached, identityOf, keyOf, packKey } from '../../bson/keys.js';
import type { Page } from '../../bson/page.js';
import type { Work } from '../../engine/work.js';
import { type Finding, rejectionsAmong } from '../../job/findings.js';
import type { Reason } from '../../job/permit.js';
import { JobClosedError } from '../../messages/errors.js';
import { findingsOf } from '../compare/comparison.js';
import { matchAll } from '../compare/matching.js';
import { Code, rejectionReason } from '../connection/errors.js';
import type { Position } from '../connection/position.js';
import { DuplicateKeys, findingAbout, keysOf, mapDocuments, type MappedDocument } from '../job/mapped-document.js';
import type { ReplicatedPair } from '../job/pair-roles.js';
import { withoutLossyReplacements } from '../job/round-trip.js';
import { queueRewrites, queueSuspects } from '../job/segments.js';
import { dropReceipts, foreignWritesAmong, leaveReceipts } from '../ownership/own-writes.js';
import { Gate, LEFT_BY_FILTER, type ReplaceFailure } from '../write/gate.js';
import type { WriteGuard } from '../write/write-guard.js';
import { giveUpClaims, overwritesFreely, place, placeUncompared, removable } from './placement.js';

interface Refusal {
  mapped: MappedDocument;
  failure: ReplaceFailure;
}

export interface Added {
  rejected: number;
  /** Documents that needed no write, in a destination that held documents before the job. */
  equal: Buffer[];
}

export interface Reconciled {
  /** Documents that are now at the destination. */
  written: number;
  /** What is still wrong among the keys. */
  findings: Finding[];
}

/** What became of documents that were put, apart from those that landed. */
interface Unwritten {
  refusals: Refusal[];
  equal: MappedDocument[];
  /** Conflicts that the config says to pass over, and differences that there was no reason to overwrite. */
  findings: Finding[];
}

export interface ReconcileOptions {
  /** Without one, only what is missing is added. */
  reason: Reason | null;
  since?: Position | null;
  /** Compares what it wrote. */
  readBack: boolean;
}

/** The two ways in which documents reach a destination: `add` during the copy, and `reconcile` ever after. */
export class Replicator {
  private readonly gate: Gate;

  constructor(
    private readonly pair: ReplicatedPair,
    private readonly guard: WriteGuard,
    private readonly work: Work,
    /** Hears of the destination's keys that have just been written or deleted. They do not outlast their page. */
    private readonly onWritten?: (keys: RawValue[]) => void,
  ) {
    this.gate = new Gate(pair, guard, work);
  }

  /** Whether a page that has been written may be freed at once. */
  get mayFreePages(): boolean {
    return !this.guard.hasRepeated;
  }

  /** Copies a page, and records what is rejected or differs. */
  async add(page: Page): Promise<Added> {
    const { pair, gate } = this;
    const reason = pair.permit;
    let equal: Buffer[] = [];
    // A pair that two pages divide is left to the comparison.
    const repeated = new DuplicateKeys(pair.source, { inKeyOrder: true }).among(page);
    const findings = await this.guarded(
      () => page.documents().map(keyOf),
      false,
      async () => {
        const owned = pair.details.ownership === 'owned';
        const untouched = owned && !pair.transform && !pair.comparedAtCutover && repeated.length === 0;
        if (untouched) await gate.beforeInsert(() => page.documents(), reason);
        const failures = untouched ? await gate.writer.insertPage(page) : null;
        if (failures?.length === 0) return [];
        const { mappedDocuments, rejected: unmodifiable } = mapDocuments(pair.transform, page.documents(), repeated);
        await leaveReceipts(pair, mappedDocuments);
        if (!owned) {
          const unwritten = await this.putPermitted(mappedDocuments, reason);
          equal = unwritten.equal.map(documentOf);
          return [...unmodifiable, ...findingsIn(unwritten)];
        }
        // A duplicate key is our own earlier write, unless a look at the destination shows otherwise.
        const refusals = failures ? refusalsOf(mappedDocuments, failures) : await this.insert(mappedDocuments, reason);
        const duplicates = refusals.filter(isDuplicate).map(({ mapped }) => mapped);
        const others = refusals.filter((refusal) => !isDuplicate(refusal)).map(rejectionOf);
        return [...unmodifiable, ...others, ...findingsIn(await this.putPermitted(duplicates, reason))];
      },
    );
    await pair.findings.add(withCause(findings, reason));
    const rejected = rejectionsAmong(findings);
    this.work.count('documents', page.count - rejected);
    this.work.count('bytes', page.bytes.length);
    this.work.count('rejections', rejected);
    return { rejected, equal };
  }

  /** Makes the destination equal the source, as it is now, under these keys. The caller records the findings. */
  reconcile(keys: RawValue[], { reason, since = null, readBack }: ReconcileOptions): Promise<Reconciled> {
    return this.guarded(
      () => keys,
      reason?.reason === 'source-change',
      async () => {
        const { pair } = this;
        const source = pair.source.since(since);
        const gone = (present: Set<string>): RawValue[] => keys.filter((key) => !present.has(identityOf(key)));
        // Under a collation, deleting "a" would take a freshly written "A" with it, so deletes must come first.
        const collated = pair.details.collations.destination !== null;
        if (collated) await this.remove(gone(await source.existing(keys)), reason);

        const result: Reconciled = { written: 0, findings: [] };
        const present = new Set<string>();
        const crowdedOut: RawValue[] = [];
        const moving: RawValue[] = [];
        const duplicates = new DuplicateKeys(source, { inKeyOrder: false });
        const replicate = async (page: Page, lastTry: boolean): Promise<void> => {
          const documents = page.documents();
          for (const document of documents) present.add(identityOf(keyOf(document)));
          const { mappedDocuments, rejected } = mapDocuments(
            pair.transform,
            pair.ordered ? inOrderOf(keys, documents) : documents,
            lastTry ? [] : duplicates.among(page),
          );
          await leaveReceipts(pair, mappedDocuments);
          const { refusals, findings } = await this.put(
            mappedDocuments,
            reason,
            reason !== null && overwritesFreely(pair.details),
          );
          const retried = lastTry ? [] : refusals.filter(isDuplicate);
          crowdedOut.push(...retried.map(({ mapped }) => detached(mapped.sourceKey)));
          moving.push(...retried.filter(({ failure }) => failure.isMove).map(({ mapped }) => detached(mapped.key)));
          const failed = new Set([...findings, ...refusals.map(rejectionOf)].map(({ rawKey }) => rawKey));
          const landed =
            failed.size === 0
              ? mappedDocuments
              : mappedDocuments.filter(({ sourceKey }) => !failed.has(packKey(sourceKey)));
          result.written += landed.length;
          result.findings.push(
            ...rejected,
            ...findings,
            ...refusals.filter((it) => lastTry || !isDuplicate(it)).map(rejectionOf),
          );
          // A capped collection may have dropped a document again by now.
          if (readBack && !pair.ordered) result.findings.push(...(await this.readBack(landed)));
          if (this.mayFreePages) page.discard();
        };
        for await (const page of source.lookup(keys)) await replicate(page, false);
        if (!collated) await this.remove(gone(present), reason);
        // Unique values may be moving between these documents. Their stale versions make room for the new ones.
        if (crowdedOut.length > 0) await pair.destination.server.replicaLag.waitForReplicas();
        const stale = crowdedOut.length > 1 ? await pair.destination.byIdentity(moving) : null;
        if (stale) await this.remove(crowdedOut, reason);
        for await (const page of source.lookup(crowdedOut)) await replicate(page, true);
        if (stale?.size) await this.putBack(stale, result.findings);
        this.work.count('rejections', rejectionsAmong(result.findings));
        return { ...result, findings: withCause(result.findings, reason) };
      },
    );
  }

  /** Deletes documents by their keys at the destination, whoever wrote them. */
  async delete(keys: RawValue[], reason: Reason): Promise<void> {
    await this.guard.writingKeys(
      () => keys,
      () => this.deleteNow(keys, reason),
    );
  }

  /** A document whose shard key has changed, and whose new version was rejected, keeps its old one if that still fits. */
  private async putBack(stale: Map<string, Buffer>, findings: Finding[]): Promise<void> {
    const rejected = keysOf(findings.filter(({ kind }) => kind === 'rejected'));
    const { mappedDocuments } = mapDocuments(
      null,
      rejected.flatMap((key) => stale.get(identityOf(key)) ?? []),
    );
    await leaveReceipts(this.pair, mappedDocuments);
    await this.pair.destination.server.replicaLag.waitForReplicas();
    await this.put(mappedDocuments, null, false);
  }

  private readBack(written: MappedDocument[]): Promise<Finding[]> {
    return this.pair.destination.server.replicaLag.confirmed(
      async () => findingsOf(await matchAll(this.pair, written)),
      (findings) => findings.length > 0,
    );
  }

  private async deleteNow(keys: RawValue[], reason: Reason): Promise<void> {
    await this.gate.delete(keys, reason);
    this.onWritten?.(keys);
    await Promise.all([giveUpClaims(this.pair, keys), dropReceipts(this.pair, keys)]);
  }

  private async remove(sourceKeys: RawValue[], reason: Reason | null): Promise<void> {
    if (!reason || sourceKeys.length === 0 || this.pair.rewritesKeys) return;
    await this.deleteNow(await removable(this.pair, sourceKeys), reason);
  }

  private async putPermitted(mappedDocuments: MappedDocument[], reason: Reason | null): Promise<Unwritten> {
    const keys = this.pair.permit?.sparesForeignWrites ? mappedDocuments.map(({ sourceKey }) => sourceKey) : [];
    const spared = await foreignWritesAmong(this.pair.findings, keys);
    const permitted =
      spared.size === 0 ? mappedDocuments : mappedDocuments.filter(({ sourceKey }) => !spared.has(packKey(sourceKey)));
    return this.put(permitted, reason, false);
  }

  /** `blindly` replaces whatever is at the destination. */
  private async put(
    mappedDocuments: MappedDocument[],
    reason: Reason | null,
    blindly: boolean,
    races = 0,
  ): Promise<Unwritten> {
    const { inserts, equal, findings, ...placed } = blindly
      ? await placeUncompared(this.pair, mappedDocuments)
      : await place(this.pair, mappedDocuments, reason);
    const { replacements, rejected } = await withoutLossyReplacements(this.pair, placed.replacements);
    const unwritten = await this.insert(inserts, reason);
    const refusals = reason
      ? refusalsOf(replacements, await this.gate.replace(replacements.map(documentOf), reason))
      : [];
    this.noteLanded(replacements, refusals);
    // Another writer may have taken a key between the look and the insert: then a second look tells whose it is.
    const raced = races === 0 ? unwritten.filter(isDuplicate).map(({ mapped }) => mapped) : [];
    const final = unwritten.filter((refusal) => races > 0 || !isDuplicate(refusal));
    await giveUpClaims(
      this.pair,
      final.map(({ mapped }) => mapped.key),
    );
    if (raced.length > 0) await this.pair.destination.server.replicaLag.waitForReplicas();
    const second = raced.length > 0 ? await this.put(raced, reason, false, 1) : { refusals: [], findings: [] };
    return {
      refusals: [...refusals, ...final, ...second.refusals],
      equal,
      findings: [...findings, ...rejected, ...second.findings],
    };
  }

  private async insert(mappedDocuments: MappedDocument[], reason: Reason | null): Promise<Refusal[]> {
    if (mappedDocuments.length === 0) return [];
    await this.gate.beforeInsert(() => mappedDocuments.map(documentOf), reason);
    const refusals = refusalsOf(mappedDocuments, await this.gate.writer.insert(mappedDocuments.map(documentOf)));
    this.noteLanded(mappedDocuments, refusals);
    return refusals;
  }

  private noteLanded(mappedDocuments: MappedDocument[], refusals: Refusal[]): void {
    // A move that was refused may have deleted the old version and put it back.
    const refused = new Set(refusals.filter(({ failure }) => !failure.isMove).map(({ mapped }) => mapped));
    this.onWritten?.(mappedDocuments.filter((mapped) => !refused.has(mapped)).map(({ key }) => key));
  }

  /** An attempt that was superseded while it wrote may have written stale documents last, so it queues their keys. */
  private async guarded<Result>(
    keys: () => RawValue[],
    captured: boolean,
    write: () => Promise<Result>,
  ): Promise<Result> {
    await this.guard.enter(this.pair.destination);
    await this.guard.check();
    try {
      return await this.guard.writingKeys(keys, write);
    } finally {
      await this.guard.check().catch(async (error: unknown) => {
        // Only the applier's keys are known to have changed. Any others are repaired only as far as the pass's permit goes.
        const isOpen = !(error instanceof JobClosedError);
        if (this.pair.streamed && isOpen) await (captured ? queueRewrites : queueSuspects)(this.pair, keys());
        throw error;
      });
    }
  }
}

function withCause(findings: Finding[], reason: Reason | null): Finding[] {
  if (reason?.reason === 'source-change') return findings;
  return findings.map((finding) => (finding.kind === 'rejected' ? { ...finding, cause: 'uncaptured' } : finding));
}

function findingsIn({ findings, refusals }: Unwritten): Finding[] {
  return [...findings, ...refusals.map(rejectionOf)];
}

function documentOf({ document }: MappedDocument): Buffer {
  return document;
}

function refusalsOf(mappedDocuments: MappedDocument[], failures: ReplaceFailure[]): Refusal[] {
  return failures.map((failure) => {
    const mapped = mappedDocuments[failure.index];
    if (!mapped) throw new Error('The destination reported a failure for a document that it was not sent.');
    return { mapped, failure };
  });
}

function isDuplicate({ failure }: Refusal): boolean {
  return failure.code === Code.duplicateKey;
}

function rejectionOf({ mapped, failure }: Refusal): Finding {
  const reason =
    failure.code === LEFT_BY_FILTER
      ? "its key is taken by a document that the migration's filter left at the source"
      : rejectionReason(failure.code, failure.errmsg);
  return findingAbout('rejected', mapped.sourceKey, { reason });
}

function inOrderOf(keys: RawValue[], documents: Buffer[]): Buffer[] {
  const places = new Map(keys.map((key, index) => [identityOf(key), index]));
  return documents
    .map((document) => ({ document, place: places.get(identityOf(keyOf(document))) ?? 0 }))
    .sort((a, b) => a.place - b.place)
    .map(({ document }) => document);
}
