import { rawDocument } from '../../../../src/bson/build.js';
import { fieldOf } from '../../../../src/bson/elements.js';
import { hasEmptyTimestamp } from '../../../../src/bson/page.js';
import type { Session } from '../account.js';
import { layersOf } from '../twins.js';
import { type Command, documentsIn, plain } from '../wire.js';
import { write as writeItems } from '../writes.js';
import { shardPathsOf, shardValueAt } from './shard-key.js';
import { TOO_LONG } from './statements.js';

/** The gateway cannot put PostgreSQL's own errors into `writeErrors`. It fails the command, after the rest is stored. */
export async function write(session: Session, command: Command): Promise<Buffer> {
  const reply = await writeItems(session, command);
  const errors = documentsIn(fieldOf(reply, 'writeErrors'));
  const failed = errors.map((error) => plain(error, 'index'));
  await restoreEmptyTimestamps(
    session,
    command,
    command.items.filter((_, index) => !failed.includes(index)),
  );
  if (errors.some((error) => plain(error, 'errmsg') === TOO_LONG.errmsg)) throw TOO_LONG;
  return reply;
}

/** mongod puts the time in the place of a top-level `Timestamp(0, 0)`, and the engine does not. */
async function restoreEmptyTimestamps(
  { upstream, account }: Session,
  { name, db, collection }: Command,
  written: Buffer[],
): Promise<void> {
  const documents = name === 'insert' ? written : written.flatMap((item) => fieldOf(item, 'u')?.bytes ?? []);
  for (const document of documents.filter(hasEmptyTimestamp)) {
    const u = [{ $replaceWith: { $literal: rawDocument(document) } }];
    const known = account.collections.get(`${db}.${collection}`)!;
    const place = shardPathsOf(known).map((path) => [path, { $eq: shardValueAt(document, path) }]);
    const q = { ...Object.fromEntries(place), _id: { $eq: fieldOf(document, '_id') } };
    for (const update of layersOf(known)) await upstream.run(db, { update, updates: [{ q, u }] });
  }
}
