// What one would write in five minutes: a paged read, and 64 prepared inserts at a time. Arguments: port, from, to.
import { Client, concurrent } from 'cassandra-driver';

const [port, from, to] = process.argv.slice(2);
const client = new Client({ contactPoints: [`127.0.0.1:${port}`], localDataCenter: 'datacenter1' });
let pageState;
do {
  const page = await client.execute(`SELECT * FROM ${from}`, [], { prepare: true, fetchSize: 5000, pageState });
  const names = page.columns.map(({ name }) => name);
  const insert = `INSERT INTO ${to} (${names}) VALUES (${names.map(() => '?')})`;
  const rows = page.rows.map((row) => names.map((name) => row[name]));
  if (rows.length > 0) await concurrent.executeConcurrent(client, insert, rows, { concurrencyLevel: 64 });
  pageState = page.pageState;
} while (pageState);
await client.shutdown();
