import type { RawValue } from '../../bson/elements.js';
import type { Work } from '../../engine/work.js';
import { DOCUMENT_FINDINGS } from '../../job/findings.js';
import { collectionPair, type CollectionPair } from '../job/collection-pair.js';
import type { EngineContext } from '../job/context.js';
import { keysOf } from '../job/mapped-document.js';
import type { MongoRecord } from '../mapping/details.js';
import type { RepairPolicy } from '../repair/streamed-keys.js';

/** Keeps the findings of one source's streamed collections true, and their counts on the records. */
export class FindingsTracker {
  /** Collections whose findings may have been settled by what was applied since. */
  private readonly outdated = new Set<string>();
  /** Collections whose records may not show their findings yet. */
  private readonly unpublished = new Set<string>();

  constructor(
    private readonly context: EngineContext,
    private readonly work: Work,
    /** The applier's `repairKeys`. */
    private readonly repair: (pair: CollectionPair, keys: RawValue[], policy: RepairPolicy) => Promise<boolean>,
  ) {}

  /** Looks again at whatever is on record against a collection. A unique value, for one, may have been freed since. */
  async recheck(record: MongoRecord, policy: RepairPolicy = {}): Promise<void> {
    const pair = collectionPair(this.context, this.work.job, record);
    for await (const page of this.context.jobStore.findingsOf(record.id).pages()) {
      const keys = keysOf(page.map(({ value }) => value).filter(({ ignored }) => !ignored));
      await this.work.pace(keys.length);
      await this.repair(pair, keys, policy);
    }
    await this.publish(record.id);
  }

  /** Compares these keys, repairs what there is a reason to, and records the rest. */
  async look(pair: CollectionPair, keys: RawValue[], policy: RepairPolicy): Promise<void> {
    if (await this.repair(pair, keys, policy)) await this.noteChange(pair.id);
  }

  /** Has the collection's findings looked at again in the next `refresh`. */
  noteChange(id: string): Promise<void> {
    this.outdated.add(id);
    return this.publish(id);
  }

  /** `everything` also looks at findings that no change has touched, as a new applier must. */
  async refresh(record: MongoRecord, everything: boolean): Promise<void> {
    const hasFindings = DOCUMENT_FINDINGS.some((kind) => record.findings[kind] > 0);
    if (this.outdated.delete(record.id) || (everything && hasFindings)) await this.recheck(record);
    else if (hasFindings || this.unpublished.has(record.id)) await this.publish(record.id);
  }

  /** A collection that is still at work counts its findings itself, perhaps a moment too early. */
  private async publish(id: string): Promise<void> {
    const findings = await this.context.jobStore.findingsOf(id).count();
    let isStreaming = false;
    await this.work.report(
      id,
      { type: 'findingsCounted', findings },
      (stored) => (isStreaming = stored?.state === 'streaming'),
    );
    if (isStreaming) this.unpublished.delete(id);
    else this.unpublished.add(id);
  }
}
