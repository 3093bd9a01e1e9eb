import type { EncodableFields } from '../../bson/build.js';
import type { RawValue } from '../../bson/elements.js';
import type { Work } from '../../engine/work.js';
import { type Reason, undoIdOf } from '../../job/permit.js';
import { indexName, pinTo } from '../catalog/collections.js';
import { askSearchService, type SearchIndex } from '../catalog/search-indexes.js';
import { Code, unless } from '../connection/errors.js';
import { assertSameDestination } from '../job/destination-identity.js';
import type { WrittenPair } from '../job/pair-roles.js';
import { UndoRecorder } from './undo-recorder.js';

/** The gate for indexes and options. A change of schema is one command that may be repeated, so it needs no lease. */
export class SchemaGate {
  constructor(
    private readonly pair: WrittenPair,
    private readonly work: Work,
    private readonly reason: Reason,
  ) {}

  /** Throws unless the work may still change the destination. */
  confirm(): Promise<void> {
    return this.work.confirm();
  }

  async dropIndex(index: Buffer): Promise<void> {
    const undoId = undoIdOf(this.pair.job, this.reason);
    if (undoId !== null) await new UndoRecorder(this.pair, this.work, undoId).beforeIndexDrop(index);
    const drop = this.send({ dropIndexes: this.pair.details.destination.collection, index: indexName(index) });
    await unless([Code.indexNotFound, Code.namespaceNotFound], drop);
  }

  /** Changes options of the collection, or settings of one index. */
  alter(fields: EncodableFields): Promise<unknown> {
    return this.send({ collMod: this.pair.details.destination.collection, ...fields });
  }

  async createSearchIndex({ name, type, definition }: SearchIndex): Promise<void> {
    // The first releases know no type.
    const indexes = [{ name, type: type === 'search' ? undefined : type, definition }];
    await this.sendToSearch({ createSearchIndexes: this.pair.details.destination.collection, indexes });
  }

  /** `definition` null drops the index. */
  async changeSearchIndex(name: string, definition: RawValue | null): Promise<void> {
    const { collection } = this.pair.details.destination;
    const command = definition
      ? { updateSearchIndex: collection, name, definition }
      : { dropSearchIndex: collection, name };
    await unless([Code.indexNotFound, Code.namespaceNotFound], this.sendToSearch(command));
  }

  /** The commands for search indexes take no UUID, so this looks before each attempt. */
  private sendToSearch(command: EncodableFields): Promise<unknown> {
    const { destination, details } = this.pair;
    return askSearchService(async () => {
      await assertSameDestination(this.pair);
      await this.work.confirm();
      return destination.server.once(details.destination.database, command);
    }, this.work.signal);
  }

  private async send(command: EncodableFields): Promise<unknown> {
    const { destination, details } = this.pair;
    await this.work.confirm();
    const collectionUUID = pinTo(destination.server, details.destinationUuid, details.destinationKind);
    return destination.server.change(details.destination.database, { ...command, collectionUUID });
  }
}
