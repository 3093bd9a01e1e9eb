/**
 * Makes the driver carry bytes that it has not encoded, and hand over replies that it has not decoded. Only this file
 * and `driver-connection.ts` touch its internals. Both drivers are pinned, and tested against them.
 */
import type {
  Binary,
  Db,
  Document,
  MongoClient,
  MongoClientOptions,
  ReadPreference,
  ReadPreferenceMode,
} from 'mongodb';
import { documentOf, elementBytes, type Encodable, toRaw } from '../../bson/build.js';
import { type ConnectionClass, connectionClassFor } from './driver-connection.js';
import { type DriverName, modulesOf } from './driver-modules.js';

/** Whole documents, sent beside the command. A chunk may hold several, end to end. */
export class DocumentSequence {
  constructor(readonly chunks: readonly Buffer[]) {}
}

/** The command's name comes first. Undefined fields are left out. */
export interface Command {
  readonly [field: string]: Encodable | DocumentSequence | undefined;
}

interface MessageEncoder {
  makeSections(this: MessageEncoder, buffers: Uint8Array[], document: Document): number;
  serializeBson(document: Document): Uint8Array;
}

interface CursorInternals {
  documents: { toBytes(): Uint8Array; $clusterTime: { signature?: { hash?: Binary } } | null } | null;
  cursorInit(): Promise<void>;
  fetchBatch(): Promise<void>;
  cleanup(...reasons: unknown[]): Promise<void>;
}

/** A cursor that stays on its server, and gives each reply whole. */
export interface ReplyCursor {
  first(): Promise<Buffer>;
  more(batchSize: number | undefined): Promise<Buffer>;
  close(): Promise<void>;
}

const CARRIER_FIELD = '$docferry';
const DECODING = { enableUtf8Validation: false, bsonRegExp: true };
const connectionClasses = new Map<DriverName, ConnectionClass>();

class Carrier {
  constructor(readonly command: Command) {}
}

export function createClient(driver: DriverName, url: string, options: MongoClientOptions): MongoClient {
  const connectionType = connectionClasses.get(driver) ?? patch(driver);
  connectionClasses.set(driver, connectionType);
  const usable = withUsableCompressors(url, (name) => hasCompressor(driver, name));
  const { MongoClient: Client } = modulesOf(driver).main as { MongoClient: typeof MongoClient };
  return new Client(usable, { ...options, connectionType } as MongoClientOptions);
}

/** Returns the class of docferry's connections. Those of other users of the same driver stay as they are. */
function patch(driver: DriverName): ConnectionClass {
  const { OpMsgRequest } = modulesOf(driver).commands as { OpMsgRequest: { prototype: MessageEncoder } };
  carryRawCommands(OpMsgRequest.prototype);
  return connectionClassFor(driver, (command) => CARRIER_FIELD in command);
}

/** Snappy and zstd are optional modules, which each driver looks for in its own way. */
function hasCompressor(driver: DriverName, name: string): boolean {
  if (name !== 'snappy' && name !== 'zstd') return name === 'zlib';
  const modules = modulesOf(driver).deps as Record<'getSnappy' | 'getZstdLibrary', () => object>;
  return !('kModuleError' in (name === 'snappy' ? modules.getSnappy() : modules.getZstdLibrary()));
}

/** The documents in the reply's array `rawList` stay bytes. */
export function sendCommand(database: Db, command: Command, rawList?: string): Promise<Document> {
  const raw = rawList === undefined ? {} : { fieldsAsRaw: { [rawList]: true } };
  return database.command(carried(command), { ...DECODING, ...raw, readPreference: 'primary' });
}

export function openCursor(
  database: Db,
  command: Command,
  options: { readPreference: ReadPreferenceMode; awaitMs?: number; survives?: (error: unknown) => boolean },
): ReplyCursor {
  // A cursor takes only its own driver's class, and silently reads from the primary when given the mode's name.
  const readPreference = new (database.readPreference.constructor as typeof ReadPreference)(options.readPreference);
  const cursor = database.runCursorCommand(carried(command), { ...DECODING, readPreference });
  if (options.awaitMs !== undefined) cursor.setMaxTimeMS(options.awaitMs);
  const internals = cursor as unknown as CursorInternals;
  const { survives } = options;
  if (survives) {
    // The driver kills a cursor after any error, also one after which it can simply be asked again.
    const cleanup = internals.cleanup.bind(cursor);
    internals.cleanup = (...reasons) => (reasons.some(survives) ? Promise.resolve() : cleanup(...reasons));
  }
  const takeReply = (): Buffer => {
    const bytes = internals.documents?.toBytes();
    if (!bytes) throw new Error('The driver returned no reply for a cursor.');
    // The driver keeps this view of the reply and sends it with later commands, when the page may have been discarded.
    const hash = internals.documents?.$clusterTime?.signature?.hash;
    if (hash?.buffer) hash.buffer = Buffer.from(hash.buffer);
    // Otherwise the driver would hold each page until the next one has arrived.
    internals.documents = null;
    return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  };
  return {
    first: () => internals.cursorInit().then(takeReply),
    more: (batchSize) => {
      if (batchSize !== undefined) cursor.setBatchSize(batchSize);
      return internals.fetchBatch().then(takeReply);
    },
    close: () => cursor.close().catch(() => undefined),
  };
}

/** The driver sees the command's name, for its own bookkeeping, and the rest as one opaque field. */
function carried(command: Command): Document {
  return { [Object.keys(command)[0] ?? '']: 1, [CARRIER_FIELD]: new Carrier(command) };
}

/** Commands of other users of the same driver carry no `Carrier`, and take the driver's own path. */
function carryRawCommands(encoder: MessageEncoder): void {
  // eslint-disable-next-line @typescript-eslint/unbound-method -- called below with its receiver
  const ordinary = encoder.makeSections;
  encoder.makeSections = function (buffers, document) {
    const { [CARRIER_FIELD]: carrier, ...added } = document;
    if (!(carrier instanceof Carrier)) return ordinary.call(this, buffers, document);
    const elements: Buffer[] = [];
    const sequences: Buffer[] = [];
    for (const [name, value] of Object.entries(carrier.command)) {
      if (value === undefined) continue;
      delete added[name];
      if (value instanceof DocumentSequence) sequences.push(sequenceHeader(name, value), ...joined(value.chunks));
      else elements.push(elementBytes(name, toRaw(value)));
    }
    const driversOwn = Buffer.from(this.serializeBson(added)).subarray(4, -1);
    const sections = [Buffer.of(0), documentOf([...elements, driversOwn]), ...sequences];
    buffers.push(...sections);
    return sections.reduce((sum, section) => sum + section.length, 0);
  };
}

function sequenceHeader(name: string, { chunks }: DocumentSequence): Buffer {
  const header = Buffer.from(`\x01\0\0\0\0${name}\0`);
  header.writeInt32LE(
    chunks.reduce((sum, chunk) => sum + chunk.length, header.length - 1),
    1,
  );
  return header;
}

/** Chunks that lie end to end in one memory become one, uncopied. Spreading has a limit on its arguments. */
function joined(chunks: readonly Buffer[]): readonly Buffer[] {
  const [first] = chunks;
  let end = first?.byteOffset ?? 0;
  const follows = ({ buffer, byteOffset, length }: Buffer): boolean =>
    buffer === first?.buffer && byteOffset + length === (end += length);
  if (first && chunks.every(follows)) return [Buffer.from(first.buffer, first.byteOffset, end - first.byteOffset)];
  return chunks.length > 10_000 ? [Buffer.concat(chunks)] : chunks;
}

const OPTION = /(?<=[?&]compressors=)[^&]*/i;

/** A URL's `compressors` are wishes. The driver would offer one that it lacks, and fail once the server agrees. */
export function withUsableCompressors(url: string, isUsable: (name: string) => boolean): string {
  return url.replace(OPTION, (list) => list.split(/,|%2C/i).filter(isUsable).join(',') || 'none');
}
