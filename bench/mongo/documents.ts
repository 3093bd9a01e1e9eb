/** The documents hold only values that survive decoding and encoding, so that the plain loop's copy is exact too. */
import { createHash } from 'node:crypto';
import { BSON, Decimal128, type Document, ObjectId, UUID } from 'mongodb';
import type { Random } from '../../test/support/random.js';

const NAMES = ['Ada', 'Bo', 'Chen', 'Dara', 'Emil', 'Farah', 'Gita', 'Hugo'];
const CITIES = ['Lisbon', 'Nairobi', 'Osaka', 'Quito', 'Tartu', 'Wellington'];
const WORDS = ['leave', 'at', 'the', 'door', 'ring', 'twice', 'gift', 'wrap', 'fragile', 'call', 'before', 'noon'];
const EPOCH_SECONDS = 1_700_000_000;

export type KeyKind = 'object-id' | 'uuid';

/** ObjectIds ascend with the index, a hundred to the second. UUIDs are in no order. */
export function keyBytes(kind: KeyKind, index: number): Buffer {
  if (kind === 'uuid') return createHash('md5').update(String(index)).digest();
  const bytes = Buffer.allocUnsafe(12).fill(0);
  bytes.writeUInt32BE(EPOCH_SECONDS + Math.floor(index / 100), 0);
  bytes.writeUInt32BE(index, 8);
  return bytes;
}

export function keyOf(kind: KeyKind, index: number): ObjectId | UUID {
  return kind === 'uuid' ? new UUID(keyBytes(kind, index)) : new ObjectId(keyBytes(kind, index));
}

/** A document of exactly `bytes` bytes, with `_id` first. From 1 KB on it is a nested order. */
export function makeDocument(_id: ObjectId | UUID, bytes: number, random: Random): Document {
  const document = { _id, ...(bytes < 1000 ? reading(random) : order(random)), note: '' };
  if (bytes > 100_000) Object.assign(document, { attachment: random.text(bytes - 2000) });
  const room = bytes - BSON.calculateObjectSize(document);
  while (document.note.length < room) document.note += `${random.pick(WORDS)} `;
  document.note = document.note.slice(0, room);
  return document;
}

function reading(random: Random): Document {
  return { sensor: random.below(10_000), at: date(random), value: random.below(1000) + 0.5 };
}

function order(random: Random): Document {
  return {
    number: random.below(2 ** 31),
    status: random.pick(['open', 'paid', 'shipped', 'returned']),
    placedAt: date(random),
    firstName: random.pick(NAMES),
    lastName: random.text(9),
    email: `${random.text(10)}@example.com`,
    address: {
      street: random.text(16),
      city: random.pick(CITIES),
      location: [random.below(180) + 0.25, random.below(90) + 0.75],
    },
    lines: Array.from({ length: 4 }, () => ({
      sku: random.text(10),
      quantity: 1 + random.below(5),
      price: Decimal128.fromString(`${random.below(500)}.99`),
      options: { size: random.pick(['S', 'M', 'L']), gift: random.below(2) === 0 },
    })),
    payment: { method: random.pick(['card', 'invoice']), reference: random.text(24), settledAt: date(random) },
    tags: [random.pick(WORDS), random.pick(WORDS), random.pick(WORDS)],
    revision: 0,
  };
}

function date(random: Random): Date {
  return new Date((EPOCH_SECONDS + random.below(30_000_000)) * 1000);
}
