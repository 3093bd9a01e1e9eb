import type { CollectionRecord, Stage } from '../../model/collection.js';
import { freshRecord, reopenedAt, stagesOf } from '../../model/collection.js';
import type { JobRecord } from '../../model/job.js';
import type { SegmentKind } from '../../store/change-log.js';
import { SupersededError } from '../../store/lease.js';
import type { EngineContext } from '../context.js';
import { fittingOf } from '../cosmos/losses.js';
import { isLeftOut } from '../cosmos/schema-fit.js';
import type { WriteGuard } from '../data/write-guard.js';
import { describe } from '../plan/describe.js';
import { detailsOf, Route } from '../route.js';
import type { CollectionInfo } from '../schema/catalog.js';
import { readInfo } from '../schema/catalog.js';
import { dropDestination } from '../schema/options.js';
import type { Pair } from '../scope.js';

export interface Review {
  context: EngineContext;
  job: JobRecord;
  guard: WriteGuard;
  pair: Pair;
  /** Why: what the change log holds for the collection. */
  marks: Set<SegmentKind>;
}

/** A collection may be reviewed only while no workflow is at work on it. */
export function mayReview(record: CollectionRecord | undefined): boolean {
  return !record || record.state === 'streaming' || record.state === 'blocked' || record.state === 'dropped';
}

/**
 * Follows a change of a whole collection by its state now, and not by the event, so that doing it twice or late is
 * harmless. It leaves the record pending at the stage that has work to do. Returns false if the collection is gone.
 */
export async function review(request: Review, before: CollectionRecord | undefined): Promise<boolean> {
  const { context, job, guard, pair, marks } = request;
  const { ledger } = context;
  const server = context.servers.get(pair.sourceServer);
  const notBefore = (await server.now())?.position ?? null;
  const source = await readInfo(server, pair.source);
  let record = before;

  /** Writes only if nobody has changed the record since it was read. */
  const save = async (next: CollectionRecord): Promise<CollectionRecord> => {
    await guard.check();
    const changed = { ...next, step: (record?.step ?? 0) + 1, reopenedAt: Date.now() };
    const stored = await ledger.update<CollectionRecord>('collections', pair.id, (now) =>
      now?.step === record?.step && now?.state === record?.state ? changed : null,
    );
    if (stored !== changed) throw new SupersededError();
    return (record = changed);
  };

  if (record && record.state !== 'dropped') {
    if (!marks.has('reset') && !isReplaced(record, source)) {
      const verifies = marks.has('verify');
      if (verifies) await ledger.clearDifferences(pair.id);
      const stage: Stage = verifies ? 'compare' : 'finish';
      const stages = stagesOf(job);
      const hasPassed = stages.indexOf(record.stage) >= stages.indexOf(stage);
      const reopened = hasPassed
        ? reopenedAt(job, record, stage)
        : { ...record, state: 'pending' as const, fault: null };
      await save({ ...reopened, repair: verifies || record.repair, details: { ...detailsOf(record), notBefore } });
      return true;
    }
    await ledger.clearFindings(pair.id);
    if (!new Route(context, job, record).sole) {
      // Others' documents are there too, so ours are replaced and removed one by one.
      const details = {
        ...detailsOf(record),
        uuid: source?.uuid ?? null,
        kind: source?.kind ?? 'collection',
        notBefore,
        appeared: true,
      };
      await save({ ...reopenedAt(job, record, 'prepare'), repair: true, details });
      return true;
    }
    record = await save({ ...record, state: 'dropped', details: { ...detailsOf(record), mustDrop: true } });
  }
  const dropping: CollectionRecord | undefined = record;
  if (dropping && detailsOf(dropping).mustDrop) {
    await dropDestination(new Route(context, job, dropping), guard);
    await save({ ...dropping, details: { ...detailsOf(dropping), mustDrop: false } });
  }
  if (!source || isLeftOut(fittingOf({ context, details: pair }), source)) {
    // Names come and go for weeks, and each would otherwise leave records behind.
    await guard.check();
    await ledger.store.clear(ledger.shelf('leases'), `${pair.id}.`);
    await ledger.store.delete(ledger.shelf('collections'), [pair.id]);
    return false;
  }

  const destination = await readInfo(context.servers.get(pair.destinationServer), pair.destination);
  const seed = await describe(
    context,
    { pair, source, destination },
    { flows: job.flows, existing: new Set(), earlier: null, notBefore },
  );
  await save(freshRecord(job, { ...seed, details: { ...seed.details, appeared: true } }));
  return true;
}

export function isReplaced(record: CollectionRecord, source: CollectionInfo | null): boolean {
  const { uuid, kind } = detailsOf(record);
  if (!source) return uuid !== null || kind === 'view' || detailsOf(record).ownership !== 'shared';
  return source.uuid !== uuid || source.kind !== kind;
}
