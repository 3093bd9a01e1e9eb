import { chunked } from '../../batching/chunks.js';
import type { EncodableFields } from '../../bson/build.js';
import { identityOf, keyOf } from '../../bson/keys.js';
import { hasEmptyTimestamp, type Page } from '../../bson/page.js';
import type { Work } from '../../engine/work.js';
import { pinTo } from '../catalog/collections.js';
import { differingOptions, optionsOf } from '../catalog/options.js';
import { DocumentSequence } from '../connection/driver.js';
import { Code, isDocumentsFault, ReportedError, unnamedDocumentsFault } from '../connection/errors.js';
import type { Server, Verb, WriteFailure, WriteReply } from '../connection/server.js';
import { readBoth, replacedDestinationError } from '../job/destination-identity.js';
import type { PairSides, WrittenPair } from '../job/pair-roles.js';
import type { MeteredSender, Statement } from '../platform/metering.js';
import { routedPathsOf } from './shard-address.js';
import { literalInsert, needsLiteral, STATEMENT_FIELD, type StatementForm } from './statements.js';
import type { WriteGuard } from './write-guard.js';

const COMMAND_BYTES = 16 * 1024 * 1024;
/** A statement may exceed the document limit by 16 KB, which its key must fit into. */
const STATEMENT_ALLOWANCE = 15_000;

/** What each write is sent through. */
export type WriteAdmission = Pick<WriteGuard, 'write'>;

/** Adds whole documents to one destination, byte for byte. Failures name documents by their place in the call. */
export class BatchWriter {
  private readonly metered: MeteredSender | undefined;
  private bypass: boolean | null = null;
  private routed: Promise<string[] | null> | null = null;

  constructor(
    private readonly pair: WrittenPair,
    private readonly guard: WriteAdmission,
    work: Work,
  ) {
    this.metered = pair.meteredSender?.(work, (server, verb, statements) =>
      guard.write(server, { verb, repeats: false }, (fields) => this.transmit(server, verb, statements, fields)),
    );
  }

  /** Decides it outright. Otherwise only the source's own validator is bypassed. */
  bypassValidator(bypass: boolean): void {
    this.bypass = bypass;
  }

  /** Sends the page's own buffer, unless one of its documents needs another way. */
  insertPage(page: Page): Promise<WriteFailure[]> {
    const plain =
      !this.metered &&
      page.count <= this.batchLimit() &&
      page.bytes.length <= this.pair.destination.server.capabilities.maxDocumentBytes;
    return plain && !hasEmptyTimestamp(page.bytes)
      ? this.send('insert', [page.bytes], () => page.documents())
      : this.insert(page.documents());
  }

  async insert(documents: Buffer[]): Promise<WriteFailure[]> {
    const failures: WriteFailure[] = [];
    // Runs of one kind, one after the other, keep a capped collection's order.
    const literal = documents.map((document) => needsLiteral(this.pair.destination.server.capabilities, document));
    for (let start = 0, end = 0; start < documents.length; start = end) {
      while (end < documents.length && literal[end] === literal[start]) end++;
      const failed = await this.sendAll(
        literal[start] ? literalInsert((await this.routedPaths()) ?? []) : { verb: 'insert' },
        documents.slice(start, end),
      );
      failures.push(...failed.map((failure) => ({ ...failure, index: failure.index + start })));
    }
    return failures;
  }

  /** As `routedPathsOf`, asked once. */
  routedPaths(): Promise<string[] | null> {
    return (this.routed ??= routedPathsOf(this.pair));
  }

  private batchLimit(): number {
    return Math.min(this.pair.task.batchCount ?? Infinity, this.pair.destination.server.capabilities.maxWriteBatch);
  }

  /** Anything but an insert comes from the gate. */
  async sendAll({ verb, statementOf = (it) => it }: StatementForm, documents: Buffer[]): Promise<WriteFailure[]> {
    const statements = documents.map((it, index) => ({ index, statement: statementOf(it), documentBytes: it.length }));
    await this.learnValidator(verb);
    if (this.metered) return this.metered.send(verb, statements, this.batchLimit());
    const { maxDocumentBytes } = this.pair.destination.server.capabilities;
    const fits = ({ statement, documentBytes }: Statement): boolean =>
      documentBytes <= maxDocumentBytes && statement.length <= maxDocumentBytes + STATEMENT_ALLOWANCE;
    const failures: WriteFailure[] = statements
      .filter((it) => !fits(it))
      .map(({ index }) => ({ index, code: Code.tooLarge, errmsg: '' }));
    const limit = { weight: COMMAND_BYTES, of: ({ statement }: Statement) => statement.length };
    for (const some of chunked(statements.filter(fits), this.batchLimit(), limit)) {
      const failed = await this.send(
        verb,
        some.map(({ statement }) => statement),
        () => some.flatMap(({ index }) => documents[index] ?? []),
      );
      failures.push(...failed.map((failure) => ({ ...failure, index: some[failure.index]?.index ?? 0 })));
    }
    return failures;
  }

  /** Returns the failures that are a document's own, and throws any other. */
  private async send(verb: Verb, statements: Buffer[], documents: () => Buffer[]): Promise<WriteFailure[]> {
    try {
      return await this.sendCommand(verb, statements, documents);
    } catch (error) {
      const fault = unnamedDocumentsFault(error);
      if (!fault) throw error;
      const all = documents();
      // An insert may have been sent as one whole page.
      return all.length === 1
        ? [{ index: 0, ...fault }]
        : this.narrowDown(verb, verb === 'insert' ? all : statements, all);
    }
  }

  /** Sends a command that one document has failed again in halves, until that document is alone. */
  private async narrowDown(verb: Verb, statements: Buffer[], documents: Buffer[]): Promise<WriteFailure[]> {
    // Replacements and deletes may take effect twice, but an insert would meet itself as a duplicate.
    const arrived = verb === 'insert' ? await this.arrivedAmong(documents) : new Set();
    const open = [...documents.keys()].filter((index) => !arrived.has(documents[index]));
    const failures: WriteFailure[] = [];
    for (const half of chunked(open, Math.max(1, Math.ceil(open.length / 2)))) {
      const pick = (all: Buffer[]): Buffer[] => half.flatMap((index) => all[index] ?? []);
      const failed = await this.send(verb, pick(statements), () => pick(documents));
      failures.push(...failed.map((failure) => ({ ...failure, index: half[failure.index] ?? 0 })));
    }
    return failures;
  }

  private async sendCommand(verb: Verb, statements: Buffer[], documents: () => Buffer[]): Promise<WriteFailure[]> {
    const { server } = this.pair.destination;
    await this.learnValidator(verb);
    let repeated = false;
    const failures = await this.guard.write(server, { verb, repeats: true }, async (fields, setbacks) => {
      repeated = setbacks > 0;
      const { writeErrors = [] } = await this.transmit(server, verb, statements, fields);
      const systemic = writeErrors.find(({ code }) => !isDocumentsFault(code));
      if (systemic?.code === Code.collectionUuidMismatch) throw replacedDestinationError(this.pair.names);
      if (systemic) throw new ReportedError(systemic.code, systemic.errmsg);
      return writeErrors;
    });
    return repeated && failures.length > 0 ? this.withoutOwnDuplicates(failures, documents()) : failures;
  }

  /** A document that an earlier try has written is no duplicate. */
  private async withoutOwnDuplicates(failures: WriteFailure[], documents: Buffer[]): Promise<WriteFailure[]> {
    const duplicateOf = ({ code, index }: WriteFailure): Buffer | undefined =>
      code === Code.duplicateKey ? documents[index] : undefined;
    const arrived = await this.arrivedAmong(failures.flatMap((it) => duplicateOf(it) ?? []));
    return failures.filter((failure) => {
      const document = duplicateOf(failure);
      return !document || !arrived.has(document);
    });
  }

  /** Those that are at the destination with the same bytes. */
  private async arrivedAmong(documents: Buffer[]): Promise<Set<Buffer>> {
    const stored = await this.pair.destination.unfiltered().byIdentity(documents.map(keyOf));
    return new Set(documents.filter((document) => stored.get(identityOf(keyOf(document)))?.equals(document)));
  }

  /** The source's own validator must let in the documents that predate it; anyone else's decides for itself. */
  private async learnValidator(verb: Verb): Promise<void> {
    if (verb !== 'delete') this.bypass ??= await hasOurValidator(this.pair);
  }

  /** One command, sent straight after the look at the lease. */
  private transmit(server: Server, verb: Verb, statements: Buffer[], guarding: EncodableFields): Promise<WriteReply> {
    const { namespace } = this.pair.destination;
    const { destinationUuid, destinationKind } = this.pair.details;
    return server.changeOnce(namespace.database, {
      [verb]: namespace.collection,
      [STATEMENT_FIELD[verb]]: new DocumentSequence(statements),
      ordered: false,
      bypassDocumentValidation: (verb !== 'delete' && this.bypass) || undefined,
      collectionUUID: pinTo(server, destinationUuid, destinationKind),
      ...guarding,
    });
  }
}

/** Whether the destination's validator is the source's own. */
async function hasOurValidator(pair: PairSides): Promise<boolean> {
  if (!pair.details.validated || !pair.destination.server.capabilities.validators) return false;
  const [source, destination] = await readBoth(pair);
  if (!source || !destination || !optionsOf(destination).has('validator')) return false;
  return !differingOptions(optionsOf(source), destination).includes('validator');
}
