import { problem, type Problem } from '../../engine/assessment.js';
import type { Flow } from '../../spec/common-spec.js';
import { classifyMongoError, Code, codeOf } from '../connection/errors.js';
import type { Namespace } from '../connection/namespace.js';
import type { Server } from '../connection/server.js';
import type { JobTopology } from '../job/context.js';
import type { MongoPlan } from '../mapping/details.js';
import type { CollectionFeeds } from '../platform/platform.js';

/** Servers of one platform differ in whether they have change streams, so each source is asked for one. */
export async function feedProblems({ servers }: JobTopology, plans: MongoPlan[], flows: Flow[]): Promise<Problem[]> {
  const followed = plans.filter(({ task, details }) => flows[task]?.capture && details.kind !== 'view');
  const problems: Problem[] = [];
  for (const [label, namespace] of new Map(followed.map(({ details }) => [details.sourceServer, details.source]))) {
    const { feeds } = servers.platformOf(label);
    if (!feeds) continue;
    const refusal = await whyNoFeed(servers.get(label), feeds, namespace);
    const gap = feeds.reportsDeletes ? 'may leave out drops and renames' : 'carry no deletes';
    problems.push(
      refusal === null
        ? problem(
            'warning',
            label,
            `Its change streams ${gap}. So the cut-over compares both sides, which takes time by their size, and deletes at the destination what docferry wrote and is no longer here.`,
          )
        : problem(
            'error',
            label,
            `The source opens no change stream, so it cannot be migrated online: ${refusal}.`,
            'Switch change streams on there, or stop writes and migrate offline.',
          ),
    );
  }
  return problems;
}

async function whyNoFeed(server: Server, feeds: CollectionFeeds, namespace: Namespace): Promise<string | null> {
  const stream = server.cursor(namespace.database, (batchSize) => ({
    aggregate: namespace.collection,
    pipeline: feeds.pipeline(undefined),
    cursor: { batchSize },
  }));
  try {
    await stream.nextReply(1);
    return null;
  } catch (error) {
    const { passing, message } = classifyMongoError(error);
    if (passing || codeOf(error) === null) throw error;
    return codeOf(error) === Code.namespaceNotFound ? null : message;
  } finally {
    await stream.close();
  }
}
