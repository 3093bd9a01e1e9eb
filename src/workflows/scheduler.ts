import { executeChild, isCancellation, ParentClosePolicy, sleep } from '@temporalio/workflow';
import { chunked } from '../batching/chunks.js';
import type { CollectionRef } from '../job/collection-record.js';
import type { JobRef } from '../job/job.js';
import { jobId } from '../job/job.js';
import { plainText } from './activity-calls.js';
import type { collection } from './collection.js';

const SMALL_AT_ONCE = 8;
const BRIEF_AT_ONCE = 32;
const GROUPS_AT_ONCE = 2;
/** Past this many collections, groups keep the parent's history and children within Temporal's limits. */
const MAX_DIRECT_CHILDREN = 500;
const GROUP_SIZE = 250;

export interface CollectionGroupInput {
  job: JobRef;
  collections: CollectionRef[];
  parallelCollections: number;
}

interface Lane {
  slots: number;
  active: number;
  waiting: CollectionRef[][];
}

/** Runs a child for each collection. Large and small ones have lanes of their own, so that neither starves the other. */
export class Scheduler {
  private readonly lanes: Record<'large' | 'small' | 'brief' | 'groups', Lane>;
  private readonly taken = new Set<string>();
  private cancelled = false;
  private groups = 0;

  constructor(
    private readonly job: JobRef,
    private readonly parallelCollections: number,
  ) {
    const lane = (slots: number): Lane => ({ slots, active: 0, waiting: [] });
    this.lanes = {
      large: lane(parallelCollections),
      small: lane(SMALL_AT_ONCE),
      brief: lane(BRIEF_AT_ONCE),
      groups: lane(GROUPS_AT_ONCE),
    };
  }

  get idle(): boolean {
    return Object.values(this.lanes).every(({ active }) => active === 0);
  }

  /** Collections that are running or waiting already are passed over. */
  add(collections: CollectionRef[]): void {
    const added = collections.filter(({ id }) => !this.taken.has(id));
    for (const { id } of added) this.taken.add(id);
    const direct = added.length <= MAX_DIRECT_CHILDREN ? added : added.filter((it) => !it.small).slice(0, GROUP_SIZE);
    for (const ref of direct) this.lanes[ref.brief ? 'brief' : ref.small ? 'small' : 'large'].waiting.push([ref]);
    const grouped = direct === added ? [] : added.filter((ref) => !direct.includes(ref));
    this.lanes.groups.waiting.push(...chunked(grouped, GROUP_SIZE));
    for (const lane of Object.values(this.lanes)) this.fill(lane);
  }

  private fill(lane: Lane): void {
    while (!this.cancelled && lane.active < lane.slots) {
      const refs = lane.waiting.shift();
      if (!refs) return;
      lane.active++;
      void this.runChild(lane, refs)
        .catch(() => (this.cancelled = true))
        .finally(() => {
          lane.active--;
          for (const { id } of refs) this.taken.delete(id);
          this.fill(lane);
        });
    }
  }

  /** Throws only when cancelled. A child that fails leaves its collection pending in the store, to be listed again. */
  private async runChild(lane: Lane, refs: CollectionRef[]): Promise<void> {
    const { job, parallelCollections } = this;
    const common = { parentClosePolicy: ParentClosePolicy.TERMINATE };
    const [first] = refs;
    try {
      if (lane === this.lanes.groups) {
        await executeChild<(input: CollectionGroupInput) => Promise<void>>('collectionGroup', {
          ...common,
          workflowId: `${jobId(job)}/group-${++this.groups}`,
          staticSummary: `${refs.length} collections`,
          args: [{ job, collections: refs, parallelCollections }],
        });
      } else if (first) {
        await executeChild<typeof collection>('collection', {
          ...common,
          workflowId: `${jobId(job)}/${first.source}/${first.id.slice(0, 6)}`,
          staticSummary: plainText(`${first.source} to ${first.destination}`),
          args: [{ job, collection: first }],
        });
      }
    } catch (error) {
      if (isCancellation(error)) throw error;
      await sleep('1s');
    }
  }
}
