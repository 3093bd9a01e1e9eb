/**
 * Sends prepared statements whose values are in the protocol's encoding already. The driver still prepares them, picks
 * the replica and handles the answer; only its encoder is passed by, which needs its internals. Its version is pinned.
 */
import { createRequire } from 'node:module';
import type { Client } from 'cassandra-driver';
import { LENGTH_BYTES, sizeOf, type Value } from './raw-rows.js';

/** The frames below are those of this version. DSE's own versions differ. */
const PROTOCOL = 4;
const HEADER_BYTES = 9;
const OPCODE = { execute: 0x0a, batch: 0x0d };
const [UNLOGGED, COUNTER, PREPARED, WITH_VALUES, NO_FLAGS] = [1, 2, 1, 1, 0];
const NULL = -1;
/** In place of a value's length: it writes nothing. */
export const UNSET = -2;

/** A statement with its bound values, each with its length before it. */
export interface Execution {
  readonly query: string;
  readonly valueCount: number;
  readonly bytes: number;
  copyTo(frame: Buffer, offset: number): void;
}

/** What picks the replica. */
export interface Routing {
  keyspace: string;
  routingKey: Buffer;
}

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

export class BoundValues implements Execution {
  readonly valueCount: number;
  readonly bytes: number;

  constructor(
    readonly query: string,
    private readonly values: (Value | undefined)[],
  ) {
    this.valueCount = values.length;
    this.bytes = LENGTH_BYTES * values.length + sizeOf(values);
  }

  copyTo(frame: Buffer, offset: number): void {
    for (const value of this.values) {
      offset = frame.writeInt32BE(value ? value.length : value === null ? NULL : UNSET, offset);
      if (!value) continue;
      frame.set(value, offset);
      offset += value.length;
    }
  }
}

/** A composite key is each part with its length before it and a zero after it. */
export function routingKeyOf(parts: Buffer[]): Buffer {
  if (parts.length === 1 && parts[0]) return parts[0];
  return Buffer.concat(parts.flatMap((part) => [short(part.length), part, Buffer.of(0)]));
}

export class EncodedWrites {
  /** By query: the prepared statement's id, with its length before it. */
  private readonly ids = new Map<string, Buffer>();

  private constructor(
    private readonly client: Client,
    private readonly consistency: number,
  ) {}

  /** Null where the cluster speaks another protocol. */
  static of(client: Client, consistency: number): EncodedWrites | null {
    const { controlConnection } = client as unknown as DriverClient;
    return controlConnection.protocolVersion === PROTOCOL ? new EncodedWrites(client, consistency) : null;
  }

  forgetPrepared(): void {
    this.ids.clear();
  }

  /** In one request, once. */
  async send(routing: Routing, executions: Execution[], counter: boolean): Promise<unknown> {
    const { client, consistency } = this;
    const ids: Buffer[] = [];
    for (const { query } of executions) ids.push(this.ids.get(query) ?? (await this.prepare(query)));
    const [[only], [id]] = [executions, ids];
    const frame = only && id && ids.length === 1 ? this.single(only, id) : this.batch(executions, ids, counter);
    const options = DefaultExecutionOptions.create({ ...routing, consistency }, client);
    return handler.send(new FramedRequest(frame), options, client);
  }

  private async prepare(query: string): Promise<Buffer> {
    const { client } = this;
    const { loadBalancing } = (client as unknown as DriverClient).options.policies;
    const { queryId } = await preparer.getPrepared(client, loadBalancing, query, client.keyspace);
    const id = Buffer.concat([short(queryId.length), queryId]);
    this.ids.set(query, id);
    return id;
  }

  private single(execution: Execution, id: Buffer): Buffer {
    const frame = frameOf(OPCODE.execute, id.length + 2 + 1 + 2 + execution.bytes);
    frame.set(id, HEADER_BYTES);
    const flagsAt = frame.writeUInt16BE(this.consistency, HEADER_BYTES + id.length);
    execution.copyTo(frame, frame.writeUInt16BE(execution.valueCount, frame.writeUInt8(WITH_VALUES, flagsAt)));
    return frame;
  }

  private batch(executions: Execution[], ids: Buffer[], counter: boolean): Buffer {
    const entryBytes = executions.reduce((sum, { bytes }) => sum + 1 + 2 + bytes, sizeOf(ids));
    const frame = frameOf(OPCODE.batch, 1 + 2 + entryBytes + 2 + 1);
    let offset = frame.writeUInt16BE(ids.length, frame.writeUInt8(counter ? COUNTER : UNLOGGED, HEADER_BYTES));
    executions.forEach((execution, index) => {
      const id = ids[index] ?? Buffer.alloc(0);
      frame[offset++] = PREPARED;
      frame.set(id, offset);
      offset = frame.writeUInt16BE(execution.valueCount, offset + id.length);
      execution.copyTo(frame, offset);
      offset += execution.bytes;
    });
    frame.writeUInt8(NO_FLAGS, frame.writeUInt16BE(this.consistency, offset));
    return frame;
  }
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
