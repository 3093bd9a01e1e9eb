import { setTimeout as sleep } from 'node:timers/promises';
import { type Db, Decimal128, type Document, Long, UUID } from 'mongodb';
import { Random } from '../test/support/random.js';

const PRODUCTS = 500;
const DAY_MS = 24 * 3600 * 1000;
const NAMES = ['Ada', 'Åsa', 'Bo', 'Chen', 'Dara', 'Émile', 'Farah', 'Gita', 'Hugo', 'Zoë'];
const MATERIALS = ['oak', 'linen', 'copper', 'wool', 'glass', 'cork'];
const THINGS = ['lamp', 'chair', 'kettle', 'blanket', 'vase', 'shelf'];

/** The shop's documents have keys of several types. */
type ShopDocument = Document & { _id: string | number | UUID };

/** A small web shop: its schema, its past orders, and the writes of its visitors. */
export class Shop {
  private readonly random = new Random(1);
  private customerCount = 0;
  private orderCount = 0;

  constructor(private readonly db: Db) {}

  async seed(orders: number): Promise<void> {
    const many = (count: number, make: (index: number) => ShopDocument): ShopDocument[] =>
      Array.from({ length: Math.ceil(count) }, (_, index) => make(index));
    await this.createSchema();
    await this.collection('products').insertMany(many(PRODUCTS, (index) => this.product(index)));
    await this.collection('customers').insertMany(many(orders / 5, () => this.customer()));
    await this.collection('orders').insertMany(many(orders, () => this.order(this.random.below(365))));
    await this.collection('carts').insertMany(many(orders / 50, () => this.cart()));
    // Older than the validator, which would refuse it today. It must arrive all the same.
    await this.collection('orders').insertOne({ _id: 'paper-1', total: 'unknown' }, { bypassDocumentValidation: true });
  }

  /** Visitors come and go until the signal. Returns how many writes they made. */
  async trade(closing: AbortSignal): Promise<number> {
    let writes = 0;
    while (!closing.aborted) {
      const visit = this.visit();
      for (const write of visit) await write();
      writes += visit.length;
      await sleep(25);
    }
    return writes;
  }

  private visit(): (() => Promise<unknown>)[] {
    const [cart, order] = [this.cart(), this.order(0)];
    const earlierOrder = { _id: this.random.below(this.orderCount - 1) };
    const signUp = this.random.below(5) === 0 ? [() => this.collection('customers').insertOne(this.customer())] : [];
    return [
      ...signUp,
      () => this.collection('carts').insertOne(cart),
      () => this.collection('orders').insertOne(order),
      () => this.collection('products').updateOne({ _id: order.lines[0].sku }, { $inc: { sold: Long.ONE } }),
      () => this.collection('carts').deleteOne({ _id: cart._id }),
      () => this.collection('orders').updateOne(earlierOrder, { $set: { status: 'shipped' } }),
    ];
  }

  private async createSchema(): Promise<void> {
    const schema = { required: ['customer', 'lines', 'total'], properties: { total: { bsonType: 'decimal' } } };
    await this.db.createCollection('orders', { validator: { $jsonSchema: schema } });
    await this.collection('orders').createIndexes([
      { key: { customer: 1, placedAt: -1 } },
      { key: { 'lines.sku': 1 } },
      { key: { placedAt: 1 }, partialFilterExpression: { status: 'paid' } },
    ]);
    await this.collection('customers').createIndexes([
      { key: { email: 1 }, unique: true, collation: { locale: 'en', strength: 2 } },
      { key: { location: '2dsphere' } },
    ]);
    await this.collection('products').createIndex({ name: 'text' });
    await this.collection('carts').createIndex({ touchedAt: 1 }, { expireAfterSeconds: (7 * DAY_MS) / 1000 });
    await this.db.createCollection('ordersToShip', { viewOn: 'orders', pipeline: [{ $match: { status: 'paid' } }] });
  }

  private product(index: number): ShopDocument {
    const name = `${this.random.pick(MATERIALS)} ${this.random.pick(THINGS)}`;
    return { _id: `sku-${index}`, name, price: this.price(), sold: Long.ZERO, thumbnail: this.random.bytes(200) };
  }

  private customer(): ShopDocument {
    const number = this.customerCount++;
    const coordinates = [this.random.below(3000) / 100, 40 + this.random.below(2000) / 100];
    return {
      _id: number,
      name: this.random.pick(NAMES),
      email: `customer${number}@example.com`,
      location: { type: 'Point', coordinates },
    };
  }

  private order(daysAgo: number): ShopDocument {
    return {
      _id: this.orderCount++,
      customer: this.random.below(this.customerCount),
      placedAt: new Date(Date.now() - daysAgo * DAY_MS),
      status: daysAgo < 30 ? 'paid' : 'shipped',
      lines: this.lines(),
      total: this.price(),
    };
  }

  private cart(): ShopDocument {
    return { _id: new UUID(), touchedAt: new Date(), lines: this.lines() };
  }

  private lines(): Document[] {
    return Array.from({ length: 1 + this.random.below(4) }, () => ({
      sku: `sku-${this.random.below(PRODUCTS)}`,
      quantity: 1 + this.random.below(3),
    }));
  }

  private price(): Decimal128 {
    return Decimal128.fromString(`${5 + this.random.below(300)}.90`);
  }

  private collection(name: string) {
    return this.db.collection<ShopDocument>(name);
  }
}
