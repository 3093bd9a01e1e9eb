import { encode } from '../../../src/bson/build.js';
import { fieldOf } from '../../../src/bson/elements.js';
import type { Session } from './account.js';
import * as catalog from './catalog.js';
import { customAction } from './extension-commands.js';
import { type Faults, runWithFault } from './faults.js';
import { authenticate, buildInfo, hello, lastRequestStatistics } from './handshake.js';
import { createIndexes, dropIndexes } from './indexes.js';
import { read } from './reads.js';
import { Refusal, tooLarge, unsupported } from './refusals.js';
import { currentOp, listIndexes } from './ru-limits.js';
import { VCORE_HANDLERS } from './vcore/handlers.js';
import { type Command, edit, plain } from './wire.js';
import { findAndModify, write } from './writes.js';

type Handlers = Record<string, (session: Session, command: Command) => Buffer | Promise<Buffer>>;

const each = (names: string, handler: Handlers[string]): Handlers =>
  Object.fromEntries(names.split(' ').map((name) => [name, handler]));
const forward: Handlers[string] = ({ upstream }, { body }) => upstream.send(body);

const BEFORE_LOGIN: Handlers = {
  ...each('hello isMaster ismaster', hello),
  ...each('buildInfo buildinfo', buildInfo),
  ...each('saslStart saslContinue', authenticate),
  ...each('ping endSessions', forward),
};

const COMMON: Handlers = {
  ...BEFORE_LOGIN,
  ...each('insert update delete', write),
  ...each('find getMore aggregate count distinct', read),
  ...each('killCursors listIndexes collStats dbStats explain currentOp commitTransaction abortTransaction', forward),
  findAndModify,
  createIndexes,
  dropIndexes,
  create: catalog.create,
  drop: catalog.drop,
  dropDatabase: catalog.dropDatabase,
  listCollections: catalog.listCollections,
  listDatabases: catalog.listDatabases,
  shardCollection: catalog.shardCollection,
};

const RU_ONLY: Handlers = { customAction, getLastRequestStatistics: lastRequestStatistics };

const HANDLERS: Record<string, Handlers> = {
  RU: { ...COMMON, ...RU_ONLY, currentOp, listIndexes },
  VCORE: { ...COMMON, ...VCORE_HANDLERS },
};

function checkTransaction({ account, settings }: Session, { db, collection, body }: Command): void {
  if (settings.mode === 'VCORE' || !collection) return;
  if (settings.version === '3.6') throw unsupported('A transaction');
  const id = fieldOf(body, 'lsid')!.bytes.toString('hex');
  const namespace = `${db}.${collection}`;
  if (plain(body, 'startTransaction')) account.transactions.set(id, namespace);
  if (account.transactions.get(id) !== namespace || account.collections.get(namespace)?.shardKey) {
    throw unsupported('A transaction beyond one unsharded collection');
  }
}

function checkRetryable({ account, settings }: Session, { body, items }: Command): void {
  const unorderedBulk = items.length > 1 && plain(body, 'ordered') === false;
  const allowed =
    settings.mode === 'RU'
      ? account.can('EnableMongoRetryableWrites') && !unorderedBulk
      : !settings.vcoreRejectsRetryableWrites;
  if (allowed) return;
  throw new Refusal(
    2,
    'Retryable writes are not supported. Please disable retryable writes by specifying "retrywrites=false" in the connection string or an equivalent driver specific config.',
  );
}

async function run(session: Session, command: Command): Promise<Buffer> {
  const { account, settings } = session;
  const handler = HANDLERS[settings.mode][command.name];
  if (!session.authenticated && !BEFORE_LOGIN[command.name]) {
    throw new Refusal(13, `Command ${command.name} requires authentication`);
  }
  if (!handler && settings.mode === 'VCORE') throw new Refusal(115, `Unknown request received: ${command.name}`);
  if (!handler) throw unsupported(`Command ${command.name}`);
  if (command.messageBytes > account.maxMessageBytes) throw tooLarge();
  const inTransaction = fieldOf(command.body, 'autocommit') !== null;
  if (inTransaction) checkTransaction(session, command);
  else if (fieldOf(command.body, 'txnNumber')) checkRetryable(session, command);
  // Concerns are ignored, and no transaction number fences off an older writer.
  const body = edit(command.body, {
    writeConcern: undefined,
    readConcern: undefined,
    ...(!inTransaction && { txnNumber: undefined }),
  });
  const reply = await handler(session, { ...command, body });
  const timed = settings.mode === 'RU' && fieldOf(reply, 'operationTime');
  return timed ? edit(reply, { $clusterTime: undefined, operationTime: undefined }) : reply;
}

export async function answer(session: Session, command: Command, faults: Faults): Promise<Buffer> {
  const { account, observer } = session;
  const { counts } = account;
  const name = command.name === 'customAction' ? plain(command.body, 'customAction') : command.name;
  const request = { command: name, charge: 0, startedAt: performance.now(), durationMs: 0, delayMs: 0 };
  session.request = request;
  const fault = observer ? undefined : faults.take(name, command);
  const reply = await (
    fault ? runWithFault(session, command, fault, (part) => run(session, part)) : run(session, command)
  ).catch((error) => {
    if (error instanceof Refusal) return encode(error.reply);
    throw error;
  });
  request.durationMs = performance.now() - request.startedAt;
  if (session.observer) return reply;
  if (!BEFORE_LOGIN[name] && name !== 'getLastRequestStatistics') account.lastRequest = session.lastRequest = request;
  counts.commands[name] = (counts.commands[name] ?? 0) + 1;
  if (RU_ONLY[command.name]) counts.ruCommands++;
  const code = plain(reply, 'code');
  if (code) counts.errors[code] = (counts.errors[code] ?? 0) + 1;
  return reply;
}
