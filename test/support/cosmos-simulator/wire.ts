import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { deserialize, type Document } from 'bson';
import { documentOf, elementBytes, type EncodableFields, encode, toRaw } from '../../../src/bson/build.js';
import { elementsOf, fieldAt, fieldOf, type RawValue, textOf } from '../../../src/bson/elements.js';

const OP_REPLY = 1;
const OP_QUERY = 2004;
const OP_MSG = 2013;
const CHECKSUM_PRESENT = 1;
const MORE_TO_COME = 2;

export const ITEM_FIELDS: Record<string, string> = { insert: 'documents', update: 'updates', delete: 'deletes' };

export function decode(document: Buffer): Document {
  return deserialize(document, { validation: { utf8: false }, bsonRegExp: true });
}

/** One field as a JavaScript value; the rest of the document is not decoded. */
export function plain(document: Buffer, ...path: string[]) {
  const value = fieldAt(document, ...path);
  return value ? decode(documentOf([elementBytes('value', value)])).value : undefined;
}

export function documentsIn(array: RawValue | null): Buffer[] {
  return array ? elementsOf(array.bytes).map((element) => element.value.bytes) : [];
}

/** Sets fields in place or at the end, and removes those that are undefined. */
export function edit(document: Buffer, changes: EncodableFields): Buffer {
  const elements = new Map(elementsOf(document).map((element) => [element.name, element.bytes]));
  for (const [name, value] of Object.entries(changes)) {
    if (value === undefined) elements.delete(name);
    else elements.set(name, elementBytes(name, toRaw(value)));
  }
  return documentOf([...elements.values()]);
}

export interface Command {
  name: string;
  db: string;
  /** Empty for commands on a database. */
  collection: string;
  /** Without the items of a write. */
  body: Buffer;
  items: Buffer[];
  messageBytes: number;
}

export async function* messagesOf(socket: Socket): AsyncGenerator<Buffer> {
  let chunks: Buffer[] = [];
  let held = 0;
  let needed = 4;
  for await (const chunk of socket) {
    chunks.push(chunk);
    held += chunk.length;
    if (held < needed) continue;
    let rest = chunks.length === 1 ? chunks[0] : Buffer.concat(chunks);
    while (rest.length >= (needed = rest.length < 4 ? 4 : rest.readInt32LE(0))) {
      if (needed < 16) throw new Error('Not the MongoDB wire protocol');
      yield rest.subarray(0, needed);
      rest = rest.subarray(needed);
    }
    chunks = rest.length > 0 ? [rest] : [];
    held = rest.length;
  }
}

function documentAt(message: Buffer, offset: number): Buffer {
  return message.subarray(offset, offset + message.readInt32LE(offset));
}

function sectionsOf(message: Buffer): { body: Buffer; items: Buffer[] } {
  const end = message.length - (message.readUInt32LE(16) & CHECKSUM_PRESENT ? 4 : 0);
  const items: Buffer[] = [];
  let body = encode({});
  for (let offset = 20; offset < end;) {
    const section = documentAt(message, offset + 1);
    if (message[offset] === 0) body = section;
    else {
      for (let at = section.indexOf(0, 4) + 1; at < section.length; at += section.readInt32LE(at)) {
        items.push(documentAt(section, at));
      }
    }
    offset += 1 + section.length;
  }
  return { body, items };
}

function legacyQueryOf(message: Buffer): { body: Buffer; items: Buffer[] } {
  const nameEnd = message.indexOf(0, 20);
  const query = documentAt(message, nameEnd + 9);
  const $db = message.toString('utf8', 20, nameEnd).split('.')[0];
  return { body: edit(fieldOf(query, '$query')?.bytes ?? query, { $db }), items: [] };
}

export function commandOf(message: Buffer): Command {
  const opCode = message.readInt32LE(12);
  if (opCode !== OP_MSG && opCode !== OP_QUERY) throw new Error(`Opcode ${opCode} is not simulated`);
  const { body, items } = opCode === OP_MSG ? sectionsOf(message) : legacyQueryOf(message);
  const [first] = elementsOf(body);
  const target = ['getMore', 'customAction'].includes(first.name) ? fieldOf(body, 'collection') : first.value;
  const inline = ITEM_FIELDS[first.name] ? fieldOf(body, ITEM_FIELDS[first.name]) : null;
  return {
    name: first.name,
    db: plain(body, '$db'),
    collection: target?.type === 2 ? textOf(target) : '',
    body: inline ? edit(body, { [ITEM_FIELDS[first.name]]: undefined }) : body,
    items: inline ? documentsIn(inline) : items,
    messageBytes: message.length,
  };
}

function frame(opCode: number, responseTo: number, prefixBytes: number, parts: Buffer[]): Buffer {
  const message = Buffer.concat([Buffer.alloc(16 + prefixBytes), ...parts]);
  message.writeInt32LE(message.length, 0);
  message.writeInt32LE(responseTo, 8);
  message.writeInt32LE(opCode, 12);
  return message;
}

/** Null when the client wants no answer. */
export function replyTo(request: Buffer, body: Buffer): Buffer | null {
  const requestId = request.readInt32LE(4);
  if (request.readInt32LE(12) === OP_MSG) {
    return request.readUInt32LE(16) & MORE_TO_COME ? null : frame(OP_MSG, requestId, 5, [body]);
  }
  const reply = frame(OP_REPLY, requestId, 20, [body]);
  reply.writeInt32LE(1, 32);
  return reply;
}

/** One connection to mongod, for one command at a time. */
export class Upstream {
  onReply?: (reply: Buffer) => void;
  /** May throw, for the replies to `run` and `list`, whose callers would take an error for an empty answer. */
  checkOwnReply?: (reply: Buffer) => void;

  private constructor(
    private readonly socket: Socket,
    private readonly replies: AsyncGenerator<Buffer>,
  ) {}

  static async open(url: string): Promise<Upstream> {
    const { hostname, port } = new URL(url);
    const socket = connect({ host: hostname, port: Number(port), noDelay: true });
    await once(socket, 'connect');
    // The next read reports it.
    socket.on('error', () => {});
    return new Upstream(socket, messagesOf(socket));
  }

  async send(body: Buffer, items: Buffer[] = []): Promise<Buffer> {
    const parts = [body];
    if (items.length > 0) {
      const header = Buffer.from(`\x01....${ITEM_FIELDS[elementsOf(body)[0].name]}\0`);
      header.writeInt32LE(
        items.reduce((sum, item) => sum + item.length, header.length - 1),
        1,
      );
      parts.push(header, ...items);
    }
    this.socket.write(frame(OP_MSG, 0, 5, parts));
    const reply = await this.replies.next();
    if (reply.done) throw new Error('mongod closed the connection');
    const answer = sectionsOf(reply.value).body;
    this.onReply?.(answer);
    return answer;
  }

  async run($db: string, command: EncodableFields): Promise<Buffer> {
    const reply = await this.send(encode({ ...command, $db }));
    this.checkOwnReply?.(reply);
    return reply;
  }

  /** The first batch of a command that opens a cursor. */
  async list(db: string, command: EncodableFields): Promise<Buffer[]> {
    return documentsIn(fieldAt(await this.run(db, command), 'cursor', 'firstBatch'));
  }

  close(): void {
    this.socket.destroy();
  }
}
