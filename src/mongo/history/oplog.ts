/** What only the oplog shows. It can be read on a replica set, with the role `read` on the database `local`. */
import type { EncodableFields } from '../../bson/build.js';
import { elementsOf, fieldAt, fieldOf, textOf } from '../../bson/elements.js';
import { unlessRefused } from '../connection/errors.js';
import { type Position, positionOfTimestamp, timestampOf } from '../connection/position.js';
import type { Server } from '../connection/server.js';
import type { Period, Write } from './change-history.js';

/** Servers that have refused. Asking again would only fill their logs. */
const closed = new WeakSet<Server>();
const ENTRIES_PER_PAGE = 200;
const KEYS_ONLY = Object.fromEntries(['op', 'ns', 'o._id', 'o2._id'].map((field) => [`o.applyOps.${field}`, 1]));

/** Gives `take` the writes of atomic `applyOps` commands, which no change stream reports. False if they cannot be read. */
export function readAppliedOps(
  server: Server,
  { after, until }: Period,
  take: (writes: Write[]) => Promise<void>,
): Promise<boolean> {
  // A transaction has the same form, and a session.
  const filter = { op: 'c', 'o.applyOps': { $exists: true }, lsid: { $exists: false } };
  const ts = { $gt: timestampOf(after), $lte: timestampOf(until) };
  return readOplog(server, { filter: { ...filter, ts }, fields: KEYS_ONLY }, (entries) =>
    take(entries.flatMap(writesOf)),
  );
}

/** Whether someone has lifted or set the write block since then. False also where that cannot be known. */
export async function writeBlockChangedSince(server: Server, position: Position): Promise<boolean> {
  const filter = { ts: { $gt: timestampOf(position) }, ns: 'config.user_writes_critical_sections' };
  let changed = false;
  await readOplog(server, { filter, fields: {} }, () => Promise.resolve(void (changed = true)));
  return changed;
}

export function mayReadOplog(server: Server): boolean {
  return server.capabilities.topology === 'replica set' && !closed.has(server);
}

function writesOf(entry: Buffer): Write[] {
  const [time, operations] = [fieldOf(entry, 'ts'), fieldAt(entry, 'o', 'applyOps')];
  if (!time || !operations) return [];
  return elementsOf(operations.bytes).flatMap(({ value: { bytes } }) => {
    const [op, ns] = [fieldOf(bytes, 'op'), fieldOf(bytes, 'ns')];
    const key = fieldAt(bytes, 'o2', '_id') ?? fieldAt(bytes, 'o', '_id');
    return op && ns && key
      ? { namespace: textOf(ns), key, isDelete: textOf(op) === 'd', position: positionOfTimestamp(time) }
      : [];
  });
}

async function readOplog(
  server: Server,
  { filter, fields }: { filter: EncodableFields; fields: EncodableFields },
  take: (entries: Buffer[]) => Promise<void>,
): Promise<boolean> {
  if (!mayReadOplog(server)) return false;
  // Without `oplogReplay`, a server before 4.4 reads the oplog from its start.
  const oplogReplay = !server.capabilities.schemaEvents || undefined;
  const entries = server.cursor('local', () => ({
    find: 'oplog.rs',
    filter,
    projection: { ts: 1, ...fields },
    oplogReplay,
  }));
  try {
    for (;;) {
      const read = await unlessRefused(entries.next(ENTRIES_PER_PAGE).then((page) => ({ page })));
      if (!read) closed.add(server);
      if (!read?.page) return read !== null;
      await take(read.page.documents());
    }
  } finally {
    await entries.close();
  }
}
