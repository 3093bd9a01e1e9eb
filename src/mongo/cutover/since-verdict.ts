import type { SinceVerdict } from '../../engine/engine.js';
import { isOnline, type JobRecord, writtenSideOf } from '../../job/job.js';
import { listOf } from '../../messages/wording.js';
import { accountsDiffer } from '../accounts/follow.js';
import { isPrimary } from '../catalog/deployment.js';
import { differencesAt } from '../compare/differences.js';
import { allExpired } from '../compare/expiry.js';
import { positionOfParts } from '../connection/position.js';
import { collectionPair } from '../job/collection-pair.js';
import { CatalogCache, type EngineContext } from '../job/context.js';
import { isAnotherDestination } from '../job/destination-identity.js';
import type { PairSides } from '../job/pair-roles.js';
import type { Side } from '../mapping/details.js';
import { discover } from '../plan/discover.js';
import { isReplaced } from '../stream/ddl-applier.js';
import { findLaterWrites, positionsOf } from './later-writes.js';

/**
 * What has happened on the servers that a completed job's verdict does not cover. After a cut-over the application's
 * writes to the destination are as they should be, and any write to the old source is not.
 */
export async function changesSinceVerdict(
  context: EngineContext,
  stored: JobRecord,
  signal: AbortSignal,
): Promise<SinceVerdict> {
  const positions = await positionsOf(context);
  const job = datedByClock(stored, Object.keys(positions));
  const online = isOnline(job.flows);
  const records = (await context.jobStore.collections()).filter(({ state }) => state !== 'dropped');
  const pairs = records.map((record) => collectionPair(context, job, record));
  const catalogs = new CatalogCache(context);
  const written = { source: new Set<string>(), destination: new Set<string>() };
  const lost: string[] = [];
  const unknown = new Set<string>();
  const moment = online ? 'the cut-over' : 'the verdict';

  const known = new Set(records.map(({ id }) => id));
  for (const { mapping } of await discover(context, catalogs)) {
    if (!known.has(mapping.id)) written.source.add(`${mapping.source.database}.${mapping.source.collection}`);
  }
  for (const { record, details } of pairs) {
    if (isReplaced(record, await catalogs.find(details.sourceServer, details.source)))
      written.source.add(record.source);
    if (isAnotherDestination(details, await catalogs.find(details.destinationServer, details.destination)))
      lost.push(record.destination);
  }
  const sides: Side[] = online ? ['source'] : ['source', 'destination'];
  for (const side of sides) {
    const unsure = (pair: PairSides, cause: string): unknown =>
      unknown.add(
        `Whether ${pair[side].server.title} has been written to since ${moment} is not known, because ${cause}.`,
      );
    for (const pair of new Map(pairs.map((it) => [it[side].server, it])).values()) {
      if (!(await isPrimary(pair[side].server))) unsure(pair, 'it is not a primary');
    }
    await findLaterWrites(
      pairs,
      side,
      { since: job.verdictMoment, positions, signal },
      {
        keys: async (pair, keys, onlyDeletes) => {
          if (written[side].has(pair.names[side])) return;
          const matters = online
            ? !(onlyDeletes && (await allExpired(pair, keys)))
            : pair.rewritesKeys || (await differencesAt(pair, keys)).length > 0;
          if (matters) written[side].add(pair.names[side]);
        },
        counted: (pair) =>
          online ? written[side].add(pair.names[side]) : unsure(pair, 'its count of writes has moved'),
        shardsChanged: (pair) => unsure(pair, 'its shards may have changed, and a change stream can omit writes then'),
        unknown: (pair, { cause }) => unsure(pair, cause),
        noOplog: () => undefined,
      },
    );
  }

  // A rollback reads what the user knows as the destination.
  const read = job.kind === 'rollback' ? 'destination' : online ? 'old source' : 'source';
  const target = writtenSideOf(job);
  const changes = [
    ...sentence(
      [...written.source],
      `The ${read} has been written to since ${moment}, and those writes are not at ${target}`,
    ),
    ...sentence([...written.destination], `${target.replace('the', 'The')} has been written to since ${moment}`),
    ...sentence(lost, `Dropped or recreated at ${target} since ${moment}`),
  ];
  if (!online && !job.verdictMoment?.problems && (await accountsDiffer(context)))
    changes.push(`Users or roles have changed since ${moment}.`);
  return { changes, unknown: [...unknown] };
}

/** A moment without positions takes the second after it as each server's position. */
function datedByClock(job: JobRecord, labels: string[]): JobRecord {
  const moment = job.verdictMoment;
  if (!moment?.inferred) return job;
  const positions = Object.fromEntries(labels.map((label) => [label, positionOfParts(moment.at / 1000 + 1, 0)]));
  return { ...job, verdictMoment: { ...moment, positions } };
}

function sentence(names: string[], text: string): string[] {
  return names.length > 0 ? [`${text}: ${listOf(names)}.`] : [];
}
