import { serialize } from 'bson';
import { chunked } from '../../batching/chunks.js';
import { encode } from '../../bson/build.js';
import type { StoreLocation } from '../../spec/mongo-spec.js';
import type { StoreDatabase } from '../../store/store-database.js';
import { allOf, emptyIfMissing } from '../connection/cursor.js';
import { DocumentSequence } from '../connection/driver.js';
import { Code, ReportedError, unless } from '../connection/errors.js';
import { retrying } from '../connection/retry.js';
import type { Servers } from '../platform/servers.js';
import { CollectionReader } from '../read/collection-reader.js';
import { STATEMENT_FIELD } from '../write/statements.js';

const COMMAND_BYTES = 2 * 1024 * 1024;

export function storeDatabase(
  servers: Servers,
  { server: label, database, throughput }: Omit<StoreLocation, 'collection'>,
): StoreDatabase {
  const server = servers.get(label);
  const plain: StoreDatabase = {
    sharesRequests: !server.capabilities.limitsRequests,
    read: (command) => allOf(emptyIfMissing(server.cursor(database, () => command))),
    noteLag: (milliseconds) => server.replicaLag.note(milliseconds),
    async touch(collection, _id, by) {
      // eslint-disable-next-line docferry/destruction-gate -- the store's own record
      const command = { findAndModify: collection, query: { _id }, update: { $inc: { barrier: by } }, new: true };
      const reply = await unless([Code.namespaceNotFound], server.command<{ value: object | null }>(database, command));
      return reply?.value ? Buffer.from(serialize(reply.value)) : null;
    },
    count: (collection, filter) => new CollectionReader(server, { database, collection }).count(encode(filter)),
    async dropEmpty(collection) {
      // eslint-disable-next-line docferry/destruction-gate -- the store's own collection, once it holds nothing
      await unless([Code.namespaceNotFound], server.change(database, { drop: collection }));
    },
    async write(verb, collection, statements) {
      const total = { matched: 0, duplicates: 0 };
      const limit = { weight: COMMAND_BYTES, of: (statement: Buffer) => statement.length };
      for (const some of chunked(statements.map(encode), server.capabilities.maxWriteBatch, limit)) {
        const command = { [verb]: collection, [STATEMENT_FIELD[verb]]: new DocumentSequence(some), ordered: false };
        const { n = 0, writeErrors = [] } = await server.changeOnce(database, command);
        const other = writeErrors.find(({ code }) => code !== Code.duplicateKey);
        if (other) throw new ReportedError(other.code, other.errmsg);
        total.matched += n;
        total.duplicates += writeErrors.length;
      }
      return total;
    },
  };
  const write = servers.platformOf(label).metering?.storeWriter(database, throughput) ?? plain.write;
  return {
    ...plain,
    write(verb, collection, statements) {
      // A platform may fail where MongoDB matches nothing in a collection that is missing.
      const creates = verb === 'insert' || statements.some((statement) => statement.upsert);
      return retrying(async (setbacks) => {
        const total = await unless(creates ? [] : [Code.namespaceNotFound], write(verb, collection, statements));
        return { matched: 0, duplicates: 0, ...total, repeated: setbacks > 0 };
      });
    },
  };
}
