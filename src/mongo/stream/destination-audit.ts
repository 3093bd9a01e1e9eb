import { chunked } from '../../batching/chunks.js';
import type { RawValue } from '../../bson/elements.js';
import { BsonType } from '../../bson/elements.js';
import { identityOf, packKey } from '../../bson/keys.js';
import type { Work } from '../../engine/work.js';
import { isStreamed } from '../../job/job.js';
import { ChangeLog } from '../../store/change-log.js';
import { digestOf } from '../../store/digest.js';
import type { Position } from '../connection/position.js';
import { latest } from '../connection/position.js';
import type { Server } from '../connection/server.js';
import type { Unreadable, Write } from '../history/change-history.js';
import { NO_CHANGE_STREAM, readHistory } from '../history/change-history.js';
import { readShardList, shardsMayHaveChanged } from '../history/shard-list.js';
import type { CollectionPair } from '../job/collection-pair.js';
import { collectionPair } from '../job/collection-pair.js';
import type { EngineContext } from '../job/context.js';
import { mayRelocate } from '../job/mapped-document.js';
import { segmentsOf } from '../job/segments.js';
import type { MongoRecord } from '../mapping/details.js';

const KEYS_PER_LOOK = 2000;

interface Checkpoint {
  /** Every write up to here has been looked at. */
  position: Position;
  /** The history before this was lost. */
  since: Position | null;
}

/** Looks at keys that the applier did not write last. `isForeign` is false where it cannot be sure of that. */
export type RecheckKeys = (
  pair: CollectionPair,
  keys: RawValue[],
  isForeign: (rawKey: string) => boolean,
) => Promise<void>;

/**
 * Follows the destination's change stream for the verified collections of one source, to find what others write there.
 * An event does not say who wrote, so the applier tells of each write of its own.
 */
export class DestinationAudit {
  /** By collection id and key: a position at or after the applier's last write there. */
  private own = new Map<string, Map<string, Position>>();
  private ownKeys = 0;
  private readonly written = new Set<Server>();
  /** By server label: where an earlier applier, whose keys are not known, stopped writing. */
  private readonly inherited = new Map<string, Promise<Position | null>>();
  private readonly unreadable = new Map<string, Unreadable>();
  private readonly requested = new Set<string>();

  constructor(
    private readonly context: EngineContext,
    private readonly work: Work,
    private readonly source: string,
    private readonly lookAt: RecheckKeys,
  ) {}

  /** How many keys it holds until the next `run`. */
  get size(): number {
    return this.ownKeys;
  }

  noteOwnWrites({ id, destination: { server } }: Pick<CollectionPair, 'destination' | 'id'>, keys: RawValue[]): void {
    const position = server.latestWrite;
    if (position === null || keys.length === 0) return;
    const own = this.own.get(id) ?? new Map<string, Position>();
    this.own.set(id, own);
    for (const key of keys) own.set(identityOf(key), position);
    this.ownKeys += keys.length;
    this.written.add(server);
  }

  /** Must come before applied segments are removed, so that a successor takes none of their writes for someone else's. */
  async saveOwnPosition(): Promise<void> {
    for (const server of [...this.written]) {
      this.written.delete(server);
      await this.inheritedAt(server.label);
      await this.context.jobStore.write('marks', this.markOf('applied', server.label), server.latestWrite);
    }
  }

  /** Why writes to this collection's server cannot be followed, as of the last `run`; null if they can. */
  whyUnreadable(server: Server): Unreadable | null {
    return server.capabilities.clusterTime ? (this.unreadable.get(server.label) ?? null) : NO_CHANGE_STREAM;
  }

  /** Looks at everything up to now. The applier must not write meanwhile, except through `lookAt`. */
  async run(): Promise<MongoRecord[]> {
    const { spec, servers, jobStore } = this.context;
    const labels = new Set(
      spec.tasks.filter(({ source }) => source.server === this.source).map((it) => it.destination.server),
    );
    // The positions come before the records: a collection that is not verified by then is compared later still.
    const nows = await Promise.all([...labels].map(async (label) => [label, await servers.get(label).now()] as const));
    const records = (await jobStore.collections()).filter(
      (record) => record.details.sourceServer === this.source && isStreamed(this.work.job, record),
    );
    const { own } = this;
    [this.own, this.ownKeys] = [new Map<string, Map<string, Position>>(), 0];
    const present = records.filter((record) => record.state !== 'dropped' && record.details.kind !== 'view');
    // Records of format 1 do not say when they were verified.
    await this.verifyAgain(present.filter((it) => it.state === 'streaming' && !it.details.verifiedAt?.destination));
    for (const [label, now] of nows) {
      const watched = present.filter((it) => it.details.destinationServer === label && verifiedAt(it) !== null);
      if (now && watched.length > 0) await this.follow(servers.get(label), watched, now.position, own);
    }
    return records;
  }

  private async follow(
    server: Server,
    records: MongoRecord[],
    until: Position,
    own: Map<string, Map<string, Position>>,
  ): Promise<void> {
    const { context, work } = this;
    const mark = this.markOf('audited', server.label);
    const [checkpoint, inherited] = await Promise.all([
      context.jobStore.read<Checkpoint>('marks', mark),
      this.inheritedAt(server.label),
    ]);
    const first = records.map((record) => verifiedAt(record) ?? until).sort()[0] ?? until;
    const after = latest(checkpoint?.position ?? null, first) ?? first;
    const take = async (writes: Write[]): Promise<void> => {
      const namespaces = new Set(writes.map(({ namespace }) => namespace));
      for (const record of records.filter(({ destination }) => namespaces.has(destination))) {
        const ours = own.get(record.id);
        const unknown = writes.filter(
          ({ namespace, key, position }) =>
            namespace === record.destination &&
            position > (verifiedAt(record) ?? '') &&
            position > (ours?.get(identityOf(key)) ?? ''),
        );
        if (unknown.length > 0) await this.examine(collectionPair(context, work.job, record), unknown, inherited ?? '');
      }
    };
    const namespaces = records.map((record) => record.details.destination);
    const unreadable = await readHistory(server, namespaces, { after, until }, { signal: work.signal, take });
    if (unreadable && !unreadable.lost) {
      this.unreadable.set(server.label, unreadable);
      return;
    }
    this.unreadable.delete(server.label);
    const since = unreadable ? until : (checkpoint?.since ?? null);
    // Read after the history, which omits the writes of a shard that has been removed.
    const shards = await readShardList(server, namespaces[0]?.database ?? null);
    const isUnseen = (record: MongoRecord): boolean =>
      (verifiedAt(record) ?? '') < (since ?? '') ||
      shardsMayHaveChanged(record.details.verifiedAt?.destination?.shards, verifiedAt(record) ?? '', shards);
    await this.verifyAgain(records.filter(isUnseen));
    await work.confirm();
    await context.jobStore.write<Checkpoint>('marks', mark, { position: until, since });
  }

  private async examine(pair: CollectionPair, writes: Write[], inherited: Position): Promise<void> {
    // A document that RANDOM_ID has moved cannot be traced to its source once it is gone.
    if (mayRelocate(pair) && writes.some(({ isDelete, key }) => isDelete && key.type === BsonType.objectId)) {
      await this.verifyAgain([pair.record]);
    }
    const foreign = new Set(writes.filter(({ position }) => position > inherited).map(({ key }) => packKey(key)));
    for (const some of chunked(writes, KEYS_PER_LOOK)) {
      await this.lookAt(
        pair,
        some.map(({ key }) => key),
        (rawKey) => foreign.has(rawKey),
      );
    }
  }

  private async verifyAgain(records: MongoRecord[]): Promise<void> {
    const due = records.filter(({ id, step, state }) => state === 'streaming' && !this.requested.has(`${id}.${step}`));
    await new ChangeLog(this.context.jobStore).append(
      due.flatMap((record) => segmentsOf(record.details, 'verify', [])),
    );
    for (const { id, step } of due) this.requested.add(`${id}.${step}`);
  }

  private inheritedAt(label: string): Promise<Position | null> {
    const position =
      this.inherited.get(label) ?? this.context.jobStore.read<Position>('marks', this.markOf('applied', label));
    this.inherited.set(label, position);
    return position;
  }

  private markOf(kind: 'applied' | 'audited', destination: string): string {
    return `${kind}.${digestOf(`${this.source}\0${destination}`)}`;
  }
}

function verifiedAt(record: MongoRecord): Position | null {
  return record.details.verifiedAt?.destination?.position ?? null;
}
