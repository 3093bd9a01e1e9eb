import { BsonType, fieldOf, RawValue, textOf } from '../../bson/elements.js';

/** A cluster time as 16 hex digits, seconds first, so that positions compare as text. */
export type Position = string;

const parts = Buffer.alloc(8);

export function positionOfTimestamp(timestamp: RawValue): Position {
  return positionOfParts(timestamp.bytes.readUInt32LE(4), timestamp.bytes.readUInt32LE(0));
}

export function positionOfParts(seconds: number, increment: number): Position {
  parts.writeUInt32BE(seconds >>> 0, 0);
  parts.writeUInt32BE(increment >>> 0, 4);
  return parts.toString('hex');
}

/** A resume token starts with a type byte and the cluster time. */
export function positionOfToken(token: RawValue): Position | null {
  const data = fieldOf(token.bytes, '_data');
  const hex = data?.type === BsonType.string ? textOf(data) : data?.bytes.toString('hex', 5, 14);
  return hex?.startsWith('82') ? hex.slice(2, 18).toLowerCase() : null;
}

export function shifted(position: Position, increments: 1 | -1): Position {
  const bits = BigInt(`0x${position}`) + BigInt(increments);
  return positionOfParts(Number(bits >> 32n), Number(bits & 0xffffffffn));
}

export function secondsOf(position: Position): number {
  return parseInt(position.slice(0, 8), 16);
}

export function timestampOf(position: Position): RawValue {
  return new RawValue(BsonType.timestamp, Buffer.from(position, 'hex').reverse());
}

export function latest(...positions: (Position | null)[]): Position | null {
  return positions.reduce((a, b) => (a === null || (b !== null && b > a) ? b : a), null);
}

export interface Timed {
  operationTime?: { getHighBits(): number; getLowBits(): number };
}

export function positionOfReply({ operationTime }: Timed): Position | null {
  return operationTime ? positionOfParts(operationTime.getHighBits(), operationTime.getLowBits()) : null;
}
