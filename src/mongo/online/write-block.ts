import { DocferryError } from '../../model/errors.js';
import type { Ledger } from '../../store/ledger.js';
import { digestOf } from '../../store/ledger.js';
import { Code, codeOf } from '../connection/errors.js';
import type { Server } from '../connection/server.js';
import type { EngineContext } from '../context.js';
import { storeLocations } from '../open-store.js';
import { isSameServer } from '../plan/server-checks.js';

const PREFIX = 'block.';

/** Blocks writes on a whole source deployment. The mark comes first, so that a crash leaves no block unknown. */
export async function blockWrites(context: EngineContext, label: string): Promise<void> {
  const { servers, spec, ledger } = context;
  const server = servers.get(label);
  const refuse = (reason: string): DocferryError =>
    new DocferryError(
      'refused',
      `Cannot block writes on ${label}: ${reason}.`,
      'Stop the application instead, and cut over without --block-writes.',
    );
  if (!server.dialect.schemaEvents) throw refuse('that needs MongoDB 6.0 or later');
  const written = [
    ...spec.tasks.map(({ destination }) => destination.server),
    ...storeLocations(spec).map((it) => it.server),
  ];
  if (
    written.some((other) => spec.servers[other]?.type === 'MONGODB' && isSameServer(server, servers.get(other), false))
  ) {
    throw refuse('docferry itself must write to that server');
  }
  await ledger.write('marks', PREFIX + digestOf(label), label);
  try {
    await setBlock(server, true);
  } catch (error) {
    if (codeOf(error) !== Code.unauthorized) throw error;
    await ledger.store.delete(ledger.shelf('marks'), [PREFIX + digestOf(label)]);
    throw refuse('the user lacks the privilege setUserWriteBlockMode');
  }
}

/** The labels of the servers that the ledger's job has blocked. */
export async function blockedServers(ledger: Ledger): Promise<string[]> {
  return (await ledger.store.list<string>(ledger.shelf('marks'), { prefix: PREFIX, limit: 1000 })).map(
    ({ value }) => value,
  );
}

/** Lifts the blocks that the ledger's job has set, and no others. */
export async function liftWriteBlocks({ servers }: EngineContext, ledger: Ledger): Promise<void> {
  for (const label of (await blockedServers(ledger)).filter((blocked) => servers.has(blocked))) {
    await setBlock(servers.get(label), false);
    await ledger.store.delete(ledger.shelf('marks'), [PREFIX + digestOf(label)]);
  }
}

export function howToLift(label: string): string {
  return `Writes on ${label} stay blocked. To lift the block, run there: db.adminCommand({ setUserWriteBlockMode: 1, global: false }). docferry rollback and docferry cleanup lift it too.`;
}

function setBlock(server: Server, global: boolean): Promise<unknown> {
  return server.command('admin', { setUserWriteBlockMode: 1, global });
}
