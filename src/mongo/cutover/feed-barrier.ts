import { setTimeout as sleep } from 'node:timers/promises';
import type { Work } from '../../engine/work.js';
import { TransientError } from '../../messages/errors.js';
import { ChangeLog } from '../../store/change-log.js';
import { shifted } from '../connection/position.js';
import type { CollectionPair } from '../job/collection-pair.js';
import type { EngineContext } from '../job/context.js';
import { exactCount } from '../read/exact-count.js';
import type { CutoverMemory } from './memory.js';

const POLL_MS = 100;
const SWEEP_PATIENCE_MS = 60_000;

/** Holds in for a cluster time at the cut-over from a source whose streams may have left something out. */
export class FeedBarrier {
  constructor(
    private readonly context: Pick<EngineContext, 'jobStore'>,
    private readonly work: Work,
    private readonly memory: Pick<CutoverMemory, 'sourceCounts'>,
  ) {}

  /** Comes before both sides are compared, which is how deletes are found. */
  async count(pair: CollectionPair): Promise<void> {
    this.memory.sourceCounts[pair.id] = await exactCount(pair.source);
  }

  /** Whether documents were deleted since `count`. When it returns, other writes since then are in the change log. */
  async disturbed(pairs: CollectionPair[]): Promise<boolean> {
    const counts = this.memory.sourceCounts;
    const counted = pairs.filter(({ id }) => id in counts);
    this.memory.sourceCounts = {};
    for (const source of new Set(counted.map(({ details }) => details.sourceServer))) await this.awaitSweep(source);
    for (const { id, source } of counted) if ((await exactCount(source)) !== counts[id]) return true;
    return false;
  }

  /** The sweep under way may have passed a collection already, so it takes the next one. */
  private async awaitSweep(source: string): Promise<void> {
    const log = new ChangeLog(this.context.jobStore);
    const deadline = performance.now() + SWEEP_PATIENCE_MS;
    for (let goal: string | undefined; performance.now() < deadline;) {
      const position = (await log.capture(source))?.position;
      goal ??= position && shifted(shifted(position, 1), 1);
      if (position && goal && position >= goal) return;
      await sleep(POLL_MS, undefined, { signal: this.work.signal });
    }
    throw new TransientError(`The changes of ${source} are not being read. See docferry status.`);
  }
}
