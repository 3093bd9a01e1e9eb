/** What capture does about the events that a cluster's change stream omits when its shards change. */
import type { Work } from '../../engine/work.js';
import { type CaptureRecord, ChangeLog } from '../../store/change-log.js';
import { type Position, positionOfParts } from '../connection/position.js';
import { changelogRulesOutChange, readShardList, type ShardList, shardsMayHaveChanged } from '../history/shard-list.js';
import type { CollectionPair } from '../job/collection-pair.js';
import type { EngineContext, JobTopology } from '../job/context.js';
import { segmentsOf } from '../job/segments.js';
import { watchedDatabase } from '../mapping/scope.js';

/** No shard is added, given chunks, drained and removed again in less time. */
const LONGEST_UNWATCHED_MS = 15_000;

/** The looks at a source's shards that belong to one opening of its stream. */
export class ShardWatch {
  private known: ShardList | null | undefined;
  private lookedAt: number;

  constructor(
    private readonly context: JobTopology & Pick<EngineContext, 'jobStore'>,
    private readonly work: Work,
    private readonly source: string,
    start: CaptureRecord,
  ) {
    this.known = start.shards;
    // A job's first look may come long after its start, but before anything is compared.
    this.lookedAt = start.token === null ? Date.now() : start.savedAt;
  }

  /** What the capture record is to hold after the last look. */
  get shards(): ShardList | null {
    return this.known ?? null;
  }

  /**
   * Whether the stream is complete from `position`, the last one saved, up to now. If it may not be, all collections
   * are compared again, and the stream must be opened again.
   */
  async isComplete(position: Position): Promise<boolean> {
    const { context, work, source } = this;
    const server = context.servers.get(source);
    const now = await readShardList(server, watchedDatabase(context.spec, source, work.job.flows));
    if (!now) return true;
    // An earlier release has recorded no shards, and may have streamed past a change at any time.
    const changed = shardsMayHaveChanged(this.known, positionOfParts(work.job.startedAt / 1000, 0), now);
    const isUnwatched = Date.now() - this.lookedAt > LONGEST_UNWATCHED_MS && !(this.known?.changedAt && now.changedAt);
    const isComplete = !changed && (!isUnwatched || (await changelogRulesOutChange(server, position)));
    if (!isComplete) await this.compareAgain(now, changed && Boolean(this.known ?? now.changedAt));
    [this.known, this.lookedAt] = [now, Date.now()];
    return isComplete;
  }

  /**
   * A router may refuse to read across the removal of a shard. The stream then goes on behind it, since the comparison
   * covers what lies before. Returns whether the stream should be opened again.
   */
  async explainsRefusal(position: Position): Promise<boolean> {
    if (!(await this.isComplete(position))) return true;
    const log = new ChangeLog(this.context.jobStore);
    const { doubtfulUntil = '' } = (await log.capture(this.source)) ?? {};
    if (doubtfulUntil <= position) return false;
    await log.updateCapture(this.source, (now) =>
      now?.position === position ? { ...now, token: null, position: doubtfulUntil } : null,
    );
    return true;
  }

  /** It gives no permit, so the comparison adds what is missing, and makes a finding of any other difference. */
  private async compareAgain(shards: ShardList, isCertain: boolean): Promise<void> {
    const { context, work, source } = this;
    const log = new ChangeLog(context.jobStore);
    const doubtfulUntil = (await context.servers.get(source).now())?.position;
    // A collection without a record is yet to be copied. The cut-over finds it, if no event does.
    const mappings = (await context.jobStore.collections())
      .map(({ details }) => details)
      .filter(({ sourceServer, task }) => sourceServer === source && work.job.flows[task]?.capture);
    await work.confirm();
    await log.append(mappings.flatMap((mapping) => segmentsOf(mapping, 'verify', [])));
    const note = isCertain
      ? `The shards of ${source} changed during the migration. Its change stream can omit changes then, so all collections were queued for another comparison.`
      : `docferry could not tell whether the shards of ${source} changed while it was not watching them, so all collections were queued for another comparison. With the role clusterMonitor it can tell.`;
    await context.jobStore.updateJob((job) => ({ ...job, notes: [...new Set([...job.notes, note])] }));
    // A token may name an event of a shard that is gone, which the router would refuse.
    await log.updateCapture(source, (now) => now && { ...now, token: null, shards, doubtfulUntil });
  }
}

/** Whether a difference on record may be a change of the source that its stream has omitted. */
export async function mayLackSourceChanges(
  pair: Pick<CollectionPair, 'changeLog' | 'details' | 'findings'>,
): Promise<boolean> {
  if (!(await pair.changeLog.capture(pair.details.sourceServer))?.doubtfulUntil) return false;
  for await (const page of pair.findings.pages()) {
    if (page.some(({ value }) => value.kind !== 'rejected' && value.cause !== 'foreign-write')) return true;
  }
  return false;
}
