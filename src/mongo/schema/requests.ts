/** Asks a destination for a schema, and narrows a refusal down to the parts that cause it. The rest is made. */
import { type EncodableFields, rawDocument } from '../../bson/build.js';
import type { RawValue } from '../../bson/elements.js';
import type { Settings } from '../catalog/settings.js';
import type { Command } from '../connection/driver.js';
import { Code, codeOf, schemaRefusalReason, unless } from '../connection/errors.js';
import type { Namespace } from '../connection/namespace.js';
import type { Server } from '../connection/server.js';
import { type Feature, featuresOf, withoutFeatures } from '../platform/features.js';

/** Every combination of that many features may be tried. */
const MOST_FEATURES = 6;

export interface Refused<Part> {
  part: Part;
  reason: string;
}

/** Null if the request is granted. Any other fault than a refusal is thrown. */
export async function refusalOf(request: Promise<unknown>): Promise<string | null> {
  try {
    await request;
    return null;
  } catch (error) {
    const reason = schemaRefusalReason(error);
    if (reason === null) throw error;
    return reason;
  }
}

/**
 * Creates the collection with as many of its options as the server takes. A view or time series that is refused is not
 * created. `beforeLeavingOut` comes before each lesser attempt, since afterwards nothing shows why an option is absent.
 */
export async function createCollection(
  server: Server,
  { database, collection }: Namespace,
  options: Settings,
  beforeLeavingOut?: (refused: Refused<Feature>[]) => Promise<unknown>,
): Promise<{ created: boolean; refused: Refused<Feature>[] }> {
  const features = featuresOf(options.keys());
  const errors = new Map<string, unknown>();
  const keyOf = (leftOut: Feature[]): string => leftOut.map(({ name }) => name).join();
  const refusedIn = (leftOut: Feature[], part: Feature): Refused<Feature> => ({
    part,
    reason: schemaRefusalReason(errors.get(keyOf(leftOut))) ?? '',
  });
  const optional = features.filter(({ leftOut }) => !leftOut).slice(0, MOST_FEATURES);
  for (const leftOut of subsetsOf(optional)) {
    // The attempt that differed from this one only by having the feature came earlier, and failed.
    const refused = leftOut.map((part) =>
      refusedIn(
        leftOut.filter((it) => it !== part),
        part,
      ),
    );
    if (refused.length > 0) await beforeLeavingOut?.(refused);
    try {
      await server.change(database, { create: collection, ...Object.fromEntries(withoutFeatures(options, leftOut)) });
      return { created: true, refused };
    } catch (error) {
      if (codeOf(error) === Code.namespaceExists) return { created: false, refused };
      if (schemaRefusalReason(error) === null) throw error;
      errors.set(keyOf(leftOut), error);
    }
  }
  const essential = features.find(({ leftOut }) => leftOut);
  if (!essential) throw errors.get(keyOf(optional));
  return { created: false, refused: [refusedIn(optional, essential)] };
}

/** Smallest first. */
function subsetsOf<Item>(items: Item[]): Item[][] {
  return items
    .reduce<Item[][]>((subsets, item) => [...subsets, ...subsets.map((subset) => [...subset, item])], [[]])
    .sort((a, b) => a.length - b.length);
}

/** In one command if possible, so that the server reads the collection once. */
export async function createIndexes(
  server: Server,
  { database, collection }: Namespace,
  indexes: Buffer[],
  fields: EncodableFields = {},
): Promise<Refused<Buffer>[]> {
  const spelt = (index: Buffer): RawValue => rawDocument(server.indexSpelling?.write(index) ?? index);
  const create = (some: Buffer[]): Promise<string | null> =>
    refusalOf(createOnMajority(server, database, { createIndexes: collection, indexes: some.map(spelt), ...fields }));
  if (indexes.length > 1 && (await create(indexes)) === null) return [];
  const refused: Refused<Buffer>[] = [];
  for (const part of indexes) {
    const reason = await create([part]);
    if (reason !== null) refused.push({ part, reason });
  }
  return refused;
}

/** By default a build waits for every voting member, and so for ever while one is down. */
export async function createOnMajority(server: Server, database: string, command: Command): Promise<unknown> {
  const quick = server.capabilities.commitQuorum && server.change(database, { ...command, commitQuorum: 'majority' });
  return (quick && (await unless([Code.unsatisfiableCommitQuorum], quick))) || server.change(database, command);
}
