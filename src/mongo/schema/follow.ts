import { setTimeout as sleep } from 'node:timers/promises';
import { fieldOf } from '../../bson/elements.js';
import type { Work } from '../../engine/work.js';
import { movesData } from '../../job/job.js';
import { SOURCE_CHANGE } from '../../job/permit.js';
import type { CheckResult } from '../../lifecycle/events.js';
import { TransientError } from '../../messages/errors.js';
import { indexName, readSchema, type Schema, schemaDigest } from '../catalog/collections.js';
import { differingIndexSettings } from '../catalog/index-definition.js';
import { alterationOf, differingOptions, isModifiable, optionsOf } from '../catalog/options.js';
import { EXPIRY } from '../catalog/settings.js';
import { ailingMembers } from '../connection/waits.js';
import type { CollectionPair } from '../job/collection-pair.js';
import { isAnotherDestination, replacedDestinationError } from '../job/destination-identity.js';
import type { OwnershipPair, SchemaPair } from '../job/pair-roles.js';
import type { Details } from '../mapping/details.js';
import { wouldExpireOthers } from '../ownership/other-users.js';
import { featuresOf } from '../platform/features.js';
import { SchemaGate } from '../write/schema-gate.js';
import { schemaDifferences } from './differences.js';
import { FollowedSchema } from './followed.js';
import { type Alteration, counterpartOf, fittedIndexes, followIndexes, type IndexForm } from './indexes.js';
import { createDestination, wantedOptions } from './options.js';
import { followShardKey } from './provisioning.js';
import { featurePart, indexPart, optionPart, Refusals } from './refusals.js';
import { refusalOf } from './requests.js';
import { noteBeforeTightening } from './tightening.js';

export interface SchemaState extends CheckResult {
  /** The source has no such collection any more, while the destination still has. */
  isOnlyAtDestination?: boolean;
  /** What the collection's record must keep of this look at both sides. */
  learnt: Pick<Details, 'schemaDigest' | 'validated' | 'movedIndexes' | 'refusals' | 'lostParts'> &
    Partial<Pick<Details, 'destinationKind' | 'layout'>>;
}

/**
 * Brings the destination's options and indexes to the given form, as far as the job may, and says what still differs.
 * A migration alters what it made; a repair only builds missing indexes; a plain comparison changes nothing.
 */
export async function followSchema(
  pair: SchemaPair & Pick<CollectionPair, 'meteredSender' | 'ordered' | 'size'>,
  work: Work,
  form: IndexForm,
  // A cut-over asks before it restores unique indexes, which may take long.
  { expiresSoon = form === 'final' || (pair.streamed && form === 'unexpiring') } = {},
): Promise<SchemaState> {
  const { details, job } = pair;
  const readDestination = (): Promise<Schema | null> => readSchema(pair.destination.server, details.destination);
  const [source, before] = await Promise.all([readSchema(pair.source.server, details.source), readDestination()]);
  const refusals = new Refusals(pair.schemaTarget, pair.finishedBefore);
  const stateOf = ({ problems, notes }: CheckResult, lostParts = details.lostParts ?? []): SchemaState => {
    const fitted = source ? fittedIndexes(pair.schemaTarget, source) : [];
    const learnt = {
      schemaDigest: schemaDigest(source),
      validated: source !== null && optionsOf(source).has('validator'),
      movedIndexes: fitted.filter((index) => !refusals.lossOf(indexPart(index))).map(indexName),
      refusals: refusals.all(),
      lostParts,
    };
    return { problems, notes, learnt };
  };
  // While streaming, the drop is on its way through the change log.
  if (!source)
    return { ...stateOf({ problems: [], notes: [] }), isOnlyAtDestination: !pair.streamed && before !== null };
  if (movesData(job) && isAnotherDestination(details, before)) throw replacedDestinationError(pair.names);

  const hazards = before && expiresSoon ? await expiryHazards(pair, source, before) : [];
  if (hazards.length > 0) return stateOf({ problems: hazards, notes: [] });

  let destination = before;
  if (destination && (movesData(job) || pair.repairs)) {
    // A build outlives the process that asked for it, and may yet fail.
    const [unfinished] = destination.unfinished;
    if (unfinished) {
      const members = ailingMembers(pair.destination.server.members);
      const hint =
        members && `${members} The build may wait for such a member: bring it back, or use setIndexCommitQuorum.`;
      throw new TransientError(`The index ${unfinished} is still being built at the destination.${hint}`);
    }
    if (await bringToForm(pair, work, { source, destination, refusals }, form)) destination = await readDestination();
  }
  if (destination && destination.indexes.length > 0) await waitForIndexBuilds(pair, work.signal);
  // A view that was refused has nothing to copy, so no earlier stage comes round again for it.
  const lacksView = !before && source.kind === 'view' && movesData(job);
  if (lacksView && refusals.mayAskFor(optionPart('viewOn', wantedOptions(pair.schemaTarget, source)))) {
    if ((await createDestination(pair, refusals)).created) destination = await readDestination();
    if (destination) await noteFollowed(pair, { source, destination });
  }
  const { losses, ...result } = schemaDifferences(pair, source, destination, form, refusals);
  const state = stateOf(
    result,
    losses.map(({ part }) => part),
  );
  if (destination) {
    const { problems, notes, layout } = await followShardKey(pair, work, source, form);
    state.problems.push(...problems);
    state.notes.push(...notes);
    state.learnt.layout = layout;
  }
  if (lacksView && destination) state.learnt.destinationKind = destination.kind;
  return state;
}

/** What the schema of a streamed collection holds against a cut-over, found without switching anything on. */
export async function problemsBeforeCutover(pair: CollectionPair, work: Work): Promise<string[]> {
  return (await followSchema(pair, work, 'relaxed', { expiresSoon: true })).problems;
}

interface Sides {
  source: Schema;
  destination: Schema;
  refusals: Refusals;
}

/** TTL indexes that are yet to be switched on, and would then delete other people's documents. */
async function expiryHazards(
  pair: OwnershipPair & Pick<CollectionPair, 'schemaTarget'>,
  source: Schema,
  destination: Schema,
): Promise<string[]> {
  const hazards: string[] = [];
  for (const index of fittedIndexes(pair.schemaTarget, source).filter((it) => fieldOf(it, EXPIRY))) {
    const actual = counterpartOf(pair.details, index, destination);
    const isDue = !actual || differingIndexSettings(index, actual).includes(EXPIRY);
    if (!isDue || !(await wouldExpireOthers(pair, index))) continue;
    hazards.push(
      `The TTL index ${indexName(index)} would also expire documents that are not from this migration. If they should expire, give the destination's index its expireAfterSeconds yourself. Otherwise move them away.`,
    );
  }
  return hazards;
}

/** Notes which indexes and options are about to come from the source, so that they may follow it later. */
export async function noteFollowed(
  pair: OwnershipPair & Pick<CollectionPair, 'jobStore' | 'schemaTarget'>,
  { source, destination }: { source: Schema; destination: Schema },
  followed = new FollowedSchema(pair),
): Promise<void> {
  if (!pair.streamed || pair.details.schemaDigest === schemaDigest(source)) return;
  // Someone may have given the name to an index of their own. If it is ours, it is on record already.
  const isFree = (index: Buffer): boolean => {
    const namesake = destination.indexes.find((it) => indexName(it) === indexName(index));
    return !namesake || differingIndexSettings(index, namesake).length === 0;
  };
  await followed.add(fittedIndexes(pair.schemaTarget, source).filter(isFree), wantedOptions(pair.schemaTarget, source));
}

/** Returns whether it did anything. */
async function bringToForm(
  pair: SchemaPair & Pick<CollectionPair, 'meteredSender' | 'ordered'>,
  work: Work,
  sides: Sides,
  asked: IndexForm,
): Promise<boolean> {
  const { source, destination, refusals } = sides;
  // Once an offline copy has finished, the application may be at the destination: what differs then is its doing.
  const isHandedOver = !pair.streamed && !pair.permit && pair.finishedBefore;
  const form = isHandedOver ? 'unexpiring' : asked;
  const gate = new SchemaGate(pair, work, pair.permit ?? SOURCE_CHANGE);
  const alteration = movesData(pair.job) && !isHandedOver ? { gate, followed: new FollowedSchema(pair) } : null;
  if (alteration) await noteFollowed(pair, { source, destination }, alteration.followed);
  if (pair.streamed && form !== 'relaxed') await noteBeforeTightening(pair, sides);
  const altered = alteration && (await followOptions(pair, alteration, sides, form === 'final'));
  const built =
    destination.kind !== 'view' && (await followIndexes(pair, source, destination, { form, alteration, refusals }));
  return altered || built;
}

/** Changes the options that differ and are ours to change. `withExpiry` switches TTL on. Returns whether any was. */
async function followOptions(
  pair: Pick<CollectionPair, 'details' | 'schemaTarget'>,
  { gate, followed }: Alteration,
  { source, destination, refusals }: Sides,
  withExpiry: boolean,
): Promise<boolean> {
  const { details } = pair;
  const [wanted, present] = [wantedOptions(pair.schemaTarget, source), optionsOf(destination)];
  const changed: string[] = [];
  for (const name of differingOptions(wanted, destination)) {
    if (!isModifiable(name) || details.foreignOptions.includes(name) || (name === EXPIRY && !withExpiry)) continue;
    const value = present.get(name);
    if (!value || (await followed.hasOption(name, value))) changed.push(name);
  }
  let altered = false;
  // One command for each feature, so that a refusal of one leaves the others to be changed.
  for (const feature of featuresOf(new Set([...wanted.keys(), ...changed]))) {
    const own = changed.filter((name) => feature.options.includes(name));
    const [part, fields] = [featurePart(feature, wanted), alterationOf(own, wanted, source, destination)];
    if (!fields || !refusals.mayAskFor(part)) continue;
    const reason = await refusalOf(gate.alter(fields));
    if (reason === null) altered = true;
    else refusals.add(part, reason);
  }
  return altered;
}

/** After this long the wait becomes a transient error, which `status` shows. */
const PATIENCE_MS = 15_000;
const POLL_MS = { first: 100, longest: 3000 };

/** For a destination whose `createIndexes` only starts a build. */
async function waitForIndexBuilds(
  { provisioner, details }: Pick<CollectionPair, 'details' | 'provisioner'>,
  signal: AbortSignal,
): Promise<void> {
  const began = performance.now();
  for (let restMs = POLL_MS.first; ; restMs = Math.min(POLL_MS.longest, 2 * restMs)) {
    const percent = (await provisioner?.indexBuildProgress?.(details.destination)) ?? null;
    if (percent === null) return;
    if (performance.now() - began > PATIENCE_MS) {
      throw new TransientError(`Its indexes are still being built at the destination: ${percent}% done.`);
    }
    await sleep(restMs, undefined, { signal });
  }
}
