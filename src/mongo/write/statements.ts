/** The statements that can replace or delete a document. Only this file may spell them. */
import { type EncodableFields, encode, rawDocument } from '../../bson/build.js';
import type { RawValue } from '../../bson/elements.js';
import { keyOf } from '../../bson/keys.js';
import { PageBuilder } from '../../bson/page-memory.js';
import { hasEmptyTimestamp } from '../../bson/page.js';
import type { Capabilities } from '../connection/capabilities.js';
import { type Command, DocumentSequence } from '../connection/driver.js';
import type { Verb } from '../connection/server.js';
import { addressOf, conditionFor } from './shard-address.js';

export const STATEMENT_FIELD = { insert: 'documents', update: 'updates', delete: 'deletes' } as const;

/** An upsert's own fields, and a key of 64 bytes. */
const UPSERT_ALLOWANCE = 96;

/** How to send a document. */
export interface StatementForm {
  verb: Verb;
  statementOf?: (document: Buffer) => Buffer;
}

/** Only a pipeline leaves a top-level `Timestamp(0, 0)` as it is. */
export function needsLiteral(capabilities: Capabilities, document: Buffer): boolean {
  return capabilities.pipelineUpdates && hasEmptyTimestamp(document);
}

/** An upsert whose query matches nothing. Like an insert, it fails on a key that is taken. */
export function literalInsert(shardPaths: string[]): StatementForm {
  return {
    verb: 'update',
    statementOf: (document) => literalUpsert(document, shardPaths, { $nor: [{ _id: { $exists: true } }] }),
  };
}

/** A write that changes nothing, for raising the fence. */
export function emptyWrite(collection: string): Command {
  return { delete: collection, deletes: new DocumentSequence([encode({ q: { _id: { $in: [] } }, limit: 1 })]) };
}

/** Room for these documents' upserts, unless their keys are unusually long. */
export function memoryForUpserts(documents: Buffer[]): PageBuilder {
  return new PageBuilder(documents.reduce((sum, { length }) => sum + length + UPSERT_ALLOWANCE, 0));
}

export function upsertOf(
  capabilities: Capabilities,
  shardPaths: string[],
  document: Buffer,
  memory: PageBuilder,
): Buffer {
  if (needsLiteral(capabilities, document)) return literalUpsert(document, shardPaths);
  if (shardPaths.length > 0) {
    return encode({ q: conditionFor(addressOf(document, shardPaths)), u: rawDocument(document), upsert: true });
  }
  return plainUpsert(document, memory);
}

export function deletionOf(condition: EncodableFields | RawValue): Buffer {
  return encode({ q: condition, limit: 1 });
}

export function deletionIfUnchanged(stored: Buffer): Buffer {
  return deletionOf(conditionOnVersion(stored));
}

export function replacementIfUnchanged(stored: Buffer, document: Buffer): Buffer {
  return encode({ q: conditionOnVersion(stored), u: rawDocument(document) });
}

function conditionOnVersion(stored: Buffer): EncodableFields {
  return { _id: { $eq: keyOf(stored) }, $expr: { $eq: ['$$ROOT', { $literal: rawDocument(stored) }] } };
}

const UPSERT_HEAD = Buffer.from('\x08upsert\0\x01\x03q\0', 'latin1');
const UPDATE_NAME = Buffer.from('\x03u\0', 'latin1');
const ID_NAME = Buffer.from('_id\0', 'latin1');

/** `{ upsert: true, q: { _id }, u: document }`, written in one go: this runs for every change that is streamed. */
function plainUpsert(document: Buffer, memory: PageBuilder): Buffer {
  const key = keyOf(document);
  const queryLength = 4 + 1 + ID_NAME.length + key.bytes.length + 1;
  const statement = memory.next(4 + UPSERT_HEAD.length + queryLength + UPDATE_NAME.length + document.length + 1);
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

function literalUpsert(document: Buffer, shardPaths: string[], condition: EncodableFields = {}): Buffer {
  return encode({
    q: { ...conditionFor(addressOf(document, shardPaths)), ...condition },
    u: [{ $replaceWith: { $literal: rawDocument(document) } }],
    upsert: true,
  });
}
