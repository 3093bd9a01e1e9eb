import { rawDocument } from '../../../src/bson/build.js';
import { BsonType, fieldAt, fieldOf, type RawValue } from '../../../src/bson/elements.js';
import type { Collection, Session } from './account.js';
import { asStored, checkDocument } from './document-rules.js';
import { equalityIn, identityOf, isOperator, valueAt } from './keys.js';
import { checkQuery } from './query-rules.js';
import { Refusal, tooLarge, unsupported } from './refusals.js';
import { layerWith, type Statement } from './twins.js';
import { edit, plain } from './wire.js';

export function insertStatement(session: Session, collection: Collection, document: Buffer): Statement {
  checkDocument(session, collection, document);
  const bytes = asStored(session.settings, document);
  return {
    bytes,
    id: fieldOf(bytes, '_id'),
    shardKeyValue: collection.shardKey ? valueAt(bytes, collection.shardKey) : null,
  };
}

/** The whole document that an update writes, if it is known beforehand. */
function replacementIn(update: RawValue): Buffer | undefined {
  if (update.type === BsonType.document) return isOperator(update.bytes) ? undefined : update.bytes;
  const root = fieldAt(update.bytes, '0', '$replaceWith') ?? fieldAt(update.bytes, '0', '$replaceRoot', 'newRoot');
  return (root && fieldOf(root.bytes, '$literal'))?.bytes;
}

/** For an update or delete. */
export async function filteredStatement(session: Session, collection: Collection, bytes: Buffer): Promise<Statement> {
  const { settings, account } = session;
  const filter = fieldOf(bytes, 'q')!;
  const update = fieldOf(bytes, 'u');
  const replacement = update ? replacementIn(update) : undefined;
  const shardKey = settings.mode === 'RU' ? collection.shardKey : null;
  const id = equalityIn(filter.bytes, '_id');
  const shardKeyValue = shardKey ? equalityIn(filter.bytes, shardKey) : null;
  checkQuery(session, bytes);
  if (update?.type === BsonType.array && settings.version < '4.2') throw unsupported('An update pipeline');
  if (replacement) checkDocument(session, collection, replacement);
  else if (update && update.bytes.length > account.maxDocumentBytes) throw tooLarge();

  if (shardKey) {
    const required = settings.writesNeedShardKey || account.can('EnableMongoRetryableWrites');
    const single = update ? !plain(bytes, 'multi') : plain(bytes, 'limit') === 1;
    if (!shardKeyValue && required && single && !session.observer) {
      throw new Refusal(61, 'query in command must target a single shard key');
    }
    const newValue = replacement ? valueAt(replacement, shardKey) : update && fieldAt(update.bytes, '$set', shardKey);
    if (!shardKeyValue && !newValue && plain(bytes, 'upsert') && !fieldAt(bytes, 'u', '$setOnInsert', shardKey)) {
      throw new Refusal(61, 'document does not contain shard key');
    }
    if (newValue && !(shardKeyValue && identityOf(shardKeyValue) === identityOf(newValue))) {
      const moved = { $and: [filter, { [shardKey]: { $not: { $eq: newValue } } }] };
      if ((shardKeyValue && plain(bytes, 'upsert')) || (await layerWith(session, collection, moved))) {
        throw new Refusal(66, `Performing an update would modify the immutable field '${shardKey}'`);
      }
    }
  }

  const stored = replacement && update?.type === BsonType.document ? asStored(settings, replacement) : replacement;
  return { bytes: stored === replacement ? bytes : edit(bytes, { u: rawDocument(stored!) }), id, shardKeyValue };
}
