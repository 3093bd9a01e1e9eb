/** What `plan` says of shard keys: which move, which do not, and what sharding the destination takes. */
import { problem, type Problem } from '../../engine/assessment.js';
import { movesData } from '../../job/job.js';
import type { Privileges } from '../catalog/privileges.js';
import { readSharding, SHARDING_CATALOG, shardKeyText } from '../catalog/sharding.js';
import { schemaTargetOf } from '../job/schema-target.js';
import { isShardedBy, mirroredKey } from '../mapping/shard-key.js';
import { taskAt } from '../mapping/tasks.js';
import { shardKeyLoss } from '../schema/provisioning.js';
import type { CheckInput } from './check-input.js';
import { lossProblem } from './platform-checks.js';

const CATALOG_CLOSED = 'The user may not read the shard keys, which mirrorSharding needs.';
const GRANT_CATALOG = 'Grant clusterMonitor, or read on the database config.';

type Rights = Record<'source' | 'destination', Privileges>;

export async function shardingProblems(subject: CheckInput, rights: Rights): Promise<Problem[]> {
  if (subject.source.kind === 'view' || subject.context.kind === 'guardrail') return [];
  const denied = catalogProblems(subject, rights);
  if (denied.length > 0 || !movesData(subject.context)) return denied;
  return [...(await sourceKeyProblems(subject)), ...(await destinationProblems(subject, rights.destination))];
}

/** A comparison needs the keys too, or it would pass one that differs. */
function catalogProblems({ context, mapping }: CheckInput, rights: Rights): Problem[] {
  if (!taskAt(context.spec, mapping.task).mirrorSharding) return [];
  return (['source', 'destination'] as const).flatMap((side) => {
    const { label, capabilities } = context.servers.get(mapping[`${side}Server`]);
    if (capabilities.topology !== 'sharded cluster' || rights[side].lacking(SHARDING_CATALOG, ['find']).length === 0)
      return [];
    const remedy = side === 'destination' && movesData(context) ? 'Grant clusterManager.' : GRANT_CATALOG;
    return problem('error', label, CATALOG_CLOSED, remedy);
  });
}

async function sourceKeyProblems({ context, mapping, source, plan }: CheckInput): Promise<Problem[]> {
  const { servers, spec } = context;
  const [{ mirrorSharding, modifiers }, { layout }] = [taskAt(spec, mapping.task), plan.details];
  const [from, to] = [servers.get(mapping.sourceServer), servers.get(mapping.destinationServer)];
  if (mirrorSharding && from.capabilities.topology !== 'sharded cluster') {
    return [problem('warning', from.label, 'It is no sharded MongoDB cluster, so mirrorSharding has no effect.')];
  }
  const canShard = servers.platformOf(to.label).provisioner !== undefined;
  if (mirrorSharding && !canShard) {
    const message = `It is a ${to.capabilities.topology}, so mirrorSharding cannot shard its collections.`;
    return [problem('error', to.label, message, "Name the cluster's routers in its URL, or remove mirrorSharding.")];
  }
  const sharding = await readSharding(from, mapping.source, source.kind);
  if (!sharding) return [];
  if (mirrorSharding && !sharding.key) return [problem('error', from.label, CATALOG_CLOSED, GRANT_CATALOG)];
  const wanted = sharding.key && mirroredKey(sharding.key, modifiers);
  if (wanted && isShardedBy(layout, wanted)) {
    const form = layout?.shardPattern ? '' : `, as the hash of ${layout?.shardKey} alone`;
    return [
      problem('note', plan.source, `Its shard key ${shardKeyText(wanted)} applies at the destination too${form}.`),
    ];
  }
  if (wanted && mirrorSharding)
    return [lossProblem(plan.source, shardKeyLoss(schemaTargetOf(context, plan.details), wanted, layout))];
  const key = sharding.key ? shardKeyText(sharding.key) : '(which the user may not read)';
  const remedy = canShard && !layout?.shardKey ? 'Set "mirrorSharding": true in the task.' : null;
  return [problem('warning', plan.source, `Its shard key ${key} does not move.`, remedy)];
}

async function destinationProblems(subject: CheckInput, rights: Privileges): Promise<Problem[]> {
  const { context, mapping, source, destination, plan } = subject;
  const server = context.servers.get(mapping.destinationServer);
  if (server.capabilities.topology !== 'sharded cluster') return [];
  const { shardKey } = taskAt(context.spec, mapping.task).destination.provisioning;
  const { layout, preparedLayout } = plan.details;
  const warn = (message: string, remedy: string | null = null): Problem[] => [
    problem('warning', plan.destination, message, remedy),
  ];
  const isCatalogClosed = rights.lacking(SHARDING_CATALOG, ['find']).length > 0;
  if (
    layout &&
    (isCatalogClosed || (!preparedLayout && rights.lacking(mapping.destination, ['enableSharding']).length > 0))
  ) {
    const message = 'The user may not shard collections and read their keys, which mirrorSharding and shardKey need.';
    return [problem('error', server.label, message, 'Grant clusterManager.')];
  }
  if (isCatalogClosed && destination && (await readSharding(server, mapping.destination, destination.kind))) {
    const message = 'The user may not read its shard key, so each change is a delete on all shards and an insert.';
    return warn(message, GRANT_CATALOG);
  }
  if (shardKey !== null && layout?.shardKey !== shardKey) {
    return preparedLayout
      ? warn('It exists already, and is not sharded again.', `Drop it first if it should be sharded by ${shardKey}.`)
      : warn(`shardKey does not apply to a ${source.kind} collection, so it stays on one shard.`);
  }
  const isSplit = layout?.shardPattern?.fields[0]?.hashed === false && !preparedLayout;
  if (isSplit && rights.lacking(mapping.destination, ['splitChunk', 'moveChunk']).length > 0) {
    const message = 'The user may not split and move chunks, so each copy begins on one shard.';
    return [problem('warning', server.label, message, 'Grant clusterManager.')];
  }
  return [];
}
