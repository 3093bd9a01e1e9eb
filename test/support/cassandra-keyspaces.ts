/** Pairs of keyspaces on one server, and an oracle for them in which the server, not docferry, renders the values. */
import { randomBytes } from 'node:crypto';
import type { Properties } from './cassandra-jobs.js';
import type { Cassandra } from './cassandra.js';

export type JsonRow = Record<string, unknown>;

export class Keyspaces {
  private readonly suffix = randomBytes(4).toString('hex');
  readonly origin = `origin_${this.suffix}`;
  readonly target = `target_${this.suffix}`;

  private constructor(readonly server: Cassandra) {}

  static async create(server: Cassandra): Promise<Keyspaces> {
    const keyspaces = new Keyspaces(server);
    await keyspaces.run(
      "CREATE KEYSPACE $both WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}",
    );
    return keyspaces;
  }

  /** `$origin` and `$target` stand for the keyspaces, and a statement with `$both` runs for each. */
  async run(...statements: string[]): Promise<void> {
    for (const statement of statements) {
      for (const each of new Set(['$origin', '$target'].map((side) => statement.replaceAll('$both', () => side)))) {
        await this.server.client.execute(this.resolved(each));
      }
    }
  }

  /** The rows of a `SELECT JSON`, as the server's own text. */
  async texts(query: string): Promise<string[]> {
    const texts: string[] = [];
    for await (const row of await this.server.client.execute(this.resolved(query))) texts.push(row['[json]']);
    return texts;
  }

  async rows(query: string): Promise<JsonRow[]> {
    return (await this.texts(query.replace(/^SELECT/, 'SELECT JSON'))).map((text) => JSON.parse(text));
  }

  properties(table: string, more: Properties = {}): Properties {
    return {
      'schema.origin.keyspaceTable': `${this.origin}.${table}`,
      'schema.target.keyspaceTable': `${this.target}.${table}`,
      ...more,
    };
  }

  /** To the target keyspace of another server. */
  propertiesTo(other: Keyspaces, table: string, more: Properties = {}): Properties {
    return this.properties(table, {
      'connect.target.host': `127.0.0.1:${other.server.port}`,
      'schema.target.keyspaceTable': `${other.target}.${table}`,
      ...more,
    });
  }

  private resolved(statement: string): string {
    return statement.replaceAll('$origin', this.origin).replaceAll('$target', this.target);
  }
}
