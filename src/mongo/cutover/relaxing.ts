/** Takes back the unique indexes and the TTL of a cut-over that was not accepted. */
import { setTimeout as sleep } from 'node:timers/promises';
import { mapConcurrently } from '../../batching/concurrency.js';
import { encode } from '../../bson/build.js';
import { fieldOf } from '../../bson/elements.js';
import { identityOf } from '../../bson/keys.js';
import type { Work } from '../../engine/work.js';
import { SOURCE_CHANGE } from '../../job/permit.js';
import { JobClosedError, TransientError } from '../../messages/errors.js';
import { indexName, pinTo, readSchema, type Schema } from '../catalog/collections.js';
import { definitionOf, differingIndexSettings } from '../catalog/index-definition.js';
import { optionsOf } from '../catalog/options.js';
import { documentOfSettings, EXPIRY, settingsOf } from '../catalog/settings.js';
import { walkKeys } from '../compare/comparison.js';
import { unexpiredFilters } from '../compare/expiry.js';
import { allOf } from '../connection/cursor.js';
import { classifyError, unlessRefused } from '../connection/errors.js';
import { bucketsOf } from '../connection/namespace.js';
import { collectionPair, type CollectionPair } from '../job/collection-pair.js';
import type { EngineContext } from '../job/context.js';
import { isAnotherDestination } from '../job/destination-identity.js';
import { queueRewrites } from '../job/segments.js';
import { ALL_KEYS } from '../read/key-span.js';
import { FollowedSchema } from '../schema/followed.js';
import { inForm, isDeferred } from '../schema/indexes.js';
import { createIndexes } from '../schema/requests.js';
import { forgetTightening, type SchemaBeforeCutover, tightenedCollections } from '../schema/tightening.js';
import { SchemaGate } from '../write/schema-gate.js';

const COLLECTIONS_AT_ONCE = 8;
const POLL_MS = 200;
/** After this long the wait becomes a transient fault, which `status` shows. */
const PATIENCE_MS = 15_000;
const ALTERING_COMMANDS = ['collMod', 'createIndexes', 'dropIndexes'];

/**
 * For all collections, or those of one source. Streaming goes on only afterwards, since a unique index would
 * reject documents that swap their values. Returns a sentence for each collection that the destination keeps as it is.
 */
export async function relaxAgain(context: EngineContext, work: Work, source?: string): Promise<string[]> {
  const { jobStore } = context;
  const failures = await mapConcurrently(await tightenedCollections(jobStore), COLLECTIONS_AT_ONCE, async (before) => {
    const record = await jobStore.collection(before.collectionId);
    if (record && record.details.sourceServer !== (source ?? record.details.sourceServer)) return [];
    const failure: string[] = [];
    try {
      if (record) await relaxCollection(collectionPair(context, work.job, record), work, before);
    } catch (error) {
      const { passing, message } = classifyError(error);
      if (passing || work.signal.aborted || error instanceof JobClosedError) throw error;
      const note = `The unique indexes or the TTL of a refused cut-over could not be switched off again: ${message}`;
      await jobStore.saveFacts(before.collectionId, { notes: [note] });
      failure.push(`${record?.source}: ${note}`);
    }
    work.signal.throwIfAborted();
    await forgetTightening(jobStore, before.collectionId);
    return failure;
  });
  return failures.flat();
}

async function relaxCollection(pair: CollectionPair, work: Work, before: SchemaBeforeCutover): Promise<void> {
  const { details } = pair;
  const { server } = pair.destination;
  const gate = new SchemaGate(pair, work, SOURCE_CHANGE);
  const followed = new FollowedSchema(pair);
  const earlier = new Map(before.indexes.map((it) => Buffer.from(it, 'base64')).map((it) => [indexName(it), it]));
  const changedIn = async ({ indexes }: Schema): Promise<Buffer[]> => {
    const changed: Buffer[] = [];
    for (const index of indexes) {
      const was = earlier.get(indexName(index));
      const isChanged = !was || differingIndexSettings(was, index).some((it) => isDeferred(it, 'relaxed'));
      if (isChanged && (await followed.hasIndex(index))) changed.push(index);
    }
    return changed;
  };

  // A command outlives the process that sent it, and would take effect after this has looked.
  let present: Schema | null;
  for (const began = performance.now(); ; await sleep(POLL_MS, undefined, { signal: work.signal })) {
    const isBusy = await isBeingAltered(pair);
    present = await readSchema(server, details.destination);
    if (!present || isAnotherDestination(details, present)) return;
    const { unfinished } = present;
    // Dropping an index ends its build.
    const building = (await changedIn(present)).filter((index) => unfinished.includes(indexName(index)));
    for (const index of building) await gate.dropIndex(index);
    if (!isBusy && building.length === 0) break;
    if (performance.now() - began > PATIENCE_MS)
      throw new TransientError(`The destination is still changing the indexes of ${pair.names.destination}.`);
  }

  if (!before.hadExpiry && optionsOf(present).has(EXPIRY) && !details.foreignOptions.includes(EXPIRY))
    await gate.alter({ [EXPIRY]: 'off' });
  const changed = await changedIn(present);
  const mayHaveExpired = [...changed.filter((it) => fieldOf(it, EXPIRY)), ...missingIn(present, earlier)].length > 0;
  for (const index of changed) {
    const was = earlier.get(indexName(index));
    if (was && server.capabilities.schemaEvents) await relaxInPlace(gate, was, index);
  }
  present = (await readSchema(server, details.destination)) ?? present;
  // No command removes an index's TTL, and before 6.0 none its uniqueness.
  const rebuilt = await changedIn(present);
  for (const index of rebuilt) await gate.dropIndex(index);
  const kept = { ...present, indexes: present.indexes.filter((index) => !rebuilt.includes(index)) };
  const wanted = missingIn(kept, earlier).map((it) =>
    inForm(documentOfSettings(settingsOf(it, ['ns'])), 'final', kept),
  );
  await work.confirm();
  const collectionUUID = pinTo(server, details.destinationUuid, details.destinationKind);
  // One that is refused is asked for again, and reported, by the next cut-over.
  await createIndexes(server, details.destination, wanted, { collectionUUID });
  if (before.awaitsExpiry && (mayHaveExpired || details.kind === 'clustered')) await bringBackExpired(pair, work);
}

function missingIn({ indexes }: Schema, earlier: Map<string, Buffer>): Buffer[] {
  const names = indexes.map(indexName);
  return [...earlier].flatMap(([name, index]) => (names.includes(name) ? [] : index));
}

/** Spares a rebuild where the server can. */
async function relaxInPlace(gate: SchemaGate, was: Buffer, index: Buffer): Promise<void> {
  const gained = differingIndexSettings(was, index).filter((it) => definitionOf(index).has(it));
  if (gained.includes(EXPIRY)) return;
  const name = indexName(index);
  if (gained.includes('unique')) await unlessRefused(gate.alter({ index: { name, forceNonUnique: true } }));
  if (gained.includes('prepareUnique')) await unlessRefused(gate.alter({ index: { name, prepareUnique: false } }));
}

async function isBeingAltered({ destination: { server }, details }: CollectionPair): Promise<boolean> {
  if (server.capabilities.topology === 'managed service') return false;
  const { database, collection } = details.destination;
  const names = [collection, bucketsOf(details.destination).collection];
  const match = {
    ns: { $in: [...names, '$cmd'].map((name) => `${database}.${name}`) },
    $or: ALTERING_COMMANDS.map((command) => ({ [`command.${command}`]: { $in: names } })),
  };
  const lookAt = async (localOps: boolean): Promise<boolean> => {
    const pipeline = [{ $currentOp: { localOps } }, { $match: match }, { $project: { opid: 1 } }];
    const listed = await unlessRefused(allOf(server.cursor('admin', () => ({ aggregate: 1, pipeline, cursor: {} }))));
    return Boolean(listed?.length);
  };
  return (await lookAt(true)) || (server.capabilities.topology === 'sharded cluster' && lookAt(false));
}

/** While TTL was on, the destination may have deleted documents that the source still has. */
async function bringBackExpired(pair: CollectionPair, work: Work): Promise<void> {
  const unexpired = await unexpiredFilters(pair);
  const rules = unexpired && fieldOf(unexpired.source, '$nor');
  if (!rules) return;
  const expired = pair.source.where(encode({ $or: rules }), { selective: true });
  const unsampled = { ...work, job: { ...work.job, options: { ...work.job.options, samplePercent: null } } };
  const pages = walkKeys(expired, unsampled, ALL_KEYS, async (keys) => {
    const present = await pair.destination.existing(keys);
    await queueRewrites(
      pair,
      keys.filter((key) => !present.has(identityOf(key))),
    );
    return [];
  });
  while (!(await pages.next()).done);
}
