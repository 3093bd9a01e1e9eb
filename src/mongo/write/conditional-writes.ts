/** Someone may write a document after it has been saved, so the write that destroys it names the saved version. */
import type { RawValue } from '../../bson/elements.js';
import { identityOf, keyOf } from '../../bson/keys.js';
import { hasEmptyTimestamp } from '../../bson/page.js';
import type { WrittenPair } from '../job/pair-roles.js';
import type { BatchWriter } from './batch-writer.js';
import { deletionIfUnchanged, replacementIfUnchanged } from './statements.js';
import type { UndoRecorder } from './undo-recorder.js';

/** A document that others go on writing is left to them after this, and so remains a difference. */
const MOST_TRIES = 5;

/** What is to be under a key; null for nothing. */
export interface Wanted {
  key: RawValue;
  document: Buffer | null;
}

/** Whether a key finds exactly the document that a statement can compare, unless it is sharded by another field. */
export function allowsConditions({ destination, details }: WrittenPair): boolean {
  const isPlain = details.destinationKind === 'collection' || details.destinationKind === 'clustered';
  return isPlain && details.collations.destination === null && destination.server.capabilities.holdsAnySchema;
}

/** Saves and writes. Returns those that are saved and unchanged, but too large or too unusual to be written this way. */
export async function writeIfUnchanged<Item extends Wanted>(
  { destination }: WrittenPair,
  writer: BatchWriter,
  recorder: UndoRecorder,
  items: Item[],
): Promise<Item[]> {
  const unwritten: Item[] = [];
  for (let tries = 0, open = items; open.length > 0 && tries < MOST_TRIES; tries++) {
    const documents = open.flatMap(({ document }) => document ?? []);
    const deleted = open.flatMap(({ key, document }) => (document ? [] : key));
    const saved = new Map([...(await recorder.beforeReplace(documents)), ...(await recorder.beforeDelete(deleted))]);
    const savedUnder = (key: RawValue): Buffer | null => saved.get(identityOf(key)) ?? null;

    // What the server refuses shows below as unchanged, and the caller's own write then gets the reason.
    await writer.sendAll({ verb: 'delete' }, deleted.flatMap((key) => savedUnder(key) ?? []).map(deletionIfUnchanged));
    await writer.sendAll(
      { verb: 'update', statementOf: (it) => replacementIfUnchanged(savedUnder(keyOf(it)) ?? it, it) },
      documents.filter((it) => savedUnder(keyOf(it)) && !hasEmptyTimestamp(it)),
    );
    await writer.insert(documents.filter((it) => !savedUnder(keyOf(it))));

    const stored = await destination.byIdentity(open.map(({ key }) => key));
    const holds = (key: RawValue, document: Buffer | null): boolean => {
      const found = stored.get(identityOf(key));
      return found && document ? found.equals(document) : !found && !document;
    };
    const failed = open.filter(({ key, document }) => !holds(key, document));
    unwritten.push(...failed.filter(({ key }) => holds(key, savedUnder(key))));
    open = failed.filter(({ key }) => !holds(key, savedUnder(key)));
  }
  return unwritten;
}
