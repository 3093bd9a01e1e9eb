import { fieldAt, fieldOf, type RawValue, textAt } from '../../bson/elements.js';
import type { ChangeLog, SegmentKind } from '../../store/change-log.js';
import { WriteTimes } from '../../store/write-times.js';
import type { Namespace } from '../connection/namespace.js';
import { type Position, positionOfTimestamp, secondsOf } from '../connection/position.js';
import { segmentsOf } from '../job/segments.js';
import type { NamespaceMapping } from '../mapping/scope.js';

/** After these the name has another UUID, or none. Any other event without a key changes only the schema. */
const REPLACING_EVENTS = ['drop', 'rename', 'reshardCollection'];

interface Changes {
  mappings: NamespaceMapping[];
  at: number;
  /** In the order of their first change. */
  keys: Map<string, RawValue>;
  onlyDeletes: boolean;
  collectionEvents: Set<SegmentKind>;
}

/** Change events boiled down to distinct keys by collection. */
export class EventBatch {
  /** When the last event happened, by the workers' clock. */
  lastAt: number | null = null;
  readonly writeTimes = new WriteTimes();
  private position: Position | null = null;
  private readonly byNamespace = new Map<string, Changes>();

  constructor(
    private readonly mappingsOf: (namespace: Namespace) => NamespaceMapping[],
    private readonly clockOffsetMs: number,
  ) {}

  add(events: Buffer[]): void {
    for (const event of events) {
      const type = textAt(event, 'operationType');
      const key = fieldAt(event, 'documentKey', '_id');
      const changes = this.changesOf(event, 'ns');
      if (key || REPLACING_EVENTS.includes(type))
        this.noteTime(event, changes ?? this.changesOf(event, 'to'), type === 'delete');
      if (key && changes) {
        changes.keys.set(String.fromCharCode(key.type) + key.bytes.toString('latin1'), key);
        changes.onlyDeletes &&= type === 'delete';
      } else {
        const collectionEvent = REPLACING_EVENTS.includes(type) ? 'reset' : 'schema';
        changes?.collectionEvents.add(collectionEvent);
        this.changesOf(event, 'to')?.collectionEvents.add(collectionEvent);
      }
    }
    const last = events.at(-1);
    const time = last && fieldOf(last, 'clusterTime');
    if (last) this.lastAt = this.timeOf(last);
    if (time) this.position = positionOfTimestamp(time);
  }

  segments(): Parameters<ChangeLog['append']>[0] {
    return [...this.byNamespace.values()].flatMap(({ mappings, at, keys, onlyDeletes, collectionEvents }) =>
      mappings.flatMap((mapping) => {
        const when = { at, position: this.position };
        const changed =
          keys.size > 0 ? segmentsOf(mapping, onlyDeletes ? 'deletes' : 'writes', [...keys.values()], when) : [];
        return [
          ...changed,
          ...[...collectionEvents].flatMap((collectionEvent) => segmentsOf(mapping, collectionEvent, [], when)),
        ];
      }),
    );
  }

  private changesOf(event: Buffer, field: 'ns' | 'to'): Changes | null {
    const names = fieldOf(event, field)?.bytes;
    if (!names) return null;
    const id = names.toString('latin1');
    let changes = this.byNamespace.get(id);
    if (!changes) {
      const [database, collection] = [textAt(names, 'db'), textAt(names, 'coll')];
      const mappings = database && collection ? this.mappingsOf({ database, collection }) : [];
      changes = { mappings, at: this.timeOf(event), keys: new Map(), onlyDeletes: true, collectionEvents: new Set() };
      this.byNamespace.set(id, changes);
    }
    return changes.mappings.length > 0 ? changes : null;
  }

  private noteTime(event: Buffer, changes: Changes | null, isDelete: boolean): void {
    const [mapping] = changes?.mappings ?? [];
    if (!mapping) return;
    const at = Math.round(this.timeOf(event));
    const latestAt = fieldOf(event, 'wallTime') ? at : Math.min(Date.now(), at + 999);
    this.writeTimes.add(mapping.id, isDelete, at, latestAt);
  }

  /** Servers before 6.0 give only whole seconds. */
  private timeOf(event: Buffer): number {
    const wall = fieldOf(event, 'wallTime');
    const cluster = fieldOf(event, 'clusterTime');
    const at = wall ? Number(wall.bytes.readBigInt64LE(0)) : cluster && secondsOf(positionOfTimestamp(cluster)) * 1000;
    return at ? Math.min(Date.now(), at - this.clockOffsetMs) : Date.now();
  }
}
