import type { RawValue } from '../../bson/elements.js';
import { detached, identityOf, packKey, unpackKey } from '../../bson/keys.js';
import type { Work } from '../../engine/work.js';
import type { Finding } from '../../job/findings.js';
import { type Reason, undoIdOf } from '../../job/permit.js';
import { type OverwriteOutcome, OverwrittenWrites } from '../../store/overwritten-writes.js';
import { OVERWRITTEN, UndoLog } from '../../store/undo-log.js';
import { differencesAt } from '../compare/differences.js';
import { removable } from '../copy/placement.js';
import type { CollectionPair } from '../job/collection-pair.js';
import type { EngineContext } from '../job/context.js';
import { findingAbout, keysOf } from '../job/mapped-document.js';
import { UndoRecorder } from '../write/undo-recorder.js';

/** The time of a change comes from the source's clock, corrected to ours only this well. */
const CLOCK_MARGIN_MS = 500;

/** Keeps the writes of others that changes at the source overwrite: on the report, and saved for `undo`. */
export class OverwriteSaver {
  /** A rollback has one batch for all that it destroys. */
  private readonly undoId: string;
  private readonly list: OverwrittenWrites;
  /** Ids of the collections that have saved documents. */
  private readonly holdingSaved = new Set<string>();
  private readonly rewritten = new Map<string, { pair: CollectionPair; keys: RawValue[] }>();
  private isAnnounced = false;

  constructor(
    private readonly context: Pick<EngineContext, 'jobStore'>,
    private readonly work: Work,
  ) {
    this.undoId = undoIdOf(work.job, null) ?? `${OVERWRITTEN}${work.job.generation}`;
    this.list = new OverwrittenWrites(context.jobStore);
  }

  async load(): Promise<void> {
    if (this.work.job.kind === 'rollback') return;
    const log = new UndoLog(this.context.jobStore.store, this.work.job.name);
    for (const { id } of await log.collections(this.undoId)) this.holdingSaved.add(id);
  }

  /**
   * Takes the findings under keys that are about to be written, and for each key the time of its oldest waiting change.
   * Puts those that may be someone else's writes on the report, and returns their keys, to be written under `reasonFor`.
   */
  async atRisk(pair: CollectionPair, findings: Finding[], changedAt: (key: RawValue) => number): Promise<RawValue[]> {
    // A difference that was seen before the change happened is not that change in flight.
    const isUnexplained = ({ kind, variant, seenAt = Infinity, rawKey }: Finding): boolean =>
      (kind === 'extra' || variant === 'value') && seenAt + CLOCK_MARGIN_MS < changedAt(unpackKey(rawKey));
    const suspects = findings.filter((it) => it.cause === 'foreign-write' || (!pair.hasOwnFeed && isUnexplained(it)));
    return keysOf(await this.report(pair, keysOf(suspects)));
  }

  /** Under it the gate first saves the documents with these keys. */
  reasonFor(keys: RawValue[]): Reason {
    const savesOnly = this.work.job.kind === 'rollback' ? undefined : new Set(keys.map(identityOf));
    return { reason: 'source-change', undoId: this.undoId, savesOnly };
  }

  /** A change that was rejected is tried again and again, so what others write under its key is saved at once. */
  async saveUnderRejected(pair: CollectionPair, foreign: RawValue[]): Promise<void> {
    const rejected = await pair.findings.among(foreign.map(packKey), ['rejected']);
    const differing = await this.report(pair, keysOf(rejected.filter(({ ignored, cause }) => !ignored && !cause)));
    await new UndoRecorder(pair, this.work, this.undoId).beforeDelete(keysOf(differing));
  }

  reportUnsaved(pair: Pick<CollectionPair, 'id' | 'names'>, keys: RawValue[]): Promise<void> {
    return this.add(
      pair,
      keys.map((key) => findingAbout('different', key)),
      () => 'unsaved',
    );
  }

  noteOwnWrites(pair: CollectionPair, keys: RawValue[]): void {
    if (!this.holdingSaved.has(pair.id)) return;
    const noted = this.rewritten.get(pair.id) ?? { pair, keys: [] };
    this.rewritten.set(pair.id, noted);
    for (const key of keys) noted.keys.push(detached(key));
  }

  /** `undo` spares what others have written since, so it must know docferry's later writes of a saved document. */
  async recordOwnWrites(): Promise<void> {
    const due = [...this.rewritten.values()];
    this.rewritten.clear();
    for (const { pair, keys } of due) await new UndoRecorder(pair, this.work, this.undoId).noteRewrites(keys);
  }

  /** Returns the differences that a write of these keys would remove. */
  private async report(pair: CollectionPair, keys: RawValue[]): Promise<Finding[]> {
    if (keys.length === 0) return [];
    // In a shared destination, no change touches a document that has not been claimed.
    const writable = new Set((await removable(pair, keys)).map(identityOf));
    const differing = await differencesAt(
      pair,
      keys.filter((key) => writable.has(identityOf(key))),
    );
    const saves = ({ kind }: Finding): boolean => kind === 'different' || kind === 'extra';
    const lost = differing.filter(({ kind }) => kind !== 'rejected');
    if (lost.some(saves) && pair.job.kind !== 'rollback') {
      this.holdingSaved.add(pair.id);
      // It makes `status` count what is saved.
      if (!this.isAnnounced) await pair.jobStore.updateJob((job) => ({ ...job, recopied: true }));
      this.isAnnounced = true;
    }
    await this.add(pair, lost, (finding) => (saves(finding) ? 'saved' : 'deletion'));
    return lost;
  }

  private add(
    { id, names }: Pick<CollectionPair, 'id' | 'names'>,
    findings: Finding[],
    outcomeOf: (finding: Finding) => OverwriteOutcome,
  ): Promise<void> {
    return this.list.add(
      id,
      findings.map((it) => ({ ...names, key: it.key, rawKey: it.rawKey, outcome: outcomeOf(it) })),
    );
  }
}
