import type { MongoClient, MongoClientOptions } from 'mongodb';
import { DocferryError } from '../../model/errors.js';
import type { MongoSpec, ServerSpec } from '../../model/mongo-spec.js';
import { scrub } from '../../model/scrub.js';
import type { Secrets } from '../../model/spec.js';
import { Cursor } from './cursor.js';
import type { Dialect, Hello } from './dialect.js';
import { dialectOf } from './dialect.js';
import type { Command, DriverName } from './driver.js';
import { createClient, openCursor, sendCommand } from './driver.js';
import { Code, codeOf, ReportedError } from './errors.js';
import type { Position } from './position.js';
import { positionOfParts } from './position.js';

const CONNECT_MS = 8000;

export interface WriteFailure {
  /** Of the statement within its command. */
  index: number;
  code: number;
  errmsg: string;
}

export interface WriteReply {
  n?: number;
  writeErrors?: WriteFailure[];
  writeConcernError?: { code: number; errmsg: string };
}

/** One MongoDB deployment, reached with raw commands. */
export class Server {
  private constructor(
    readonly label: string,
    readonly address: string,
    readonly hello: Hello,
    readonly dialect: Dialect,
    private readonly client: MongoClient,
  ) {}

  static async connect(label: string, server: ServerSpec, spec: MongoSpec, secrets: Secrets): Promise<Server> {
    const options: MongoClientOptions = {
      serverSelectionTimeoutMS: CONNECT_MS,
      connectTimeoutMS: CONNECT_MS,
      // docferry repeats writes itself, and Cosmos DB refuses the driver's way of doing so.
      retryWrites: false,
      ...(spec.compression === 'zlib' ? { compressors: ['zlib'], zlibCompressionLevel: 1 } : {}),
    };
    const open = async (driver: DriverName): Promise<Server> => {
      const client = createClient(driver, secrets.servers[label]?.url ?? '', options);
      try {
        await client.connect();
        const hello = (await sendCommand(client.db('admin'), { isMaster: 1 })) as Hello;
        return new Server(label, server.address, hello, dialectOf(hello), client);
      } catch (error) {
        await client.close().catch(() => undefined);
        throw error;
      }
    };
    return open('mongodb')
      .catch((error: unknown) => (isTooOld(error) ? open('mongodb-compat') : Promise.reject(error as Error)))
      .catch((error: unknown) => Promise.reject(refusal(`${label} (${server.address})`, error, secrets)));
  }

  async command<Reply = unknown>(database: string, command: Command): Promise<Reply> {
    return (await sendCommand(this.client.db(database), command)) as Reply;
  }

  /** A command that changes something. It has taken effect on a majority when this resolves. */
  async change<Reply = WriteReply>(database: string, command: Command): Promise<Reply> {
    const reply = await this.command<Reply & WriteReply>(database, { ...command, writeConcern: { w: 'majority' } });
    if (reply.writeConcernError) throw new ReportedError(reply.writeConcernError.code, reply.writeConcernError.errmsg);
    return reply;
  }

  /** `command` gets the size that the first page should have. */
  cursor(
    database: string,
    command: (batchSize: number | undefined) => Command,
    options: { secondary?: boolean; awaitMs?: number } = {},
  ): Cursor {
    const readPreference = options.secondary ? 'secondaryPreferred' : 'primary';
    return new Cursor((size) => openCursor(this.client.db(database), command(size), { readPreference, ...options }));
  }

  /** The time of the latest write, and how far the server's clock is ahead of ours. Null without cluster times. */
  async now(): Promise<{ position: Position; clockOffsetMs: number } | null> {
    type Reply = Hello & { operationTime?: { getHighBits(): number; getLowBits(): number } };
    const { operationTime, localTime } = await this.command<Reply>('admin', { isMaster: 1 });
    if (!this.dialect.clusterTime || !operationTime) return null;
    return {
      position: positionOfParts(operationTime.getHighBits(), operationTime.getLowBits()),
      clockOffsetMs: localTime ? localTime.getTime() - Date.now() : 0,
    };
  }

  close(): Promise<void> {
    return this.client.close();
  }
}

function isTooOld(error: unknown): boolean {
  return error instanceof Error && /maximum wire version/.test(error.message);
}

function refusal(server: string, error: unknown, secrets: Secrets): DocferryError {
  const cause = scrub(error instanceof Error ? error.message : String(error), secrets);
  if (codeOf(error) === Code.authenticationFailed || /auth(entication)? failed|bad auth/i.test(cause)) {
    return new DocferryError(
      'refused',
      `Authentication failed at ${server}: the user name or password is wrong.`,
      'Check both in the URL, and its authSource. Characters such as @ : / % in a password must be percent-encoded.',
    );
  }
  if (error instanceof Error && /^Mongo(Parse|InvalidArgument|API|MissingCredentials)Error$/.test(error.name)) {
    return new DocferryError('usage', `The URL of ${server} cannot be used: ${cause}`, 'Correct its options.');
  }
  return new DocferryError(
    'refused',
    `Cannot reach ${server}: ${cause}`,
    'Check the host, the port, TLS and firewalls. Through a tunnel to one member of a replica set, add directConnection=true.',
  );
}
