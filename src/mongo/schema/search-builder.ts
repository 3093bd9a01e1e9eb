import { setTimeout as sleep } from 'node:timers/promises';
import type { Work } from '../../engine/work.js';
import { SOURCE_CHANGE } from '../../job/permit.js';
import { TransientError } from '../../messages/errors.js';
import { definitionDigest } from '../catalog/search-definition.js';
import type { SearchIndex, SearchListing } from '../catalog/search-indexes.js';
import { listSearchIndexes, takenSearchNames } from '../catalog/search-indexes.js';
import { Code, codeOf } from '../connection/errors.js';
import type { CollectionPair } from '../job/collection-pair.js';
import type { SchemaPair } from '../job/pair-roles.js';
import { SchemaGate } from '../write/schema-gate.js';
import type { FollowedSchema } from './followed.js';
import { refusalOf } from './requests.js';
import { SearchEquality } from './search-comparison.js';

/** After this long a wait for the search process becomes a transient error, which `status` shows. */
export const SEARCH_WAIT = { patienceMs: 5000, pollMs: 500 };

export type SearchPair = SchemaPair & Pick<CollectionPair, 'meteredSender' | 'ordered' | 'migrationStore'>;

/** Creates, changes and drops the search indexes of one destination. */
export class SearchBuilder {
  /** The server's reasons, by the index's name. */
  readonly refusals = new Map<string, string>();
  private readonly gate: SchemaGate;
  private readonly equality: SearchEquality;

  constructor(
    private readonly pair: SearchPair,
    private readonly work: Work,
    private readonly followed: FollowedSchema,
  ) {
    this.gate = new SchemaGate(pair, work, SOURCE_CHANGE);
    this.equality = new SearchEquality(pair.migrationStore);
  }

  list(): Promise<SearchListing> {
    const { destination, details } = this.pair;
    return listSearchIndexes(destination.server, details.destination, details.destinationKind);
  }

  /** Creates what is missing. While streaming, it also changes and drops those of ours, as the source has. */
  async bringInLine(source: SearchIndex[]): Promise<void> {
    const present = await this.list();
    if (!Array.isArray(present)) return;
    for (const actual of this.pair.streamed ? present : []) {
      const isGone = !source.some(({ name }) => name === actual.name);
      if (isGone && (await this.followed.hasSearchIndex(actual))) await this.gate.changeSearchIndex(actual.name, null);
    }
    for (const wanted of source.filter(({ owner }) => owner !== 'shared')) {
      const actual = present.find(({ name }) => name === wanted.name);
      if (!actual) await this.create(wanted);
      else if (await this.equality.holds(wanted, actual)) continue;
      else if (!(await this.followed.hasSearchIndex(actual))) await this.recognise(wanted, actual);
      else if (this.pair.streamed) await this.change(wanted, actual);
    }
  }

  private async create(wanted: SearchIndex): Promise<void> {
    await this.awaitDrop(wanted.name, false);
    await this.followed.addSearchIndex(wanted);
    const reason = await refusalOf(this.gate.createSearchIndex(wanted)).catch((error: unknown) => {
      if (codeOf(error) !== Code.namespaceNotFound || this.pair.details.destinationKind !== 'view') throw error;
      return "the view's collection does not exist";
    });
    if (reason === null) await this.learnListing(wanted);
    else this.refusals.set(wanted.name, reason);
  }

  /** Some servers update no vector index, and none changes a type. */
  private async change(wanted: SearchIndex, actual: SearchIndex): Promise<void> {
    const { name, type, definition } = wanted;
    await this.followed.addSearchIndex(wanted);
    if (type === actual.type && (await refusalOf(this.gate.changeSearchIndex(name, definition))) === null)
      return this.learnListing(wanted, actual);
    const reason = await refusalOf(this.gate.changeSearchIndex(name, null));
    if (reason !== null) return void this.refusals.set(name, reason);
    await this.awaitDrop(name, true);
    await this.create(wanted);
  }

  /**
   * It may differ only by defaults, with no record to say so: after a crash, or in a later job. The server can tell,
   * since under a name that is taken it grants `create` only for the same definition.
   */
  private async recognise(wanted: SearchIndex, actual: SearchIndex): Promise<void> {
    if ((await refusalOf(this.gate.createSearchIndex(wanted))) !== null) return;
    const listing = await this.list();
    // Had it been dropped or changed meanwhile, the answer would be about another definition.
    if (!Array.isArray(listing) || !listing.some((it) => definitionDigest(it) === definitionDigest(actual))) return;
    if (await this.followed.hasSearchIndex(wanted)) await this.followed.addSearchIndex(actual);
    await this.equality.learn(wanted, actual);
  }

  /** A listing lags behind a request, and the definition that was `replaced` must never pass for the new one. */
  private async learnListing(sent: SearchIndex, replaced?: SearchIndex): Promise<void> {
    const old = replaced && definitionDigest(replaced);
    const listed = await this.poll(async () => {
      const listing = await this.list();
      return Array.isArray(listing) && listing.find((it) => it.name === sent.name && definitionDigest(it) !== old);
    });
    if (!listed) return;
    await this.followed.addSearchIndex(listed);
    await this.equality.learn(sent, listed);
  }

  /** `isDropped`: we have just dropped it, which a listing without a status would not show. */
  private async awaitDrop(name: string, isDropped: boolean): Promise<void> {
    const { destination, details, names } = this.pair;
    const isFree = await this.poll(async () => {
      const taken = await takenSearchNames(destination.server, details.destination, details.destinationKind);
      return !taken.some((it) => it.name === name && (isDropped || it.isLeaving));
    });
    if (!isFree)
      throw new TransientError(
        `The search index ${name} of ${names.destination} is still being dropped at the destination.`,
      );
  }

  private async poll<Found>(look: () => Promise<Found>): Promise<Found> {
    for (const began = performance.now(); ; await sleep(SEARCH_WAIT.pollMs, undefined, { signal: this.work.signal })) {
      const found = await look();
      if (found || performance.now() - began > SEARCH_WAIT.patienceMs) return found;
    }
  }
}
