import { encode, rawDocument } from '../../bson/build.js';
import type { RawValue } from '../../bson/elements.js';
import { keyOf } from '../../bson/keys.js';
import type { Page } from '../../bson/page.js';
import { hasEmptyTimestamp } from '../../bson/page.js';
import { chunked } from '../../model/concurrency.js';
import { DocumentSequence } from '../connection/driver.js';
import { Code, isDocumentsFault, ReportedError } from '../connection/errors.js';
import type { Server, WriteFailure, WriteReply } from '../connection/server.js';
import type { Route } from '../route.js';
import { hasOurValidator } from '../schema/options.js';
import type { WriteGuard } from './write-guard.js';

export const STATEMENT_FIELD = { insert: 'documents', update: 'updates', delete: 'deletes' } as const;
export type Verb = keyof typeof STATEMENT_FIELD;

const COMMAND_BYTES = 16 * 1024 * 1024;
/** A statement may exceed the document limit by 16 KB, which its key must fit into. */
const STATEMENT_ALLOWANCE = 15_000;
/** A replacement fails with these where an insert of the same document succeeds. */
const INSERT_INSTEAD: number[] = [
  Code.dollarPrefixedField,
  Code.immutableField,
  Code.cappedDocumentResized,
  Code.tooLarge,
];

/** Writes whole documents to one destination, byte for byte. Failures name documents by their place in the call. */
export class Writer {
  private bypass: Promise<boolean> | null = null;

  constructor(
    protected readonly route: Route,
    private readonly guard: WriteGuard,
  ) {}

  /** Sends the page's own buffer, unless one of its documents needs another way. */
  insertPage(page: Page): Promise<WriteFailure[]> {
    const plain =
      page.count <= this.batchLimit() && page.bytes.length <= this.route.destination.server.dialect.maxDocumentBytes;
    return plain && !hasEmptyTimestamp(page.bytes) ? this.send('insert', [page.bytes]) : this.insert(page.documents());
  }

  /** A document with an empty timestamp is upserted, so the caller must know that it may overwrite that key. */
  async insert(documents: Buffer[]): Promise<WriteFailure[]> {
    const failures: WriteFailure[] = [];
    // Runs of one kind, one after the other, keep a capped collection's order.
    const literal = documents.map((document) => this.needsLiteral(document));
    for (let start = 0, end = 0; start < documents.length; start = end) {
      while (end < documents.length && literal[end] === literal[start]) end++;
      const run = documents.slice(start, end);
      const failed = await (literal[start] ? this.sendAll('update', run, literalUpsert) : this.sendAll('insert', run));
      failures.push(...failed.map((failure) => ({ ...failure, index: failure.index + start })));
    }
    return failures;
  }

  async replace(documents: Buffer[]): Promise<WriteFailure[]> {
    const failures = await this.sendAll('update', documents, (document) => this.upsertOf(document));
    const stubborn = failures.filter(({ code }) => INSERT_INSTEAD.includes(code)).map(({ index }) => index);
    if (stubborn.length === 0) return failures;
    const again = stubborn.flatMap((index) => documents[index] ?? []);
    await this.delete(again.map(keyOf));
    return [
      ...failures.filter(({ code }) => !INSERT_INSTEAD.includes(code)),
      ...(await this.insert(again)).map((failure) => ({ ...failure, index: stubborn[failure.index] ?? 0 })),
    ];
  }

  async delete(keys: RawValue[]): Promise<void> {
    const statements = keys.map((_id) => encode({ q: this.route.destination.matching({ _id }), limit: 1 }));
    const [failure] = await this.sendAll('delete', statements);
    if (failure) throw new ReportedError(failure.code, failure.errmsg);
  }

  protected upsertOf(document: Buffer): Buffer {
    return (this.needsLiteral(document) ? literalUpsert : plainUpsert)(document);
  }

  private needsLiteral(document: Buffer): boolean {
    return this.route.destination.server.dialect.pipelineUpdates && hasEmptyTimestamp(document);
  }

  protected batchLimit(): number {
    return Math.min(this.route.task.batchCount ?? Infinity, this.route.destination.server.dialect.maxWriteBatch);
  }

  protected async sendAll(verb: Verb, documents: Buffer[], statementOf = (it: Buffer) => it): Promise<WriteFailure[]> {
    const { maxDocumentBytes } = this.route.destination.server.dialect;
    const failures: WriteFailure[] = [];
    const sendable: { index: number; statement: Buffer }[] = [];
    for (const [index, document] of documents.entries()) {
      const statement = statementOf(document);
      const fits = document.length <= maxDocumentBytes && statement.length <= maxDocumentBytes + STATEMENT_ALLOWANCE;
      if (fits) sendable.push({ index, statement });
      else failures.push({ index, code: Code.tooLarge, errmsg: '' });
    }
    const limit = { weight: COMMAND_BYTES, of: ({ statement }: { statement: Buffer }) => statement.length };
    for (const some of chunked(sendable, this.batchLimit(), limit)) {
      const failed = await this.send(
        verb,
        some.map(({ statement }) => statement),
      );
      failures.push(...failed.map((failure) => ({ ...failure, index: some[failure.index]?.index ?? 0 })));
    }
    return failures;
  }

  /** Returns the failures that are a document's own, and throws any other. */
  private async send(verb: Verb, statements: Buffer[]): Promise<WriteFailure[]> {
    const { writeErrors = [] } = await this.transmit(this.route.destination.server, verb, statements);
    const systemic = writeErrors.find(({ code }) => !isDocumentsFault(code));
    if (systemic) throw new ReportedError(systemic.code, systemic.errmsg);
    return writeErrors;
  }

  /** One command, sent once, straight after the look at the lease. */
  protected async transmit(server: Server, verb: Verb, statements: Buffer[]): Promise<WriteReply> {
    const { namespace } = this.route.destination;
    // The source's own validator must let in the documents that predate it; anyone else's decides for itself.
    const bypass = verb !== 'delete' && (await (this.bypass ??= hasOurValidator(this.route)));
    return this.guard.write(server, (fields) =>
      server.changeOnce(namespace.database, {
        [verb]: namespace.collection,
        [STATEMENT_FIELD[verb]]: new DocumentSequence(statements),
        ordered: false,
        bypassDocumentValidation: bypass || undefined,
        ...fields,
      }),
    );
  }
}

const UPSERT_HEAD = Buffer.from('\x08upsert\0\x01\x03q\0', 'latin1');
const UPDATE_NAME = Buffer.from('\x03u\0', 'latin1');
const ID_NAME = Buffer.from('_id\0', 'latin1');

/** `{ upsert: true, q: { _id }, u: document }`, written in one go: this runs for every change that is streamed. */
function plainUpsert(document: Buffer): Buffer {
  const key = keyOf(document);
  const queryLength = 4 + 1 + ID_NAME.length + key.bytes.length + 1;
  const statement = Buffer.allocUnsafe(4 + UPSERT_HEAD.length + queryLength + UPDATE_NAME.length + document.length + 1);
  let offset = statement.writeInt32LE(statement.length, 0);
  const put = (bytes: Buffer): void => {
    statement.set(bytes, offset);
    offset += bytes.length;
  };
  put(UPSERT_HEAD);
  offset = statement.writeUInt8(key.type, statement.writeInt32LE(queryLength, offset));
  put(ID_NAME);
  put(key.bytes);
  statement[offset++] = 0;
  put(UPDATE_NAME);
  put(document);
  statement[offset] = 0;
  return statement;
}

/** Only a pipeline leaves a top-level `Timestamp(0, 0)` as it is. */
function literalUpsert(document: Buffer): Buffer {
  return encode({
    q: { _id: keyOf(document) },
    u: [{ $replaceWith: { $literal: rawDocument(document) } }],
    upsert: true,
  });
}
