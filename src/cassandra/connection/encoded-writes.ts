/**
 * Sends a prepared statement whose values are in the protocol's encoding already. The driver still prepares it, picks
 * the replica and handles the answer; only its encoder is passed by, which needs its internals. Its version is pinned.
 */
import { createRequire } from 'node:module';
import type { Client } from 'cassandra-driver';

/** The frames below are those of this version. DSE's own versions differ. */
const PROTOCOL = 4;
const HEADER_BYTES = 9;
const OPCODE = { execute: 0x0a, batch: 0x0d };
const [UNLOGGED, PREPARED, WITH_VALUES, NO_FLAGS] = [1, 1, 1, 0];

/** One execution's bound values, each with its length before it. */
export interface EncodedValues {
  readonly bytes: number;
  copyTo(frame: Buffer, offset: number): void;
}

export interface EncodedStatement {
  query: string;
  keyspace: string;
  valueCount: number;
}

/** Executes the statement for each of one partition's rows, in one request, once. */
export type SendEncoded = (routingKey: Buffer, rows: EncodedValues[]) => Promise<unknown>;

interface DriverClient {
  controlConnection: { protocolVersion: number };
  options: { policies: { loadBalancing: unknown } };
}

const require = createRequire(import.meta.url);
const preparer = require('cassandra-driver/lib/prepare-handler.js') as {
  getPrepared(client: Client, policy: unknown, query: string, keyspace?: string): Promise<{ queryId: Buffer }>;
};
const handler = require('cassandra-driver/lib/request-handler.js') as {
  send(request: FramedRequest, options: unknown, client: Client): Promise<unknown>;
};
const { DefaultExecutionOptions } = require('cassandra-driver/lib/execution-options.js') as {
  DefaultExecutionOptions: { create(options: object, client: Client): unknown };
};

/** What the driver's request handler needs of a request. */
class FramedRequest {
  constructor(private readonly frame: Buffer) {}

  write(_encoder: unknown, stream: number): Buffer {
    this.frame.writeInt16BE(stream, 2);
    return this.frame;
  }

  clone(): this {
    return this;
  }
}

/** Null where the cluster speaks another protocol. */
export async function prepareEncoded(
  client: Client,
  { query, keyspace, valueCount }: EncodedStatement,
  consistency: number,
): Promise<SendEncoded | null> {
  const { controlConnection, options } = client as unknown as DriverClient;
  if (controlConnection.protocolVersion !== PROTOCOL) return null;
  const { queryId } = await preparer.getPrepared(client, options.policies.loadBalancing, query, client.keyspace);
  const id = Buffer.concat([short(queryId.length), queryId]);
  const executeHead = Buffer.concat([id, short(consistency), Buffer.of(WITH_VALUES), short(valueCount)]);
  const entryHead = Buffer.concat([Buffer.of(PREPARED), id, short(valueCount)]);
  const batchTail = Buffer.concat([short(consistency), Buffer.of(NO_FLAGS)]);

  const execution = (row: EncodedValues): Buffer => {
    const frame = frameOf(OPCODE.execute, executeHead.length + row.bytes);
    frame.set(executeHead, HEADER_BYTES);
    row.copyTo(frame, HEADER_BYTES + executeHead.length);
    return frame;
  };
  const batch = (rows: EncodedValues[]): Buffer => {
    const entryBytes = rows.reduce((sum, { bytes }) => sum + entryHead.length + bytes, 0);
    const frame = frameOf(OPCODE.batch, 1 + 2 + entryBytes + batchTail.length);
    let offset = frame.writeUInt16BE(rows.length, frame.writeUInt8(UNLOGGED, HEADER_BYTES));
    for (const row of rows) {
      frame.set(entryHead, offset);
      row.copyTo(frame, offset + entryHead.length);
      offset += entryHead.length + row.bytes;
    }
    frame.set(batchTail, offset);
    return frame;
  };
  return (routingKey, rows) => {
    const request = new FramedRequest(rows.length === 1 && rows[0] ? execution(rows[0]) : batch(rows));
    return handler.send(request, DefaultExecutionOptions.create({ keyspace, routingKey, consistency }, client), client);
  };
}

/** The stream id and the body are left to fill. */
function frameOf(opcode: number, bodyBytes: number): Buffer {
  const frame = Buffer.allocUnsafe(HEADER_BYTES + bodyBytes);
  frame[0] = PROTOCOL;
  frame[1] = NO_FLAGS;
  frame[4] = opcode;
  frame.writeInt32BE(bodyBytes, 5);
  return frame;
}

function short(value: number): Buffer {
  return Buffer.of(value >> 8, value & 0xff);
}
