import type { Db, MongoClient, MongoClientOptions } from 'mongodb';
import { Gatherer } from '../../batching/gatherer.js';
import { LATE, succeedsWithin, within } from '../../batching/time-limit.js';
import type { Secrets } from '../../spec/config.js';
import type { MongoSpec } from '../../spec/mongo-spec.js';
import type { Capabilities, Hello } from './capabilities.js';
import { connectRefusal, failureIfTooOld, isTooOld } from './connect-errors.js';
import { Cursor } from './cursor.js';
import { buildsIndexes, Deadlines, labelOf, type PendingRequest, type RequestLabel } from './deadlines.js';
import type { DriverName } from './driver-modules.js';
import { type Command, createClient, openCursor, type ReplyCursor, sendCommand } from './driver.js';
import { Code, DeadlineError, explained, type ExplainError, ReportedError, StuckMemberError } from './errors.js';
import type { IndexSpelling } from './index-spelling.js';
import { HEARTBEAT_MS, Members } from './members.js';
import { namespaceOf } from './namespace.js';
import { latest, type Position, positionOfReply, type Timed } from './position.js';
import { withReadConcern } from './read-concern.js';
import { ReplicaLag } from './replica-lag.js';
import { isThrottle, patiently, retrying } from './retry.js';

const CONNECT_MS = 8000;
/** After a lost connection the driver sends nothing until it has looked at the server again, by default after 500 ms. */
const RECHECK_MS = 40;
/** The server should give up on a majority before docferry gives up on the server, which frees the connection. */
const MAJORITY_MARGIN_MS = 3000;
/** A request may have waited this long for a connection. */
const UNSENT_SECONDS = 10;
const QUICK_ANSWER_MS = 3000;
const CLOSE_PATIENCE_MS = 1000;

export type Verb = 'insert' | 'update' | 'delete';

/** How to talk to a server, once its platform is known. */
export interface Protocol {
  capabilities: Capabilities;
  explainError?: ExplainError;
  indexSpelling?: IndexSpelling;
}

/** Tells the platform from the handshake. `ask` sends a command to the database admin. */
export type Identify = (hello: Hello, ask: (command: Command) => Promise<unknown>) => Promise<Protocol>;

export interface WriteFailure {
  /** Of the statement within its command. */
  index: number;
  code: number;
  errmsg: string;
}

export interface WriteReply extends Timed {
  n?: number;
  writeErrors?: WriteFailure[];
  writeConcernError?: { code: number; errmsg: string };
}

export interface Clock {
  /** Of the latest write. */
  position: Position;
  /** How far the server's clock is ahead of ours. */
  clockOffsetMs: number;
}

/** One MongoDB deployment, reached with raw commands. Each has a deadline. */
export class Server {
  /** The position of the latest write that was acknowledged through this object. */
  latestWrite: Position | null = null;
  secondariesAvoidedAt = -Infinity;
  readonly deadlines: Deadlines;
  readonly replicaLag: ReplicaLag;
  private readonly databases = new Map<string, Db>();
  private readonly clockReads = new Gatherer<void, Clock | null>((asked) =>
    this.readClock().then((clock) => asked.map(() => clock)),
  );
  private own: { server: Promise<Server>; busy: boolean } | null = null;

  private constructor(
    readonly label: string,
    /** For messages, such as `the source (db1:27017)`. */
    readonly title: string,
    readonly address: string,
    readonly hello: Hello,
    readonly members: Members,
    private readonly protocol: Protocol,
    private readonly client: MongoClient,
    private readonly connectAgain: (options: MongoClientOptions) => MongoClient,
  ) {
    this.deadlines = new Deadlines(title, (request) => this.progressOf(request));
    this.replicaLag = new ReplicaLag(protocol.capabilities.readsMayLag ?? false);
  }

  get capabilities(): Capabilities {
    return this.protocol.capabilities;
  }

  /** It stays with one member, whatever that is. */
  get isDirect(): boolean {
    return this.client.options.directConnection;
  }

  get indexSpelling(): IndexSpelling | undefined {
    return this.protocol.indexSpelling;
  }

  static async connect(
    {
      label,
      title,
      address,
      compression,
    }: Pick<Server, 'label' | 'title' | 'address'> & Pick<MongoSpec, 'compression'>,
    secrets: Secrets,
    identify: Identify,
  ): Promise<Server> {
    const options: MongoClientOptions = {
      serverSelectionTimeoutMS: CONNECT_MS,
      connectTimeoutMS: CONNECT_MS,
      heartbeatFrequencyMS: HEARTBEAT_MS,
      minHeartbeatFrequencyMS: RECHECK_MS,
      // A streaming monitor cannot be asked to look again, and answers only at its next heartbeat.
      serverMonitoringMode: 'poll',
      // docferry repeats writes itself, and some platforms refuse the driver's way of doing so.
      retryWrites: false,
      ...(compression === 'zlib' ? { compressors: ['zlib'], zlibCompressionLevel: 1 } : {}),
    };
    const open = async (driver: DriverName): Promise<Server> => {
      const clientWith = (more: MongoClientOptions): MongoClient =>
        createClient(driver, secrets.servers[label]?.url ?? '', { ...options, ...more });
      const client = clientWith({});
      const members = new Members();
      members.listenTo(client);
      // Connecting again would reopen a client that has been closed.
      const abandoned = new AbortController();
      const greet = async (): Promise<[Hello, Protocol]> => {
        await Promise.race([retrying(() => client.connect(), abandoned.signal), failureIfTooOld(client)]);
        const ask = (command: Command): Promise<unknown> => sendCommand(client.db('admin'), command);
        const hello = (await retrying(() => ask({ isMaster: 1 }))) as Hello;
        return [hello, await retrying(() => identify(hello, ask))];
      };
      try {
        const greeted = await within(2 * CONNECT_MS, greet());
        if (greeted === LATE) throw new DeadlineError(`it has not answered within ${(2 * CONNECT_MS) / 1000} s`);
        const [hello, protocol] = greeted;
        return new Server(label, title, address, hello, members, protocol, client, clientWith);
      } catch (error) {
        abandoned.abort();
        await succeedsWithin(CLOSE_PATIENCE_MS, client.close());
        throw error;
      }
    };
    return open('mongodb')
      .catch((error: unknown) => (isTooOld(error) ? open('mongodb-compat') : Promise.reject(error as Error)))
      .catch((error: unknown) => Promise.reject(connectRefusal(title, error, secrets)));
  }

  /** Repeats it after a transient error, so it is not for a write that is made under a lease. */
  command<Reply = unknown>(database: string, command: Command): Promise<Reply> {
    return retrying(() => this.once(database, command));
  }

  once<Reply = unknown>(database: string, command: Command, rawList?: string): Promise<Reply> {
    return this.bounded(
      labelOf(database, command),
      sendCommand(this.database(database), withReadConcern(command, this.capabilities), rawList),
    ) as Promise<Reply>;
  }

  /** A command that changes something, and may do so twice. It has taken effect on a majority when this resolves. */
  change<Reply = WriteReply>(database: string, command: Command): Promise<Reply> {
    return retrying(() => this.changeOnce(database, command));
  }

  async changeOnce<Reply = WriteReply>(database: string, command: Command): Promise<Reply> {
    const label = labelOf(database, command);
    const limitMs = this.deadlines.limitMs(label);
    const wtimeout = this.capabilities.clusterTime ? Math.round(limitMs - MAJORITY_MARGIN_MS) : undefined;
    const sentAt = performance.now();
    const reply = await this.once<Reply & WriteReply>(database, {
      ...command,
      writeConcern: { w: 'majority', wtimeout },
    });
    const failure = reply.writeConcernError;
    if (failure?.code === Code.writeConcernTimeout && wtimeout && performance.now() - sentAt >= wtimeout) {
      this.deadlines.raiseLimit(label, limitMs);
      throw new DeadlineError(
        `A write has not reached a majority of ${this.title} within ${Math.round(wtimeout / 1000)} s.`,
      );
    }
    if (failure) throw new ReportedError(failure.code, failure.errmsg);
    if (this.capabilities.clusterTime) this.latestWrite = latest(this.latestWrite, positionOfReply(reply));
    return reply;
  }

  /**
   * `command` gets the size that the first page should have. With `secondaryAt` it goes to a secondary, unless one is
   * stuck before that position. A first request that failed has opened nothing, and is repeated.
   */
  cursor(
    database: string,
    command: (batchSize: number | undefined) => Command,
    { secondaryAt, awaitMs }: { secondaryAt?: Position | null; awaitMs?: number } = {},
  ): Cursor {
    const stuck = (): Error | null =>
      secondaryAt && this.members.lagging(secondaryAt).length > 0 ? new StuckMemberError() : null;
    return new Cursor((size) => {
      const opening = withReadConcern(command(size), this.capabilities);
      const label = labelOf(database, opening);
      let replies: ReplyCursor | undefined;
      const first = (): Promise<Buffer> => {
        void replies?.close();
        const secondary = Boolean(secondaryAt) && !stuck();
        if (secondaryAt && !secondary) this.secondariesAvoidedAt = performance.now();
        const readPreference = secondary ? 'secondaryPreferred' : 'primary';
        // A throttled `getMore` has read nothing.
        replies = openCursor(this.database(database), opening, { readPreference, survives: isThrottle, awaitMs });
        return this.bounded(label, replies.first(), secondary ? stuck : undefined);
      };
      const more = (batchSize: number | undefined): Promise<Buffer> =>
        this.bounded(label, (replies as ReplyCursor).more(batchSize));
      return {
        first: () => retrying(first),
        more: (batchSize) => patiently(() => more(batchSize)),
        close: async () => void (replies && (await within(CLOSE_PATIENCE_MS, replies.close()))),
      };
    });
  }

  /** Gives `use` a connection that nothing else uses meanwhile. Null while that is taken. */
  onOwnConnection<Result>(use: (server: Server) => Promise<Result>): Promise<Result> | null {
    const connect = async (): Promise<Server> => {
      const client = await this.connectAgain({ minPoolSize: 0, maxPoolSize: 1 }).connect();
      return new Server(
        this.label,
        this.title,
        this.address,
        this.hello,
        this.members,
        this.protocol,
        client,
        this.connectAgain,
      );
    };
    const own = (this.own ??= { server: connect(), busy: false });
    if (own.busy) return null;
    own.busy = true;
    own.server.catch(() => (this.own = null));
    return own.server.then(use).finally(() => (own.busy = false));
  }

  /** Null without cluster times. */
  now(): Promise<Clock | null> {
    return this.capabilities.clusterTime ? this.clockReads.ask() : Promise.resolve(null);
  }

  private async readClock(): Promise<Clock | null> {
    // A router's clock lacks the writes through other routers, until it has heard from every shard.
    if (this.capabilities.topology === 'sharded cluster')
      await this.command('admin', { listDatabases: 1, nameOnly: true });
    const reply = await this.command<Hello & Timed>('admin', { isMaster: 1 });
    const position = positionOfReply(reply);
    return position === null
      ? null
      : { position, clockOffsetMs: (reply.localTime?.getTime() ?? Date.now()) - Date.now() };
  }

  private bounded<Reply>(label: RequestLabel, request: Promise<Reply>, hopeless?: () => Error | null): Promise<Reply> {
    return this.deadlines
      .bound(label, request, hopeless)
      .catch((error: Error) => Promise.reject(explained(error, this.protocol.explainError)));
  }

  /** Listing one's own operations takes no privilege. A read that gets on yields now and then; one that is stuck does not. */
  private async progressOf(request: PendingRequest): Promise<string | null> {
    const running = { $gte: (performance.now() - request.sentAt) / 1000 - UNSENT_SECONDS };
    const ns = { $in: [request.subject, `${namespaceOf(request.subject).database}.$cmd`] };
    const asked = sendCommand(this.database('admin'), {
      currentOp: 1,
      $ownOps: true,
      active: true,
      ns,
      secs_running: running,
    });
    const reply = await within(QUICK_ANSWER_MS, asked as Promise<{ inprog?: { numYields?: number }[] }>);
    const operations = reply === LATE ? [] : (reply.inprog ?? []);
    if (buildsIndexes(request)) return operations.length > 0 ? String(performance.now()) : null;
    const yields = operations.reduce((sum, { numYields = 0 }) => sum + Number(numYields), 0);
    return yields > 0 ? String(yields) : null;
  }

  /** Making a `Db` resolves all the client's options again, which costs as much as a small command. */
  private database(name: string): Db {
    const database = this.databases.get(name) ?? this.client.db(name);
    this.databases.set(name, database);
    return database;
  }

  async close(): Promise<void> {
    this.deadlines.close();
    const own = this.own?.server.then((server) => server.close());
    // Closing says goodbye to the server, which a frozen one never answers.
    await within(CLOSE_PATIENCE_MS, Promise.allSettled([this.client.close(), own]));
  }
}
