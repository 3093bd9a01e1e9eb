import type { AnyBulkWriteOperation, Collection, ObjectId } from 'mongodb';
import { Random } from '../../test/support/random.js';
import { keyOf, makeDocument } from './documents.js';

const BATCH_CHANGES = 1000;
const BODY_POOL = 500;

/** Changes to a seeded collection: 30% inserts, 60% updates and 10% deletes, each of which hits a document. */
export class Workload {
  private readonly random = new Random(7);
  private readonly bodies = Array.from({ length: BODY_POOL }, () => makeDocument(key(0), 1000, this.random));
  /** The indexes of the keys that exist. */
  private readonly live: number[];
  private nextIndex: number;

  constructor(
    private readonly collection: Collection,
    documents: number,
  ) {
    this.live = Array.from({ length: documents }, (_, index) => index);
    this.nextIndex = documents;
  }

  async write(changes: number): Promise<void> {
    for (let left = changes; left > 0; left -= BATCH_CHANGES) {
      const operations = Array.from({ length: Math.min(left, BATCH_CHANGES) }, () => this.nextChange());
      // Unordered, the driver sends the inserts, then the updates, then the deletes: three commands instead of hundreds.
      await this.collection.bulkWrite(operations, { ordered: false, writeConcern: { w: 1 } });
    }
  }

  /** Inserts a document that no later change touches, and returns its key. */
  async insertProbe(): Promise<ObjectId> {
    const _id = key(this.nextIndex++);
    await this.collection.insertOne({ _id }, { writeConcern: { w: 1 } });
    return _id;
  }

  /** Sets `marked` on documents all over the key space, and returns their keys. */
  async mark(count: number): Promise<ObjectId[]> {
    const keys = [...new Set(Array.from({ length: count }, () => this.random.pick(this.live)))].map(key);
    await this.collection.updateMany({ _id: { $in: keys } }, { $set: { marked: true } });
    return keys;
  }

  private nextChange(): AnyBulkWriteOperation {
    const roll = this.random.below(10);
    if (roll < 3 || this.live.length < 2) {
      this.live.push(this.nextIndex);
      return { insertOne: { document: { ...this.random.pick(this.bodies), _id: key(this.nextIndex++) } } };
    }
    const position = this.random.below(this.live.length);
    const filter = { _id: key(this.live[position]!) };
    if (roll < 9) {
      const update = { $inc: { revision: 1 }, $set: { 'payment.reference': this.random.text(24) } };
      return { updateOne: { filter, update } };
    }
    this.live[position] = this.live.at(-1)!;
    this.live.pop();
    return { deleteOne: { filter } };
  }
}

function key(index: number): ObjectId {
  return keyOf('object-id', index) as ObjectId;
}
