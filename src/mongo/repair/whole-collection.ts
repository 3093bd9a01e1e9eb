import type { Work } from '../../engine/work.js';
import type { Reason } from '../../job/permit.js';
import { DocferryError } from '../../messages/errors.js';
import { readInfo } from '../catalog/collections.js';
import { differingOptions, optionsOf } from '../catalog/options.js';
import { compareMeasurements } from '../compare/time-series.js';
import { differences, sameInOrder } from '../compare/whole-collection.js';
import { STORED_FUNCTIONS } from '../connection/namespace.js';
import { copyPages, WHOLE_CAPPED } from '../copy/ranges.js';
import { Replicator } from '../copy/replicator.js';
import type { CollectionPair } from '../job/collection-pair.js';
import { readBoth } from '../job/destination-identity.js';
import { keysOf } from '../job/mapped-document.js';
import type { PairSides, ReplicatedPair, SchemaPair, WrittenPair } from '../job/pair-roles.js';
import { isPrepared } from '../schema/followed.js';
import { createDestination } from '../schema/options.js';
import { Gate } from '../write/gate.js';
import { WriteGuard } from '../write/write-guard.js';

/** Makes the destination equal the source, deleting what it has over. */
export async function makeEqual(pair: ReplicatedPair, work: Work, guard: WriteGuard, reason: Reason): Promise<void> {
  const replicator = new Replicator(pair, guard, work);
  for await (const findings of differences(pair, work)) {
    await replicator.reconcile(keysOf(findings), { reason, readBack: false });
  }
}

/** A capped collection's order can only be put right by copying it again. The caller builds its indexes. */
export async function recopyCapped(pair: CollectionPair, work: Work, guard: WriteGuard, reason: Reason): Promise<void> {
  const gate = new Gate(pair, guard, work);
  if (pair.destination.server.capabilities.cappedDeletes) await gate.empty(reason);
  else await recreate(pair, gate, reason);
  await pair.findings.clear();
  const unwatched = { ...work, checkpoint: () => undefined, shouldYield: () => false };
  await copyPages(pair, unwatched, { id: 'whole', span: WHOLE_CAPPED, tally: {} }, new Replicator(pair, guard, work));
}

/** Before MongoDB 5.0 a capped collection cannot be emptied. */
async function recreate(pair: SchemaPair, gate: Gate, reason: Reason): Promise<void> {
  const { jobStore, details, names } = pair;
  if (await isPrepared(pair)) {
    throw new DocferryError(
      'failed',
      `${names.destination} can only be put in order by dropping it, which would lose the options or indexes that were prepared there.`,
      'Drop it and prepare it again, then run docferry retry.',
    );
  }
  await gate.drop(reason);
  const destinationUuid = (details.destinationUuid = (await createDestination(pair)).destination?.uuid ?? null);
  await jobStore.saveFacts(pair.id, { details: { destinationUuid } });
}

/** Capped collections and time series are repaired as a whole, which removes extra documents and so needs permission. */
export async function repairWhole(pair: CollectionPair, work: Work): Promise<void> {
  const { jobStore } = pair;
  const isSeries = pair.details.kind === 'timeseries' && pair.details.destinationKind === 'timeseries';
  const permit = pair.permit ?? pair.permitToDelete;
  if (!permit || !pair.dedicated || !(pair.ordered || isSeries)) return;
  if (isSeries ? !(await pair.findings.exist()) : await sameInOrder(pair, work)) {
    if (!isSeries) await pair.findings.clear();
    return;
  }
  // A sample may have missed what a repair would remove, so the whole collection is looked at.
  if (!isSeries) for await (const findings of differences(pair, work)) await pair.findings.addUnlessRejected(findings);
  if (!pair.permitToDelete && (await pair.findings.exist('extra'))) return;
  if (isSeries && !(await hasSameBucketing(pair))) return;
  await WriteGuard.hold({ jobStore, name: `${pair.id}.mend`, work, exclusive: true }, async (guard) => {
    if (isSeries) {
      await makeEqual(pair, work, guard, permit);
      await pair.findings.clear();
      await compareMeasurements(pair, work);
    } else {
      await recopyCapped(pair, work, guard, permit);
      for await (const findings of differences(pair, work)) await pair.findings.add(findings);
    }
  });
}

async function hasSameBucketing(pair: PairSides): Promise<boolean> {
  const [ours, theirs] = await readBoth(pair);
  return ours !== null && theirs !== null && !differingOptions(optionsOf(ours), theirs).includes('timeseries');
}

/** Stored functions can only be emptied. */
export async function isAsGoodAsDropped({ details, destination }: PairSides): Promise<boolean> {
  return details.destination.collection === STORED_FUNCTIONS && destination.isEmpty();
}

/** `rollback --delete-extra` also drops a collection that the application has dropped since the migration. */
export async function dropIfGone(
  pair: WrittenPair & Pick<CollectionPair, 'jobStore' | 'permitToDelete'>,
  work: Work,
): Promise<void> {
  const { jobStore, details, permitToDelete } = pair;
  if (!details.sourceGone || !permitToDelete || !pair.dedicated || (await readInfo(pair.source.server, details.source)))
    return;
  const lease = { jobStore, name: `${pair.id}.mend`, work, exclusive: true };
  await WriteGuard.hold(lease, (guard) => new Gate(pair, guard, work).drop(permitToDelete));
}
