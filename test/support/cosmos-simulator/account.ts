import { LaggingReplica } from './lagging-replica.js';
import { Offer, type OfferStats } from './offer.js';
import type { Capability, Settings } from './options.js';
import { type Refusal, throttled } from './refusals.js';
import type { Upstream } from './wire.js';

export interface Usage {
  /** All charges, reads included. */
  spentRu: number;
  /** Charges of the items that changed data. */
  usefulWriteRu: number;
  /** Items, not commands. */
  writesAttempted: number;
  /** Items that got 16500 or were held back by server-side retry. */
  writesThrottled: number;
  readsThrottled: number;
}

export function noUsage(): Usage {
  return { spentRu: 0, usefulWriteRu: 0, writesAttempted: 0, writesThrottled: 0, readsThrottled: 0 };
}

export interface Collection {
  db: string;
  name: string;
  namespace: string;
  shardKey: string | null;
  /** The database's when `shared`. Never charged on vCore. */
  offer: Offer;
  shared: boolean;
  analyticalStorageTtl?: number;
  /** As mongod lists them, `_id` included. */
  indexes: Buffer[];
  /** When its last index build ends, in milliseconds since the epoch. */
  buildEndsAt?: number;
  usage: Usage;
  /** See twins.ts. */
  twins: { layers: number; ids: Set<string>; lock: Promise<unknown> };
}

export interface SimulatorStats extends Usage {
  /** Sums over all offers, dropped ones included. */
  provisionedRu: number;
  provisionedRuWhileWriting: number;
  /** By name; an extension command counts under its action. */
  commands: Record<string, number>;
  /** `customAction` and `getLastRequestStatistics`, which vCore must never get. */
  ruCommands: number;
  staleReads: number;
  /** What vCore has had to sort for `find`, outside docferry's store. */
  sortedDocuments: number;
  /** The most for one read of whole documents. */
  largestSort: number;
  /** Top-level error replies by code. */
  errors: Record<number, number>;
  /** By `db.collection`. A shared collection shows its database's throughput. */
  collections: Record<
    string,
    Usage & OfferStats & Pick<Collection, 'shardKey' | 'shared' | 'analyticalStorageTtl' | 'buildEndsAt'>
  >;
  /** Those with shared throughput. */
  databases: Record<string, OfferStats>;
}

export interface RequestStatistics {
  command: string;
  charge: number;
  startedAt: number;
  durationMs: number;
  /** Spent in server-side retry. */
  delayMs: number;
}

/** One client connection. */
export interface Session {
  account: Account;
  settings: Settings;
  upstream: Upstream;
  authenticated: boolean;
  /** Free of budgets, faults, statistics and the rules on reads. */
  observer: boolean;
  request: RequestStatistics;
  lastRequest: RequestStatistics | null;
}

const METADATA_LIMITS = { throughputUpdate: 25, create: 500, read: 500 };
const METADATA_RU_PER_SECOND = 240;
const THROTTLE_TEXTS = ['detailed', 'batch', 'legacy'] as const;

/** What the service knows and mongod does not. It lives in memory, so drop collections through the simulator. */
export class Account {
  /** With the shared offer, if any. */
  readonly databases = new Map<string, Offer | null>();
  readonly collections = new Map<string, Collection>();
  /** Open change streams by cursor id, with the physical partition that each is limited to. */
  readonly streams = new Map<string, { collection: Collection; partition: number | null }>();
  /** The collection of each session's open transaction. */
  readonly transactions = new Map<string, string>();
  readonly counts: Pick<SimulatorStats, 'commands' | 'ruCommands' | 'sortedDocuments' | 'largestSort' | 'errors'> = {
    commands: {},
    ruCommands: 0,
    sortedDocuments: 0,
    largestSort: 0,
    errors: {},
  };
  readonly replica: LaggingReplica;
  lastRequest: RequestStatistics | null = null;
  throttledBatches = 0;
  private scale: number;
  private throttles = 0;
  private readonly offers: Offer[] = [];
  private readonly usages: Usage[] = [];
  private readonly metadataOffer = new Offer(METADATA_RU_PER_SECOND, false, 1, 1);
  private readonly metadataTimes: Record<string, number[]> = {};

  constructor(readonly settings: Settings) {
    this.scale = settings.budgetScale;
    this.replica = new LaggingReplica(settings.replicaLagMs);
  }

  can(capability: Capability): boolean {
    return this.settings.capabilities.includes(capability);
  }

  get maxDocumentBytes(): number {
    return (this.settings.mode === 'VCORE' || this.can('EnableMongo16MBDocumentSupport') ? 16 : 2) * 1024 * 1024;
  }

  get maxMessageBytes(): number {
    return this.settings.smallMessages && this.maxDocumentBytes < 4_194_304 ? 4_194_304 : 48_000_000;
  }

  get maxBatchItems(): number {
    return this.settings.mode === 'VCORE' ? 25_000 : 1000;
  }

  newOffer(throughput: number, autoscale: boolean, partitions: number): Offer {
    const offer = new Offer(throughput, autoscale, partitions, this.scale);
    this.offers.push(offer);
    return offer;
  }

  add(db: string, name: string, shardKey: string | null, ownOffer: Offer | null): Collection {
    const sharedOffer = this.databases.get(db) ?? null;
    this.databases.set(db, sharedOffer);
    const collection: Collection = {
      db,
      name,
      namespace: `${db}.${name}`,
      shardKey,
      offer: ownOffer ?? sharedOffer ?? this.newOffer(this.settings.defaultThroughput, false, 1),
      shared: !ownOffer && sharedOffer !== null,
      indexes: [],
      usage: noUsage(),
      twins: { layers: 0, ids: new Set(), lock: Promise.resolve() },
    };
    this.usages.push(collection.usage);
    this.collections.set(collection.namespace, collection);
    return collection;
  }

  collectionsIn(db: string): Collection[] {
    return [...this.collections.values()].filter((collection) => collection.db === db);
  }

  get totalThroughput(): number {
    const offers = new Set([...this.databases.values(), ...[...this.collections.values()].map(({ offer }) => offer)]);
    return [...offers].reduce((sum, offer) => sum + (offer?.throughput ?? 0), 0);
  }

  setScale(scale: number): void {
    this.scale = scale;
    for (const offer of this.offers) offer.setScale(scale);
  }

  /** The function gives one reply's errors, which share a text. */
  nextThrottle(): (waitMs: number) => Refusal {
    const { throttleText } = this.settings;
    const text = throttleText === 'rotating' ? THROTTLE_TEXTS[this.throttles++ % 3] : throttleText;
    return (waitMs) => throttled(text, waitMs);
  }

  admitMetadata(session: Session, kind: keyof typeof METADATA_LIMITS): void {
    if (session.observer || this.settings.mode === 'VCORE') return;
    const now = performance.now();
    const times = (this.metadataTimes[kind] ??= []);
    while (times[0] <= now - this.settings.metadataWindowMs) times.shift();
    const charge = kind === 'read' ? 1 : 5;
    this.metadataOffer.refill();
    const waitMs =
      times.length >= METADATA_LIMITS[kind]
        ? times[0] + this.settings.metadataWindowMs - now
        : this.metadataOffer.waitMs(0, charge);
    if (waitMs > 0) throw this.nextThrottle()(waitMs);
    this.metadataOffer.spend(0, charge);
    times.push(now);
  }

  stats(): SimulatorStats {
    const usage = noUsage();
    for (const counter of Object.keys(usage) as (keyof Usage)[]) {
      usage[counter] = this.usages.reduce((sum, each) => sum + each[counter], 0);
    }
    const offers = this.offers.map((offer) => offer.stats());
    return {
      ...usage,
      ...structuredClone(this.counts),
      staleReads: this.replica.staleReads,
      provisionedRu: offers.reduce((sum, offer) => sum + offer.provisionedRu, 0),
      provisionedRuWhileWriting: offers.reduce((sum, offer) => sum + offer.provisionedRuWhileWriting, 0),
      collections: Object.fromEntries(
        [...this.collections].map(
          ([namespace, { usage, offer, shardKey, shared, analyticalStorageTtl, buildEndsAt }]) => [
            namespace,
            { ...usage, ...offer.stats(), shardKey, shared, analyticalStorageTtl, buildEndsAt },
          ],
        ),
      ),
      databases: Object.fromEntries([...this.databases].flatMap(([db, offer]) => (offer ? [[db, offer.stats()]] : []))),
    };
  }
}
