import { CancellationScope, condition, executeChild, ParentClosePolicy } from '@temporalio/workflow';
import { chunked } from '../batching/chunks.js';
import type { CollectionRef } from '../job/collection-record.js';
import { jobId, type JobRef } from '../job/job.js';
import { isFailure, summaryOf } from './activity-calls.js';
import { BLOCKED, type collection } from './collection.js';

const SMALL_AT_ONCE = 8;
const GROUPS_AT_ONCE = 2;
/** Past this many collections, groups keep the parent's history and children within Temporal's limits. */
const MAX_DIRECT_CHILDREN = 500;
const GROUP_SIZE = 250;

export interface FanOutResult {
  /** How many collections have been blocked. */
  blocked: number;
  /** A child has ended without an outcome, or its collection got new work while it ran. Only the store knows more. */
  mustList: boolean;
}

interface GroupInput {
  job: JobRef;
  targets: CollectionRef[];
  parallelCollections: number;
}

interface Lane {
  slots: number;
  active: number;
  waiting: CollectionRef[][];
}

/** Runs a child for each collection. Large and small ones have lanes of their own, so that neither starves the other. */
export class FanOut implements FanOutResult {
  blocked = 0;
  mustList = false;
  /** When a child last ended without an outcome. */
  failedAt = 0;
  private readonly lanes: Record<'large' | 'small' | 'groups', Lane>;
  private readonly known = new Map<string, 'waiting' | 'running' | 'reopened'>();
  private groups = 0;

  constructor(
    private readonly job: JobRef,
    private readonly parallelCollections: number,
  ) {
    const lane = (slots: number): Lane => ({ slots, active: 0, waiting: [] });
    this.lanes = { large: lane(parallelCollections), small: lane(SMALL_AT_ONCE), groups: lane(GROUPS_AT_ONCE) };
  }

  get isRunning(): boolean {
    return Object.values(this.lanes).some(({ active }) => active > 0);
  }

  get canStart(): boolean {
    return Object.values(this.lanes).some(({ active, slots, waiting }) => active < slots && waiting.length > 0);
  }

  get isDone(): boolean {
    return this.known.size === 0 && !this.mustList;
  }

  add(targets: CollectionRef[]): void {
    for (const { id } of targets) if (this.known.get(id) === 'running') this.known.set(id, 'reopened');
    const added = targets.filter(({ id }) => !this.known.has(id));
    for (const { id } of added) this.known.set(id, 'waiting');
    const direct = added.length <= MAX_DIRECT_CHILDREN ? added : added.filter((it) => !it.small).slice(0, GROUP_SIZE);
    for (const target of direct) this.lanes[target.small ? 'small' : 'large'].waiting.push([target]);
    const grouped = direct === added ? [] : added.filter((target) => !direct.includes(target));
    this.lanes.groups.waiting.push(...chunked(grouped, GROUP_SIZE));
  }

  /** Fills the free slots. A child that ends starts no other, so that only the caller issues commands. */
  start(): void {
    for (const lane of Object.values(this.lanes)) {
      for (let targets; lane.active < lane.slots && (targets = lane.waiting.shift());) void this.run(lane, targets);
    }
  }

  private async run(lane: Lane, targets: CollectionRef[]): Promise<void> {
    lane.active++;
    for (const { id } of targets) this.known.set(id, 'running');
    try {
      const [first] = targets;
      if (first && lane !== this.lanes.groups) await this.runCollection(first);
      else await this.runGroup(targets);
    } catch (error) {
      if (isFailure(error, BLOCKED)) this.blocked++;
      else [this.mustList, this.failedAt] = [true, Date.now()];
    }
    lane.active--;
    for (const { id } of targets) {
      this.mustList ||= this.known.get(id) === 'reopened';
      this.known.delete(id);
    }
  }

  private runCollection(target: CollectionRef): Promise<unknown> {
    const { source, destination } = target;
    return executeChild<typeof collection>('collection', {
      parentClosePolicy: ParentClosePolicy.TERMINATE,
      workflowId: `${jobId(this.job)}/${source}/${target.id.slice(0, 6)}`,
      staticSummary: summaryOf(source === destination ? source : `${source} to ${destination}`),
      args: [{ job: this.job, target }],
    });
  }

  private async runGroup(targets: CollectionRef[]): Promise<void> {
    const { job, parallelCollections } = this;
    const { blocked, mustList } = await executeChild<typeof collectionGroup>('collectionGroup', {
      parentClosePolicy: ParentClosePolicy.TERMINATE,
      workflowId: `${jobId(job)}/group-${++this.groups}`,
      staticSummary: `${targets.length} collections`,
      args: [{ job, targets, parallelCollections }],
    });
    this.blocked += blocked;
    this.mustList ||= mustList;
  }
}

/** Runs the children of some of a large migration's collections. */
export async function collectionGroup({ job, targets, parallelCollections }: GroupInput): Promise<FanOutResult> {
  const children = new FanOut(job, parallelCollections);
  children.add(targets);
  try {
    for (children.start(); children.isRunning || children.canStart; children.start())
      await condition(() => children.canStart || !children.isRunning);
  } finally {
    await CancellationScope.nonCancellable(() => condition(() => !children.isRunning));
  }
  return { blocked: children.blocked, mustList: children.mustList };
}
