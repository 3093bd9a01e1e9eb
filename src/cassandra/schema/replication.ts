import type { Problem } from '../../engine/assessment.js';
import { problem } from '../../engine/assessment.js';

const USUAL_REPLICAS = 3;

/** Holds the replication of a keyspace that is to be created against the nodes, by data centre, the local one first. */
export function replicationProblems(
  keyspace: string,
  replication: Record<string, string> | null,
  nodes: ReadonlyMap<string, number>,
): Problem[] {
  const [[local, localNodes] = ['dc1', USUAL_REPLICAS]] = nodes;
  const remedy = `Set spark.cdm.docferry.schema.replication, such as {'class': 'NetworkTopologyStrategy', '${local}': ${Math.min(localNodes, USUAL_REPLICAS)}}.`;
  const refusal = (message: string): Problem[] => [problem('error', keyspace, message, remedy)];
  if (!replication) return refusal('The target has no such keyspace, and its replication is not stated.');
  const { class: strategy = '', ...counts } = replication;
  if (!/(Simple|NetworkTopology)Strategy$/.test(strategy)) {
    const message = `${strategy} is no strategy of Cassandra’s own, so its options are not checked.`;
    return [problem('warning', keyspace, message, 'Check the spelling.')];
  }
  const isSimple = strategy.endsWith('SimpleStrategy');
  const known = ['replication_factor', ...(isSimple ? [] : nodes.keys())];
  const unknown = Object.keys(counts).filter((name) => !known.includes(name));
  if (unknown.length > 0)
    return refusal(`The replication names ${unknown.join(', ')}, and takes only ${known.join(', ')}.`);

  // Such a keyspace is created without complaint, and every request to it then waits for nodes that never come.
  const place = isSimple ? 'the target' : local;
  const present = isSimple ? [...nodes.values()].reduce((sum, count) => sum + count, 0) : localNodes;
  const replicas = parseInt(counts[local] ?? counts.replication_factor ?? '0');
  if (!(replicas > 0)) return refusal(`The replication puts no replica in ${place}, where docferry writes.`);
  if (replicas <= present) return [];
  const excess = `The replication asks for ${replicas} replicas in ${place}, which has ${present} node${present === 1 ? '' : 's'}.`;
  return present > replicas / 2
    ? [problem('warning', keyspace, `${excess} A read at ALL, as after a counter’s timeout, cannot succeed.`, remedy)]
    : refusal(`${excess} No quorum could be reached.`);
}
