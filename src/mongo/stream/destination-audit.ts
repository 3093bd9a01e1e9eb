import { chunked } from '../../batching/chunks.js';
import { BsonType, type RawValue } from '../../bson/elements.js';
import { detached, identityOf, packKey, unpackKeys } from '../../bson/keys.js';
import type { Work } from '../../engine/work.js';
import { isStreamed } from '../../job/job.js';
import { ChangeLog, type SegmentLabel } from '../../store/change-log.js';
import { digestOf } from '../../store/digest.js';
import { latest, type Position } from '../connection/position.js';
import type { Server } from '../connection/server.js';
import { NO_CHANGE_STREAM, readHistory, type Unreadable, type Write } from '../history/change-history.js';
import { readShardList, shardsMayHaveChanged } from '../history/shard-list.js';
import { collectionPair, type CollectionPair } from '../job/collection-pair.js';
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

/** What the applier has written under one key since the history was last read. */
interface OwnWrites {
  /** At or after the last of them. */
  position: Position;
  /** How many have not been met in the history yet, and where the last one was met. */
  unmet: number;
  metAt: Position;
}

/** By collection id and key. */
type OwnKeys = Map<string, Map<string, OwnWrites>>;

export interface AuditListener {
  /** Looks at keys that the applier did not write last. `isForeign` is false where it cannot be sure of that. */
  lookAt(pair: CollectionPair, keys: RawValue[], isForeign: (rawKey: string) => boolean): Promise<void>;
  /** Someone else wrote under these keys just before the applier did. */
  overwritten(pair: CollectionPair, keys: RawValue[]): Promise<void>;
}

/**
 * Follows the destination's change stream for the verified collections of one source, to find what others write there.
 * An event does not say who wrote, so the applier tells of each write of its own.
 */
export class DestinationAudit {
  private own: OwnKeys = new Map();
  /** By server label: up to where the writes to these collections have been looked at. It runs ahead of the checkpoint. */
  private readonly reached = new Map<string, { position: Position; records: Map<string, MongoRecord> }>();
  private readonly written = new Set<Server>();
  /** By server label: where an earlier applier, whose keys are not known, stopped writing. */
  private readonly inherited = new Map<string, Promise<Position | null>>();
  private readonly unreadable = new Map<string, Unreadable>();
  private readonly requested = new Set<string>();

  constructor(
    private readonly context: EngineContext,
    private readonly work: Work,
    private readonly source: string,
    private readonly listener: AuditListener,
  ) {}

  /** How many keys it holds until the next `run`. */
  get size(): number {
    return [...this.own.values()].reduce((sum, { size }) => sum + size, 0);
  }

  noteOwnWrites({ id, destination: { server } }: Pick<CollectionPair, 'destination' | 'id'>, keys: RawValue[]): void {
    const position = server.latestWrite;
    if (position === null || keys.length === 0) return;
    const own = this.own.get(id) ?? new Map<string, OwnWrites>();
    this.own.set(id, own);
    for (const key of keys) {
      const identity = identityOf(key);
      own.set(identity, { position, unmet: 1 + (own.get(identity)?.unmet ?? 0), metAt: '' });
    }
    this.written.add(server);
  }

  /** Must come before the keys of these segments are written: a successor cannot tell who wrote under those. */
  async beginSegments(record: MongoRecord, labels: SegmentLabel[]): Promise<void> {
    const last = labels.at(-1);
    if (last && this.follows(record)) await this.context.jobStore.write('marks', `applying.${record.id}`, last.id);
  }

  /** Whether others' writes to this collection show in a history. */
  follows(record: MongoRecord): boolean {
    return verifiedAt(record) !== null && !this.whyUnreadable(this.serverOf(record));
  }

  /**
   * Whether nobody else has written since the last look, so that these collections can be written without a `run`.
   * It reads no record and writes no checkpoint, since it comes before every round.
   */
  async isUndisturbed(records: MongoRecord[]): Promise<boolean> {
    const followed = records.filter((record) => this.follows(record));
    const isKnown = (record: MongoRecord): boolean => {
      const known = this.reached.get(record.details.destinationServer)?.records.get(record.id);
      return known !== undefined && verifiedAt(known) === verifiedAt(record);
    };
    if (!followed.every(isKnown)) return false;
    for (const server of new Set(followed.map((record) => this.serverOf(record)))) {
      const [reached, now] = [this.reached.get(server.label), await server.now()];
      if (!reached || !now) return false;
      const watched = [...reached.records.values()];
      let isDisturbed = false;
      const unreadable = await this.read(server, watched, now.position, null, this.own, () => {
        isDisturbed = true;
      });
      if (unreadable || isDisturbed) return false;
      reached.position = now.position;
      for (const { id } of watched) this.own.delete(id);
    }
    return true;
  }

  /** For a batch that has had to wait since the last look, as in a pause. Other keys may be written meanwhile. */
  async lookAgain(pair: CollectionPair, keys: RawValue[]): Promise<void> {
    const now = this.follows(pair.record) ? await pair.destination.server.now() : null;
    if (!now || !this.reached.get(pair.details.destinationServer)?.records.has(pair.id)) return;
    const wanted = new Set(keys.map(identityOf));
    const own: OwnKeys = new Map([
      [pair.id, new Map([...(this.own.get(pair.id) ?? [])].filter(([it]) => wanted.has(it)))],
    ]);
    const foreign: RawValue[] = [];
    await this.read(pair.destination.server, [pair.record], now.position, null, own, (_, writes) => {
      foreign.push(...writes.filter(({ key }) => wanted.has(identityOf(key))).map(({ key }) => detached(key)));
    });
    if (foreign.length === 0) return;
    await this.listener.lookAt(pair, foreign, () => true);
    // The next look meets these writes again, just before the applier's, and must not report them as unsaved.
    this.noteOwnWrites(pair, foreign);
  }

  /** Must come before applied segments are removed, so that a successor takes none of their writes for someone else's. */
  async saveOwnPosition(): Promise<void> {
    for (const server of [...this.written]) {
      this.written.delete(server);
      await this.inheritedAt(server.label);
      await this.context.jobStore.write('marks', this.checkpointIdOf('applied', server.label), server.latestWrite);
    }
  }

  /** Why writes to this collection's server cannot be followed, as of the last `run`; null if they can. */
  whyUnreadable(server: Server): Unreadable | null {
    return server.capabilities.clusterTime ? (this.unreadable.get(server.label) ?? null) : NO_CHANGE_STREAM;
  }

  /** Looks at everything up to now. The applier must not write meanwhile, except through its listener. */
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
    this.own = new Map();
    const present = records.filter((record) => record.state !== 'dropped' && record.details.kind !== 'view');
    // Records of format 1 do not say when they were verified.
    await this.verifyAgain(present.filter((it) => it.state === 'streaming' && !it.details.verifiedAt?.destination));
    for (const [label, now] of nows) {
      const watched = present.filter((it) => it.details.destinationServer === label && verifiedAt(it) !== null);
      if (now && watched.length > 0) await this.follow(servers.get(label), watched, now.position, own);
    }
    return records;
  }

  private async follow(server: Server, records: MongoRecord[], until: Position, own: OwnKeys): Promise<void> {
    const { context, work } = this;
    const checkpointId = this.checkpointIdOf('audited', server.label);
    const [checkpoint, inherited] = await Promise.all([
      context.jobStore.read<Checkpoint>('marks', checkpointId),
      this.inheritedAt(server.label),
    ]);
    const unreadable = await this.read(server, records, until, checkpoint?.position ?? null, own, (record, writes) =>
      this.examine(collectionPair(context, work.job, record), writes, inherited ?? ''),
    );
    if (unreadable && !unreadable.lost) {
      this.unreadable.set(server.label, unreadable);
      return;
    }
    this.unreadable.delete(server.label);
    const since = unreadable ? until : (checkpoint?.since ?? null);
    // Read after the history, which omits the writes of a shard that has been removed.
    const shards = await readShardList(server, records[0]?.details.destination.database ?? null);
    const isUnseen = (record: MongoRecord): boolean =>
      (verifiedAt(record) ?? '') < (since ?? '') ||
      shardsMayHaveChanged(record.details.verifiedAt?.destination?.shards, verifiedAt(record) ?? '', shards);
    await this.verifyAgain(records.filter(isUnseen));
    await work.confirm();
    await context.jobStore.write<Checkpoint>('marks', checkpointId, { position: until, since });
    this.reached.set(server.label, { position: until, records: new Map(records.map((it) => [it.id, it])) });
  }

  /** Gives `take` the writes up to `until` that have not been looked at, and that no later one of the applier's covers. */
  private read(
    server: Server,
    records: MongoRecord[],
    until: Position,
    checkpoint: Position | null,
    own: OwnKeys,
    take: (record: MongoRecord, writes: Write[]) => Promise<void> | void,
  ): Promise<Unreadable | null> {
    const reached = this.reached.get(server.label);
    const startOf = (record: MongoRecord): Position =>
      latest(checkpoint, verifiedAt(record), reached?.records.has(record.id) ? reached.position : null) ?? until;
    const sortOut = async (writes: Write[]): Promise<void> => {
      const namespaces = new Set(writes.map(({ namespace }) => namespace));
      for (const record of records.filter(({ destination }) => namespaces.has(destination))) {
        const start = startOf(record);
        const { unknown, overwritten } = withoutOwn(
          writes.filter(({ namespace, position }) => namespace === record.destination && position > start),
          own.get(record.id),
        );
        // A capped collection is also written when it is put in order, which the applier does not tell of.
        if (overwritten.length > 0 && record.details.destinationKind !== 'capped')
          await this.listener.overwritten(collectionPair(this.context, this.work.job, record), overwritten);
        if (unknown.length > 0) await take(record, unknown);
      }
    };
    const after = records.map(startOf).sort()[0] ?? until;
    const namespaces = records.map((record) => record.details.destination);
    return readHistory(server, namespaces, { after, until }, { signal: this.work.signal, take: sortOut });
  }

  private async examine(pair: CollectionPair, writes: Write[], inherited: Position): Promise<void> {
    // A document that RANDOM_ID has moved cannot be traced to its source once it is gone.
    if (mayRelocate(pair) && writes.some(({ isDelete, key }) => isDelete && key.type === BsonType.objectId)) {
      await this.verifyAgain([pair.record]);
    }
    const unfinished = await this.unfinishedKeys(pair.id);
    const isForeign = ({ key, position }: Write): boolean => position > inherited && !unfinished.has(identityOf(key));
    const foreign = new Set(writes.filter(isForeign).map(({ key }) => packKey(key)));
    for (const some of chunked(writes, KEYS_PER_LOOK)) {
      await this.listener.lookAt(
        pair,
        some.map(({ key }) => key),
        (rawKey) => foreign.has(rawKey),
      );
    }
  }

  /** The identities of the keys that an applier had begun to write when it ended. */
  private async unfinishedKeys(collectionId: string): Promise<Set<string>> {
    const log = new ChangeLog(this.context.jobStore);
    const last = (await this.context.jobStore.read<string>('marks', `applying.${collectionId}`)) ?? '';
    const begun = last ? (await log.heads()).byCollection.get(collectionId)?.filter(({ id }) => id <= last) : null;
    const segments = begun?.length ? await log.read(begun) : [];
    return new Set(segments.flatMap(({ value }) => unpackKeys(value.keys)).map(identityOf));
  }

  private serverOf({ details }: MongoRecord): Server {
    return this.context.servers.get(details.destinationServer);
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
      this.inherited.get(label) ?? this.context.jobStore.read<Position>('marks', this.checkpointIdOf('applied', label));
    this.inherited.set(label, position);
    return position;
  }

  private checkpointIdOf(kind: 'applied' | 'audited', destination: string): string {
    return `${kind}.${digestOf(`${this.source}\0${destination}`)}`;
  }
}

/** A key that was written more often than the applier wrote it, before the applier's last write, has lost someone's. */
function withoutOwn(
  writes: Write[],
  own: Map<string, OwnWrites> | undefined,
): { unknown: Write[]; overwritten: RawValue[] } {
  const [unknown, overwritten]: [Write[], RawValue[]] = [[], []];
  for (const write of writes) {
    const ours = own?.get(identityOf(write.key));
    if (!ours || write.position > ours.position) unknown.push(write);
    // One write of the applier's can be a delete and an insert, and a history can be read twice.
    else if (!write.isDelete && write.position > ours.metAt) {
      ours.metAt = write.position;
      if (--ours.unmet < 0) overwritten.push(write.key);
    }
  }
  return { unknown, overwritten };
}

function verifiedAt(record: MongoRecord): Position | null {
  return record.details.verifiedAt?.destination?.position ?? null;
}
