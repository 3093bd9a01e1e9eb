/** Random tables and writes, as CQL text: the server encodes the values, so nothing of docferry's has a part in them. */
import fc from 'fast-check';

interface RandomType {
  cql: string;
  literal: fc.Arbitrary<string>;
  /** A key, a set's element and a map's key cannot hold a duration. */
  ordered: boolean;
}

export interface RandomTable {
  name: string;
  /** With `$both` and `$origin` for the keyspaces. */
  statements: string[];
  /** Quoted names of the columns outside the key. */
  valueColumns: string[];
  keyColumns: string[];
}

const quoted = (text: string): string => `'${text.replaceAll("'", "''")}'`;
const hex = (bytes: Uint8Array): string => `0x${Buffer.from(bytes).toString('hex')}`;
const signed = (bits: bigint): fc.Arbitrary<string> =>
  fc.bigInt({ min: -(2n ** (bits - 1n)), max: 2n ** (bits - 1n) - 1n }).map(String);
const floating = (value: number): string => (Object.is(value, -0) ? '-0.0' : String(value).replace('e+', 'e'));

const NATIVE: Record<string, fc.Arbitrary<string>> = {
  ascii: fc.string({ minLength: 1 }).map((text) => quoted(text.replaceAll('$', '?'))),
  text: fc.string({ unit: 'grapheme', minLength: 1 }).map((text) => quoted(text.replaceAll('$', '?'))),
  blob: fc.uint8Array({ minLength: 1 }).map(hex),
  boolean: fc.boolean().map(String),
  tinyint: signed(8n),
  smallint: signed(16n),
  int: signed(32n),
  bigint: signed(64n),
  varint: signed(200n),
  decimal: fc.tuple(signed(100n), fc.integer({ min: -60, max: 60 })).map(([digits, power]) => `${digits}0e${power}`),
  float: fc.float().map(floating),
  double: fc.double().map(floating),
  timestamp: signed(64n),
  date: fc.integer({ min: 0, max: 2 ** 32 - 1 }).map(String),
  time: fc.bigInt({ min: 0n, max: 86_399_999_999_999n }).map(String),
  uuid: fc.uuid({ version: 4 }),
  timeuuid: fc.uuid({ version: 1 }),
  inet: fc.oneof(fc.ipV4(), fc.constantFrom('::1', '2001:db8::ff')).map(quoted),
  duration: fc
    .tuple(fc.constantFrom('', '-'), fc.nat(), fc.nat(), fc.bigInt({ min: 0n, max: 2n ** 62n }))
    .map(([sign, months, days, nanoseconds]) => `${sign}${months}mo${days}d${nanoseconds}ns`),
};
const MAY_BE_EMPTY = ['ascii', 'text', 'int', 'bigint', 'varint', 'decimal', 'double', 'boolean', 'uuid', 'timestamp'];
const ODD_NAMES = ['select', 'Mixed Case', 'a"quote', '__proto__', "x'; --", 'ünï', 'token', 'docferry_raw_row'];

export function randomTable(name: string, seed: number, { plain = false } = {}): RandomTable {
  let draws = 0;
  const draw = <Value>(arbitrary: fc.Arbitrary<Value>): Value =>
    fc.sample(arbitrary, { seed: seed * 100_003 + draws++, numRuns: 1 })[0]!;
  const between = (min: number, max: number): number => draw(fc.noBias(fc.integer({ min, max })));
  const pick = <Item>(items: Item[]): Item => items[between(0, items.length - 1)]!;
  const statements: string[] = [];
  const several = (item: fc.Arbitrary<string>, brackets: string): fc.Arbitrary<string> =>
    fc.array(item, { maxLength: 4 }).map((items) => brackets[0] + items.join(', ') + brackets[1]);
  const orNull = ({ literal }: RandomType): fc.Arbitrary<string> => fc.option(literal, { nil: 'null' });

  const typeOf = (depth: number, frozen: boolean, ordered = false): RandomType => {
    const kind = pick(depth === 0 ? ['native'] : ['native', 'native', 'list', 'set', 'map', 'tuple', 'udt', 'vector']);
    const inner = (mustOrder = false): RandomType => typeOf(depth - 1, true, ordered || mustOrder);
    const made = (cql: string, literal: fc.Arbitrary<string>): RandomType => ({
      cql: frozen ? `frozen<${cql}>` : cql,
      literal,
      ordered,
    });
    if (kind === 'native' || (kind === 'vector' && ordered)) {
      const cql = pick(Object.keys(NATIVE).filter((each) => !ordered || each !== 'duration'));
      return { cql, literal: NATIVE[cql]!, ordered };
    }
    if (kind === 'vector') {
      const element = pick(['float', 'text', 'bigint']);
      const literal = fc.tuple(NATIVE[element]!, NATIVE[element]!).map((items) => `[${items.join(', ')}]`);
      return { cql: `vector<${element}, 2>`, literal, ordered };
    }
    const first = inner(kind === 'set' || kind === 'map');
    if (kind === 'list' || kind === 'set')
      return made(`${kind}<${first.cql}>`, several(first.literal, kind === 'list' ? '[]' : '{}'));
    const second = inner();
    if (kind === 'map') {
      const entry = fc.tuple(first.literal, second.literal).map((pair) => pair.join(': '));
      return made(`map<${first.cql}, ${second.cql}>`, several(entry, '{}'));
    }
    const fields = fc.tuple(orNull(first), orNull(second));
    if (kind === 'tuple')
      return made(
        `tuple<${first.cql}, ${second.cql}>`,
        fields.map((pair) => `(${pair.join(', ')})`),
      );
    const udt = `"${name} Type${statements.length}"`;
    statements.push(`CREATE TYPE $both.${udt} (a ${first.cql}, "B b" ${second.cql})`);
    return made(
      udt,
      fields.map(([a, b]) => `{a: ${a}, "B b": ${b}}`),
    );
  };

  const oddNames = [...ODD_NAMES];
  let columnCount = 0;
  const columns = (count: number, type: () => RandomType): (RandomType & { name: string })[] =>
    Array.from({ length: count }, () => {
      const [odd] = between(0, 2) === 0 ? oddNames.splice(between(0, ODD_NAMES.length), 1) : [];
      return { name: `"${(odd ?? `c${columnCount++}`).replaceAll('"', '""')}"`, ...type() };
    });
  const partition = columns(between(1, 2), () => typeOf(between(0, 1), true, true));
  const clustering = columns(between(0, 2), () => typeOf(between(0, 1), true, true));
  const statics = columns(clustering.length > 0 && !plain ? between(0, 2) : 0, () => typeOf(2, between(0, 3) === 0));
  const regular = columns(between(Number(plain), plain ? 4 : 9), () => typeOf(2, plain || between(0, 3) === 0));
  const names = (some: { name: string }[]): string[] => some.map((column) => column.name);
  const definitions = [...partition, ...clustering, ...statics, ...regular].map(
    (column) => `${column.name} ${column.cql}${statics.includes(column) ? ' STATIC' : ''}`,
  );
  const key = [`(${names(partition)})`, ...names(clustering)];
  const order = clustering.map((column) => `${column.name} ${pick(['ASC', 'DESC'])}`);
  statements.push(
    `CREATE TABLE $both.${name} (${definitions}, PRIMARY KEY (${key}))${order.length > 0 ? ` WITH CLUSTERING ORDER BY (${order})` : ''}`,
  );

  const using = (): string =>
    `USING TIMESTAMP ${between(1, 9) * 1e14 + between(0, 1e6)} AND TTL ${pick([0, 0, 40_000, 900_000])}`;
  const valueOf = ({ cql, literal }: RandomType): string =>
    MAY_BE_EMPTY.includes(cql) && between(0, 7) === 0 ? `blobAs${cql}(0x)` : draw(literal);
  const write = (keys: [string, string][], values: typeof regular): void => {
    const pairs = [...keys, ...values.filter(() => between(0, 3) > 0).map((column) => [column.name, valueOf(column)])];
    if (pairs.length === keys.length && values === statics) return;
    statements.push(
      `INSERT INTO $origin.${name} (${pairs.map(([each]) => each)}) VALUES (${pairs.map(([, each]) => each)}) ${using()}`,
    );
    for (const column of values.filter(() => between(0, 2) === 0)) {
      const [own, value] = [column.name, valueOf(column)];
      const changes = [`${own} = ${value}`];
      if (/^(list|set|map)</.test(column.cql)) changes.splice(0, 1, `${own} = ${own} + ${value}`);
      if (column.cql.startsWith('list<')) changes.push(`${own} = ${value} + ${own}`);
      if (column.cql.startsWith('"')) changes.push(`${own}.a = null`);
      statements.push(
        `UPDATE $origin.${name} ${using()} SET ${pick(changes)} WHERE ${keys.map((pair) => pair.join(' = ')).join(' AND ')}`,
      );
    }
  };
  const keyOf = (some: typeof regular): [string, string][] => some.map((column) => [column.name, draw(column.literal)]);
  for (let partitions = 0; partitions < 10; partitions++) {
    const keys = keyOf(partition);
    write(keys, statics);
    for (let rows = clustering.length > 0 ? between(0, 3) : 1; rows > 0; rows--)
      write([...keys, ...keyOf(clustering)], regular);
  }
  return {
    name,
    statements,
    keyColumns: names([...partition, ...clustering]),
    valueColumns: names([...statics, ...regular]),
  };
}
