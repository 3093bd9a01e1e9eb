import type { ClientOptions, Host, QueryOptions } from 'cassandra-driver';
import { Client, types } from 'cassandra-driver';
import type { Wait } from '../../job/status.js';
import { NAMED_AFTER_SECONDS } from '../../job/status.js';
import { DocferryError, TransientError } from '../../messages/errors.js';
import { scrub } from '../../messages/redaction.js';
import { listOf } from '../../messages/wording.js';
import type { CassandraSpec, ConsistencyLevel, Side } from '../../spec/cassandra-spec.js';
import { credentialLabel } from '../../spec/cassandra-spec.js';
import type { Secrets } from '../../spec/config.js';
import { clientOptions } from './driver-setup.js';
import { refreshOneAtATime } from './driver-setup.js';
import type { Execution, Routing } from './encoded-writes.js';
import { BoundValues, EncodedWrites } from './encoded-writes.js';
import { classifyError, isAuthTimeout, isCutOff, isUnprepared } from './errors.js';
import type { RawRows, Value } from './raw-rows.js';
import './raw-rows.js';
import { repeated } from './retry.js';
import { dropSilentConnections } from './driver-setup.js';

/** An undefined parameter is left unset, which writes nothing. */
export interface Statement {
  query: string;
  params: (Value | undefined)[];
}

export interface Page {
  rows: RawRows;
  /** The server's paging position; null after the last page. */
  next: string | null;
}

export interface ReadOptions {
  size: number;
  after?: string | null;
  consistency?: ConsistencyLevel;
}

/** One side's connections. */
export class Cluster {
  /** When each request that is under way was sent, oldest first, by `performance.now()`. */
  private readonly pending = new Set<{ sentAt: number }>();
  private answeredAt = performance.now();
  private readonly encoded: EncodedWrites | null;

  private constructor(
    readonly side: Side,
    readonly address: string,
    readonly role: string,
    private readonly client: Client,
    private readonly levels: CassandraSpec['consistency'],
    /** Opens other connections, on which Cassandra 3 shows the hidden columns of compact tables. */
    readonly connectWithoutCompact: () => Promise<Cluster>,
  ) {
    this.encoded = EncodedWrites.of(client, levelOf(levels.write));
  }

  static async connect(side: Side, spec: CassandraSpec, secrets: Secrets, noCompact = false): Promise<Cluster> {
    const { bundle, contactPoints } = spec[side];
    const address = bundle ?? contactPoints.join(',');
    const role = secrets.servers[credentialLabel(side, 'username')]?.key ?? '';
    const connect = async (): Promise<Cluster> => {
      const client = new Client({ ...(await clientOptions(side, spec, secrets)), protocolOptions: { noCompact } });
      refreshOneAtATime(client);
      try {
        await client.connect();
        return new Cluster(side, address, role, client, spec.consistency, () =>
          Cluster.connect(side, spec, secrets, true),
        );
      } catch (error) {
        await client.shutdown();
        throw error;
      }
    };
    try {
      return await repeated(connect, (error) => isAuthTimeout(error) || isCutOff(error));
    } catch (error) {
      if (error instanceof DocferryError) throw error;
      const { message, remedy } = classifyError(error);
      throw new DocferryError(
        'refused',
        scrub(`Cannot connect to the ${side} at ${address}: ${message}`, secrets),
        remedy ?? `Check the spark.cdm.connect.${side} properties, and that the cluster is up.`,
      );
    }
  }

  get hostIds(): string[] {
    return this.client.hosts.values().map(({ hostId }) => String(hostId));
  }

  /** How many nodes each data centre has. The local one comes first. */
  get dataCentres(): Map<string, number> {
    const nodes = new Map<string, number>();
    const hosts = this.client.hosts.values();
    for (const { datacenter } of [
      ...hosts.filter((it) => this.isLocal(it)),
      ...hosts.filter((it) => !this.isLocal(it)),
    ]) {
      nodes.set(datacenter, (nodes.get(datacenter) ?? 0) + 1);
    }
    return nodes;
  }

  /** Those that the nodes own, in no order. */
  get tokens(): bigint[] {
    return this.client.hosts.values().flatMap(({ tokens }) => (tokens ?? []).map(BigInt));
  }

  get takesEncoded(): boolean {
    return this.encoded !== null;
  }

  /** What this cluster keeps this process waiting for. */
  waits(): Wait[] {
    const hosts = this.client.hosts.values();
    const down = hosts.filter((host) => !host.isUp()).map(({ address }) => address);
    const [oldest] = this.pending;
    const since = down.length === hosts.length ? this.answeredAt : (oldest?.sentAt ?? Infinity);
    const seconds = Math.round((performance.now() - since) / 1000);
    if (seconds < NAMED_AFTER_SECONDS) return [];
    const message = `The ${this.side} (${this.address}) does not answer.${down.length > 0 ? ` Down: ${listOf(down)}.` : ''}`;
    return [{ server: this.side, seconds, message, remedy: 'Look at its nodes with nodetool status and tpstats.' }];
  }

  /** For schemas and bookkeeping: the driver decodes the rows, and all pages are read. */
  async query<Row>(query: string, params: unknown[] = []): Promise<Row[]> {
    const options = { prepare: true, consistency: levelOf('LOCAL_QUORUM'), serialConsistency: levelOf('LOCAL_SERIAL') };
    const rows: Row[] = [];
    let pageState: string | undefined;
    do {
      const request = (): Promise<types.ResultSet> =>
        this.guarded(() => this.client.execute(query, params, { ...options, pageState }));
      const result = await (query.startsWith('SELECT') ? repeated(request) : request());
      for (const row of result.rows ?? []) rows.push(row as Row);
      pageState = result.pageState;
    } while (pageState);
    return rows;
  }

  /** Reads a table that each node keeps for itself. The answers are by host id; a node that gives none is left out. */
  async queryNodes<Row>(query: string, params: unknown[] = []): Promise<Map<string, Row[]>> {
    const hosts = this.client.hosts.values().filter((host) => host.isUp() && this.isLocal(host));
    const answers = await Promise.all(
      hosts.map(async (host): Promise<[string, Row[]][]> => {
        try {
          const { rows } = await this.guarded(() => this.client.execute(query, params, { host }));
          return [[String(host.hostId), rows as Row[]]];
        } catch (error) {
          if (classifyError(error).passing) return [];
          throw error;
        }
      }),
    );
    if (answers.flat().length === 0) throw new TransientError(`No node of the ${this.side} answers.`);
    return new Map(answers.flat());
  }

  /** Whether the first column of the query's result is a list. */
  async givesList({ query, params }: Statement): Promise<boolean> {
    const options = { prepare: true, consistency: levelOf('LOCAL_ONE') };
    const { columns } = await repeated(() => this.guarded(() => this.client.execute(query, params, options)));
    return columns[0]?.type.code === types.dataTypes.list;
  }

  /** Resolves when the nodes agree on the new schema. The statement must be safe to repeat. */
  async changeSchema(query: string): Promise<void> {
    await repeated(() => this.guarded(() => this.client.execute(query)));
  }

  /** The query's first column must bear `RAW_ALIAS`. */
  async read({ query, params }: Statement, { size, after, consistency }: ReadOptions): Promise<Page> {
    const options: QueryOptions = {
      prepare: true,
      fetchSize: size,
      pageState: after ?? undefined,
      consistency: levelOf(consistency ?? this.levels.read),
    };
    const result = await repeated(() => this.guarded(() => this.client.execute(query, params, options)));
    return { rows: result.rows as unknown as RawRows, next: result.pageState ?? null };
  }

  /** For bookkeeping: the driver encodes the values. */
  write(
    statements: { query: string; params: unknown[] }[],
    counter = false,
    level = this.levels.write,
  ): Promise<unknown> {
    const options = { prepare: true, consistency: levelOf(level), logged: false, counter };
    const [first] = statements;
    if (!first) return Promise.resolve();
    return this.guarded(() =>
      statements.length === 1
        ? this.client.execute(first.query, first.params, options)
        : this.client.batch(statements, options),
    );
  }

  /** Sends the statements in one request, once: after an error, they may or may not have been applied. */
  writeRows(routing: Routing, statements: Statement[], counter: boolean): Promise<unknown> {
    if (!this.encoded) return this.write(statements, counter);
    const executions = statements.map(({ query, params }) => new BoundValues(query, params));
    return this.writeEncoded(routing, executions, counter);
  }

  /** Only for a cluster that `takesEncoded`. */
  writeEncoded(routing: Routing, executions: Execution[], counter = false): Promise<unknown> {
    const { encoded } = this;
    if (!encoded) throw new Error('The cluster speaks another protocol.');
    return this.guarded(() => encoded.send(routing, executions, counter));
  }

  close(): Promise<void> {
    return this.client.shutdown();
  }

  private isLocal(host: Host): boolean {
    const { loadBalancing } = (this.client as unknown as { options: Required<ClientOptions> }).options.policies;
    return loadBalancing?.getDistance(host) === types.distance.local;
  }

  /**
   * A change of schema voids prepared statements. If one cannot be prepared again, the driver hides why, so it is made
   * to start afresh. The server has not run such a request, nor one whose role it could not check, so both are repeated.
   */
  private async guarded<Result>(request: () => Promise<Result>): Promise<Result> {
    const pending = { sentAt: performance.now() };
    this.pending.add(pending);
    try {
      const result = await request().catch((error: unknown) => {
        if (isAuthTimeout(error)) return repeated(request, isAuthTimeout);
        if (!isUnprepared(error)) throw error;
        this.client.metadata.clearPrepared();
        this.encoded?.forgetPrepared();
        return request();
      });
      this.answeredAt = performance.now();
      return result;
    } catch (error) {
      if (classifyError(error).timedOut) dropSilentConnections(this.client);
      throw error;
    } finally {
      this.pending.delete(pending);
    }
  }
}

const LEVELS = new Map(
  Object.entries(types.consistencies).map(([name, code]) => [
    name.replace(/[A-Z]/g, '_$&').toUpperCase(),
    Number(code),
  ]),
);

function levelOf(level: ConsistencyLevel): number {
  const code = LEVELS.get(level);
  if (code === undefined) throw new Error(`The driver has no consistency level ${level}.`);
  return code;
}
