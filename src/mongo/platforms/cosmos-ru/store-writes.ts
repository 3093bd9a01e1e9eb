import { setTimeout as sleep } from 'node:timers/promises';
import { chunked } from '../../../batching/chunks.js';
import { encode } from '../../../bson/build.js';
import type { StoreDatabase } from '../../../store/store-database.js';
import { DocumentSequence } from '../../connection/driver.js';
import { classifyMongoError, Code } from '../../connection/errors.js';
import { backOffMs, patiently } from '../../connection/retry.js';
import type { Server, Verb, WriteReply } from '../../connection/server.js';
import { STATEMENT_FIELD } from '../../write/statements.js';
import { reportedError } from '../cosmos-common/errors.js';
import { type Outcome, outcomeOfError, outcomeOfReply } from './batch-outcome.js';
import { change, exists, fieldsOf, storeOffer } from './offers.js';

/** A long list of findings goes in small steps, and rests longer when throttled, so that leases and checkpoints pass. */
const BULK = { statements: 20, bytes: 1024 * 1024, restMs: 200 };

/**
 * The store's writes on an RU account. Its collection gets throughput of its own, so that it neither takes from the
 * data's nor waits behind it.
 */
export function ruStoreWrites(server: Server, database: string, throughput: number | null): StoreDatabase['write'] {
  const created = new Set<string>();
  const create = async (collection: string): Promise<void> => {
    const owner = { database, collection };
    const offer = fieldsOf(storeOffer(throughput));
    if (await exists(server, owner)) return;
    await patiently(() => change(server, 'Create', owner, offer)).catch((error: unknown) => {
      // Another process came first, or the account takes no such throughput: then the first insert creates it.
      if (classifyMongoError(error).passing) throw error;
    });
  };
  const send = (verb: Verb, collection: string, statements: Buffer[]): Promise<Outcome> => {
    const command = { [verb]: collection, [STATEMENT_FIELD[verb]]: new DocumentSequence(statements), ordered: false };
    return server.once<WriteReply>(database, command).then(
      (reply) => outcomeOfReply(reply, statements.length),
      (error: unknown) => outcomeOfError(error, statements.length) ?? Promise.reject(error as Error),
    );
  };

  return async (verb, collection, statements) => {
    if (verb !== 'delete' && statements.length > 0 && !created.has(collection)) {
      await create(collection);
      created.add(collection);
    }
    const total = { matched: 0, duplicates: 0 };
    const limit = { weight: BULK.bytes, of: (statement: Buffer) => statement.length };
    const queue = chunked(statements.map(encode), BULK.statements, limit);
    for (let sent = queue.shift(), refusals = 0; sent; sent = queue.shift()) {
      const { failures, unwritten, unknown, accepted, setback } = await send(verb, collection, sent);
      const other = failures.find(({ code }) => code !== Code.duplicateKey);
      if (other) throw reportedError(other);
      // A conditional write that may have happened cannot be repeated: it would take its own success for a conflict.
      if (setback && (!setback.throttled || (statements.length === 1 && unknown.length > 0))) throw setback.error;
      total.matched += accepted ?? 0;
      total.duplicates += failures.length;
      refusals = setback ? refusals + 1 : 0;
      if (!setback) continue;
      // In halves, or a batch that always breaks off at the same place would never get past it.
      const again = sent.filter((_, index) => unwritten.includes(index) || unknown.includes(index));
      queue.unshift(...chunked(again, Math.ceil(sent.length / 2)));
      await sleep(setback.retryAfterMs + (statements.length > 1 ? BULK.restMs : 0) + backOffMs('', refusals));
    }
    return total;
  };
}
