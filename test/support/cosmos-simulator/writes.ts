import { encode, rawDocument } from '../../../src/bson/build.js';
import { fieldOf } from '../../../src/bson/elements.js';
import { type Collection, noUsage, type Session, type Usage } from './account.js';
import { ensureCollection, findCollection } from './catalog.js';
import { partitionHash } from './keys.js';
import { admit, insertCharge, isMetered, spend, waitOnServer } from './metering.js';
import { Refusal, reworded, succeeded, timedOut } from './refusals.js';
import { answerForMissing, checkPartitionSize } from './ru-limits.js';
import { filteredStatement, insertStatement } from './statements.js';
import { isIdConflict, layersOf, mayHaveTwin, type Statement, writeAcrossLayers } from './twins.js';
import { vcoreFiltered, vcoreInsert } from './vcore/statements.js';
import { type Command, documentsIn, edit, plain } from './wire.js';

interface Item extends Statement {
  index: number;
  hash: number | null;
  charge: number;
  /** How long it would have to wait, once throttled. */
  waitMs: number;
}

export function itemError(index: number, { code, errmsg }: Refusal): Buffer {
  return encode({ index, code, errmsg });
}

/** One insert, update or delete command: its items are checked, charged and written one after another. */
class Batch {
  private n = 0;
  private nModified = 0;
  private readonly upserted: Buffer[] = [];
  private readonly errors = new Map<number, Buffer>();
  private readonly ordered: boolean;
  private readonly usage: Usage;

  constructor(
    private readonly session: Session,
    private readonly command: Command,
    private readonly collection: Collection,
  ) {
    this.ordered = plain(command.body, 'ordered') !== false;
    this.usage = session.observer ? noUsage() : collection.usage;
  }

  async run(): Promise<Buffer> {
    const { session, command, usage } = this;
    usage.writesAttempted += command.items.length;
    let waiting = await this.writeAffordable(await this.checkedItems());
    usage.writesThrottled += waiting.length;
    if (session.account.can('DisableRateLimitingResponses')) {
      while (waiting.length > 0 && (await waitOnServer(session, command, waiting[0].waitMs))) {
        waiting = await this.writeAffordable(waiting);
      }
      if (waiting.length > 0 && !session.settings.timeoutAsWriteError) throw timedOut(true);
      if (waiting.length > 0) this.errors.set(waiting[0].index, itemError(waiting[0].index, timedOut(true)));
    } else if (waiting.length > 0) await this.reportThrottled(waiting);

    const errors = [...this.errors].sort(([a], [b]) => a - b).slice(0, this.ordered ? 1 : undefined);
    return encode({
      n: this.n,
      nModified: command.name === 'update' ? this.nModified : undefined,
      upserted: this.upserted.length > 0 ? this.upserted.map(rawDocument) : undefined,
      writeErrors: errors.length > 0 ? errors.map(([, error]) => rawDocument(error)) : undefined,
      ok: 1,
    });
  }

  private async checkedItems(): Promise<Item[]> {
    const { session, command, collection } = this;
    const [inserted, filtered] =
      session.settings.mode === 'RU' ? [insertStatement, filteredStatement] : [vcoreInsert, vcoreFiltered];
    const items: Item[] = [];
    for (const [index, bytes] of command.items.entries()) {
      try {
        const statement = await (command.name === 'insert' ? inserted : filtered)(session, collection, bytes);
        const charge = insertCharge(session, collection, bytes.length) * (command.name === 'update' ? 2 : 1);
        items.push({
          ...statement,
          index,
          charge,
          hash: partitionHash(collection, statement.shardKeyValue),
          waitMs: 0,
        });
      } catch (error) {
        if (!(error instanceof Refusal)) throw error;
        this.errors.set(index, itemError(index, error));
        if (this.ordered) break;
      }
    }
    return items;
  }

  private stoppedBefore(item: Item): boolean {
    return this.ordered && [...this.errors.keys()].some((index) => index < item.index);
  }

  /** Gives the items that the budget did not cover. */
  private async writeAffordable(items: Item[]): Promise<Item[]> {
    const { session, command, collection } = this;
    const metered = isMetered(session);
    const waiting: Item[] = [];
    let admitted: Item[] = [];
    if (metered) collection.offer.noteWrite();
    for (const item of items) {
      const queued = this.ordered && waiting.length > 0;
      item.waitMs = queued ? waiting[0].waitMs : metered ? collection.offer.waitMs(item.hash, item.charge) : 0;
      if (item.waitMs > 0) {
        waiting.push(item);
        continue;
      }
      const deletesMany = command.name === 'delete' && session.settings.mode === 'RU' && !plain(item.bytes, 'limit');
      if (!deletesMany && !mayHaveTwin(collection, item.id)) {
        spend(session, collection, item.hash, item.charge);
        admitted.push(item);
        continue;
      }
      await this.write(admitted);
      admitted = [];
      if (this.stoppedBefore(item)) return [];
      if (!deletesMany) {
        spend(session, collection, item.hash, item.charge);
        await this.writeAlone(item);
      } else if (!(await this.deleteAffordable(item))) waiting.push(item);
    }
    await this.write(admitted);
    return waiting.filter((item) => !this.stoppedBefore(item));
  }

  private async write(items: Item[]): Promise<void> {
    if (items.length === 0) return;
    const { session, command, collection } = this;
    const statements = items.map((item) => item.bytes);
    const reply = succeeded(await session.upstream.send(command.body, statements));
    const errors = this.record(reply, items);
    const canTwin = collection.shardKey && collection.shardKey !== '_id';
    for (const error of canTwin ? errors.filter(isIdConflict) : []) {
      const position = plain(error, 'index');
      this.errors.delete(items[position].index);
      const written = await this.writeAlone(items[position]);
      if (written && this.ordered) await this.write(items.slice(position + 1));
    }
  }

  private async writeAlone(item: Item): Promise<boolean> {
    const replies = await writeAcrossLayers(this.session, this.command, this.collection, item);
    return replies.flatMap((reply) => this.record(reply, [item])).length === 0;
  }

  /** Adds one of mongod's replies to the result, and gives its errors. */
  private record(reply: Buffer, items: Item[]): Buffer[] {
    const { session, command, collection } = this;
    const errors = documentsIn(fieldOf(reply, 'writeErrors'));
    const upserted = documentsIn(fieldOf(reply, 'upserted'));
    const n = plain(reply, 'n');
    const nModified = plain(reply, 'nModified') ?? 0;
    this.n += n;
    this.nModified += nModified;
    const unchanged = new Set(items);
    for (const error of errors) {
      const item = items[plain(error, 'index')];
      unchanged.delete(item);
      this.errors.set(item.index, edit(reworded(error, collection.namespace, session.settings), { index: item.index }));
    }
    for (const upsert of upserted) {
      const item = items[plain(upsert, 'index')];
      unchanged.delete(item);
      this.upserted.push(edit(upsert, { index: item.index }));
      // An upsert that inserts costs what an insert does.
      spend(session, collection, item.hash, -item.charge / 2);
      this.usage.usefulWriteRu += item.charge / 2;
    }
    // mongod does not say which of the other items changed something, so they count at their mean charge.
    const meanCharge = [...unchanged].reduce((sum, item) => sum + item.charge, 0) / (unchanged.size || 1);
    const changed = command.name === 'update' ? nModified : n;
    this.usage.usefulWriteRu += meanCharge * changed;
    if (changed > unchanged.size) spend(session, collection, items[0].hash, meanCharge * (changed - unchanged.size));
    return errors;
  }

  /** A deleteMany removes what the budget covers. False when matches remain. */
  private async deleteAffordable(item: Item): Promise<boolean> {
    const { session, command, collection } = this;
    const filter = fieldOf(item.bytes, 'q')!;
    const charge = insertCharge(session, collection, 0);
    spend(session, collection, item.hash, 1);
    for (const find of layersOf(collection)) {
      const budget = isMetered(session) ? collection.offer.available(item.hash) : Infinity;
      const affordable = Math.min(100_000, Math.max(1, Math.ceil(budget / charge)));
      const page = { limit: affordable + 1, batchSize: affordable + 1, singleBatch: true };
      const matches = await session.upstream.list(command.db, { find, filter, projection: { _id: 1 }, ...page });
      const ids = matches.slice(0, affordable).map((match) => fieldOf(match, '_id')!);
      const partial = matches.length > affordable && isMetered(session);
      const statement = partial ? edit(item.bytes, { q: { $and: [filter, { _id: { $in: ids } }] } }) : item.bytes;
      const reply = succeeded(await session.upstream.send(edit(command.body, { delete: find }), [statement]));
      if (plain(reply, 'n') > 0) spend(session, collection, item.hash, charge);
      this.record(reply, [{ ...item, charge }]);
      if (partial) {
        item.waitMs = Math.max(1, collection.offer.waitMs(item.hash, charge));
        return false;
      }
    }
    return true;
  }

  private async reportThrottled(waiting: Item[]): Promise<void> {
    const { account, settings } = this.session;
    const throttle = account.nextThrottle();
    if (this.command.items.length === 1) throw throttle(waiting[0].waitMs);
    if (this.ordered && settings.orderedWritesPastError && waiting.length > 1) {
      spend(this.session, this.collection, waiting[1].hash, waiting[1].charge);
      await this.write([waiting[1]]);
    }
    // Drawn apart from the text's turn, so that every text is seen both ways.
    if (settings.topLevelBatchThrottle && ++account.throttledBatches % 3 === 0) {
      throw account.nextThrottle()(waiting[0].waitMs);
    }
    const named = this.ordered ? 1 : Math.ceil(waiting.length / (settings.incompleteWriteErrors ? 2 : 1));
    for (const { index, waitMs } of waiting.slice(0, named)) this.errors.set(index, itemError(index, throttle(waitMs)));
  }
}

export async function write(session: Session, command: Command): Promise<Buffer> {
  const { maxBatchItems } = session.account;
  if (command.items.length === 0 || command.items.length > maxBatchItems) {
    throw new Refusal(16, `Write batch sizes must be between 1 and ${maxBatchItems}. Got ${command.items.length}.`);
  }
  const creates = command.name === 'insert' || command.items.some((item) => plain(item, 'upsert'));
  const collection = await (creates ? ensureCollection : findCollection)(session, command);
  if (!collection) return answerForMissing(session, command);
  if (creates) await checkPartitionSize(session, collection);
  return new Batch(session, command, collection).run();
}

export async function findAndModify(session: Session, command: Command): Promise<Buffer> {
  const { body } = command;
  const collection = await (plain(body, 'upsert') ? ensureCollection : findCollection)(session, command);
  if (!collection) return answerForMissing(session, command);
  const q = fieldOf(body, 'query') ?? {};
  const statement = edit(body, { q, u: fieldOf(body, 'update') ?? undefined, limit: 1 });
  const hash = partitionHash(collection, (await filteredStatement(session, collection, statement)).shardKeyValue);
  await admit(session, command, collection, hash);
  spend(session, collection, hash, 2 * insertCharge(session, collection, body.length));
  return reworded(await session.upstream.send(body), collection.namespace, session.settings);
}
