/** A collection's pair and work as `run` would have them, but aimed at the scratch database. Nothing of it is stored. */
import type { RehearsalRequest } from '../../engine/rehearsal.js';
import { unpaced, type Work } from '../../engine/work.js';
import { DEFAULT_JOB_OPTIONS, type JobRecord } from '../../job/job.js';
import { firstRecord } from '../../lifecycle/next.js';
import type { Provisioning } from '../../spec/mongo-spec.js';
import type { Namespace } from '../connection/namespace.js';
import { collectionPair, type CollectionPair } from '../job/collection-pair.js';
import type { EngineContext } from '../job/context.js';
import { schemaTargetOf } from '../job/schema-target.js';
import type { Details, MongoPlan } from '../mapping/details.js';
import { taskAt } from '../mapping/tasks.js';

export function rehearsalWork({ spec, fingerprint }: EngineContext, { flows, signal }: RehearsalRequest): Work {
  const job: JobRecord = {
    name: spec.name,
    kind: 'migrate',
    generation: 'rehearsal',
    fingerprint,
    options: DEFAULT_JOB_OPTIONS,
    flows,
    state: 'planning',
    startedAt: Date.now(),
    finishedAt: null,
    fault: null,
    notes: [],
  };
  return unpaced(job, signal);
}

/** The real shard key, and no figure of throughput: an account then gives its least, and no boost is recorded. */
export function leastProvisioning({ spec }: Pick<EngineContext, 'spec'>, { task, details }: MongoPlan): Provisioning {
  return {
    ...taskAt(spec, task).destination.provisioning,
    shardKey: details.layout?.shardKey ?? null,
    throughput: null,
    migrationThroughput: null,
    databaseThroughput: null,
    databaseMigrationThroughput: null,
  };
}

export function standIn(
  context: EngineContext,
  { job }: Work,
  plan: MongoPlan,
  destination: Namespace,
  learnt: Partial<Details> = {},
): CollectionPair {
  const details = {
    ...plan.details,
    destination,
    destinationKind: null,
    destinationUuid: null,
    refusals: [],
    ...learnt,
  };
  return {
    ...collectionPair(context, job, { ...firstRecord(job, { ...plan, details }), stage: 'copy' }),
    // Losses get their names, and views their collections, from the real mapping.
    schemaTarget: schemaTargetOf(context, { ...plan.details, refusals: [] }),
  };
}
