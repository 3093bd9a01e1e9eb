import type { EncodableFields } from '../../bson/build.js';
import { encode, rawDocument } from '../../bson/build.js';
import type { RawValue } from '../../bson/elements.js';
import { fieldAt } from '../../bson/elements.js';
import { identityOf, keyOf } from '../../bson/keys.js';
import type { Page } from '../../bson/page.js';
import type { Work } from '../../model/engine.js';
import { Code, ReportedError } from '../connection/errors.js';
import type { WriteFailure } from '../connection/server.js';
import type { WriteGuard } from '../data/write-guard.js';
import type { Verb } from '../data/writer.js';
import { Writer } from '../data/writer.js';
import type { Route } from '../route.js';
import type { Layout } from './layout.js';
import { MeteredSender } from './metered-sender.js';

export function writerFor(route: Route, guard: WriteGuard, work: Work): Writer {
  const { layout } = route.details;
  return layout ? new CosmosWriter(route, guard, work, layout) : new Writer(route, guard);
}

/** A document's address in a sharded collection. */
interface Address {
  key: RawValue;
  shardValue: RawValue | null;
}

/**
 * Writes within the budget, and by shard key. `_id` is unique only under one shard key value, and that value cannot be
 * changed: so a document that moves is deleted where it stands, or it would be there twice.
 */
class CosmosWriter extends Writer {
  private readonly sender: MeteredSender | null;
  /** Null also for `_id`, which every statement names anyway. */
  private readonly shardKey: string | null;

  constructor(
    route: Route,
    guard: WriteGuard,
    work: Work,
    private readonly layout: Layout,
  ) {
    super(route, guard);
    const metered = route.destination.server.dialect.requestUnits;
    this.sender = metered ? new MeteredSender(route, work, (...command) => this.transmit(...command)) : null;
    this.shardKey = layout.shardKey === '_id' ? null : layout.shardKey;
  }

  override insertPage(page: Page): Promise<WriteFailure[]> {
    return this.sender ? this.insert(page.documents()) : super.insertPage(page);
  }

  override async replace(documents: Buffer[]): Promise<WriteFailure[]> {
    if (this.shardKey === null) return super.replace(documents);
    const wanted = documents.map((document) => this.addressOf(document));
    const staying = new Set(wanted.map(labelOf));
    const stored = await this.addressesOf(wanted.map(({ key }) => key));
    await this.deleteAt(stored.filter((address) => !staying.has(labelOf(address))));
    return super.replace(documents);
  }

  override async delete(keys: RawValue[]): Promise<void> {
    await (this.shardKey === null ? super.delete(keys) : this.deleteAt(await this.addressesOf(keys)));
  }

  protected override upsertOf(document: Buffer): Buffer {
    if (this.shardKey === null) return super.upsertOf(document);
    return encode({ q: this.conditionFor(this.addressOf(document)), u: rawDocument(document), upsert: true });
  }

  protected override async sendAll(
    verb: Verb,
    documents: Buffer[],
    statementOf = (it: Buffer) => it,
  ): Promise<WriteFailure[]> {
    if (!this.sender) return super.sendAll(verb, documents, statementOf);
    // The limit counts JSON, which only the server measures exactly, and which can be shorter than BSON.
    const hopeless = (document: Buffer): boolean => document.length > 1.5 * this.layout.maxDocumentBytes;
    const tooLarge = documents.flatMap((it, index) =>
      hopeless(it) ? { index, code: Code.requestTooLarge, errmsg: '' } : [],
    );
    const statements = documents.flatMap((it, index) => (hopeless(it) ? [] : { index, statement: statementOf(it) }));
    return [...tooLarge, ...(await this.sender.send(verb, statements, this.batchLimit()))];
  }

  private addressOf(document: Buffer): Address {
    return { key: keyOf(document), shardValue: fieldAt(document, ...(this.shardKey ?? '').split('.')) };
  }

  private conditionFor({ key, shardValue }: Address): EncodableFields {
    return { _id: { $eq: key }, [this.shardKey ?? '']: shardValue ? { $eq: shardValue } : undefined };
  }

  private async addressesOf(keys: RawValue[]): Promise<Address[]> {
    const addresses: Address[] = [];
    const [field = '_id'] = (this.shardKey ?? '').split('.');
    for await (const page of this.route.destination.lookup(keys, { projection: { _id: 1, [field]: 1 } })) {
      addresses.push(...page.documents().map((document) => this.addressOf(document)));
    }
    return addresses;
  }

  private async deleteAt(addresses: Address[]): Promise<void> {
    const statements = addresses.map((address) => encode({ q: this.conditionFor(address), limit: 1 }));
    const [failure] = await this.sendAll('delete', statements);
    if (failure) throw new ReportedError(failure.code, failure.errmsg);
  }
}

function labelOf({ key, shardValue }: Address): string {
  return JSON.stringify([identityOf(key), shardValue && identityOf(shardValue)]);
}
