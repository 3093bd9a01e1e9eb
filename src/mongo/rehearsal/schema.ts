import { fieldOf } from '../../bson/elements.js';
import type { Loss } from '../../engine/losses.js';
import type { Work } from '../../engine/work.js';
import type { Provisioning } from '../../spec/mongo-spec.js';
import { type CollectionInfo, indexName, readInfo, readSchema, type Schema } from '../catalog/collections.js';
import { EXPIRY, isOn } from '../catalog/settings.js';
import { patiently } from '../connection/retry.js';
import { indexesGoFirst } from '../copy/prepare.js';
import type { CollectionPair } from '../job/collection-pair.js';
import type { Details } from '../mapping/details.js';
import { schemaDifferences } from '../schema/differences.js';
import { followIndexes, type IndexForm } from '../schema/indexes.js';
import { lossesOf } from '../schema/losses.js';
import { creationOptions, wantedOptions } from '../schema/options.js';
import { createRequestOf, shardKeyIndexOf } from '../schema/provisioning.js';
import { featurePart, indexPart, optionPart, Refusals } from '../schema/refusals.js';
import { createCollection, refusalOf } from '../schema/requests.js';
import type { ScratchGate } from '../write/scratch-gate.js';

/** An account rations the creation of collections by periods of five minutes. */
const CREATION_PATIENCE_MS = 6 * 60_000;

/** Asks the destination for one collection's schema, in the order in which `run` does. */
export class SchemaTrial {
  private readonly source: Schema;
  private readonly refusals: Refusals;

  constructor({ details, schemaTarget }: CollectionPair, source: Schema) {
    // `run` does not ask for an index that is at the real destination already.
    const indexes = source.indexes.filter((index) => !details.foreignIndexes.includes(indexName(index)));
    this.source = { ...source, indexes };
    this.refusals = new Refusals(schemaTarget);
  }

  /** Returns what the pair must learn. Its `destinationKind` is null if a view or time series was refused. */
  async create(pair: CollectionPair, provisioning: Provisioning, { signal }: Work): Promise<Partial<Details>> {
    const { details, provisioner } = pair;
    const shape = { kind: this.source.kind, mirroredKey: details.layout?.shardPattern };
    const layout = await provisioner?.layoutOf(details.destination, provisioning, false, shape);
    const createCollection = (): Promise<CollectionInfo | null> => this.createPlainly(pair);
    if (!provisioner || !layout) return { destinationKind: (await createCollection())?.kind ?? null };
    const request = {
      ...createRequestOf(pair, this.source, { layout, provisioning, createCollection, signal }),
      // Moving chunks takes time, and shows nothing about the schema.
      splitPoints: () => Promise.resolve([]),
    };
    const learnt = await patiently(() => provisioner.create(request), { patienceMs: CREATION_PATIENCE_MS, signal });
    return { layout: request.layout, ...learnt };
  }

  /** Where `run` builds indexes first, a document that breaks one is rejected, and the index is not. */
  async beforeDocuments(pair: CollectionPair): Promise<void> {
    if (!indexesGoFirst(pair)) return;
    // While streaming, uniqueness waits for the cut-over.
    const indexes = this.source.indexes.filter((index) => !(pair.streamed && isUnique(index)));
    await this.buildIndexes(pair, { ...this.source, indexes }, 'unexpiring');
  }

  /** This switches TTL on, so the documents must have been read back. */
  async afterDocuments(pair: CollectionPair, gate: ScratchGate): Promise<void> {
    await this.buildIndexes(pair, this.source, 'final');
    await this.expireByShardKey(pair, gate);
    const wanted = wantedOptions(pair.schemaTarget, this.source);
    const [expiry, part] = [wanted.get(EXPIRY), optionPart(EXPIRY, wanted)];
    if (!expiry || this.refusals.lossOf(part)) return;
    const reason = await refusalOf(gate.alter(pair.details.destination.collection, { [EXPIRY]: expiry }));
    if (reason !== null) this.refusals.add(part, reason);
  }

  /** Reads the schema back. Losses that `plan` has foreseen are left out. */
  async outcome(pair: CollectionPair): Promise<{ losses: Loss[]; differences: string[] }> {
    const destination = await readSchema(pair.destination.server, pair.details.destination);
    const foreseen = lossesOf(pair.schemaTarget, this.source).map(({ name }) => name);
    const { losses, problems } = schemaDifferences(pair, this.source, destination, 'final', this.refusals);
    // A time series that was refused is absent, which the comparison does not put down to its refusal.
    const series = optionPart('timeseries', wantedOptions(pair.schemaTarget, this.source));
    const lostSeries = destination ? null : this.refusals.lossOf(series);
    if (lostSeries) return { losses: [lostSeries], differences: [] };
    return {
      losses: losses.filter(({ name }) => !foreseen.includes(name)),
      differences: problems.filter((text) => !losses.some(({ what }) => text.startsWith(what))),
    };
  }

  /** The shard key's index has been there from the start, without its TTL. */
  private async expireByShardKey(pair: CollectionPair, gate: ScratchGate): Promise<void> {
    const { layout, destination } = pair.details;
    const index = layout?.shardPattern && shardKeyIndexOf(pair, this.source, layout.shardPattern);
    const expiry = index && fieldOf(index, EXPIRY);
    if (!index || !expiry) return;
    const reason = await refusalOf(
      gate.alter(destination.collection, { index: { name: indexName(index), [EXPIRY]: expiry } }),
    );
    if (reason !== null) this.refusals.add(indexPart(index), reason);
  }

  private async createPlainly({ details, destination, schemaTarget }: CollectionPair): Promise<CollectionInfo | null> {
    const options = creationOptions(schemaTarget, this.source);
    const { refused } = await createCollection(destination.server, details.destination, options);
    const wanted = wantedOptions(schemaTarget, this.source);
    for (const { part, reason } of refused) this.refusals.add(featurePart(part, wanted), reason);
    return readInfo(destination.server, details.destination);
  }

  private async buildIndexes(pair: CollectionPair, source: Schema, form: IndexForm): Promise<void> {
    if (source.indexes.length === 0) return;
    const destination = await readSchema(pair.destination.server, pair.details.destination);
    // Unlike a streamed pair, this one leaves a TTL index out until its final form, and so needs to alter none.
    const offline = { ...pair, streamed: false };
    if (destination)
      await followIndexes(offline, source, destination, { form, alteration: null, refusals: this.refusals });
  }
}

function isUnique(index: Buffer): boolean {
  return isOn(fieldOf(index, 'unique'));
}
