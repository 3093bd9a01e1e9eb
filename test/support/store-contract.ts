import { createHash } from 'node:crypto';
import { afterEach, beforeEach, expect, test } from 'vitest';
import type { Store } from '../../src/store/store.js';

/** One back end. A `place` is a name for a collection or container that nothing has used yet. */
export interface StoreBackEnd {
  open(place: string): Promise<Store>;
  /** Asked of the server, not of the store. */
  exists(place: string): Promise<boolean>;
  /** Rewrites every record there as a later release would. A store that outlasts no release has none. */
  setFormat?(place: string, format: number): Promise<void>;
}

const partition = { job: 'shop', kind: 'findings' };
const entriesOf = (ids: string[]) => ids.map((id) => ({ id, value: `of ${id}` }));
const byId = (a: { id: string }, b: { id: string }) => (a.id < b.id ? -1 : 1);
let places = 0;

/** The tests that every `Store` must pass. Call it inside a `describe`. */
export function storeContract(backEnd: StoreBackEnd): void {
  let place: string;
  let store: Store;
  /** Holds for another process. */
  let other: Store;

  beforeEach(async () => {
    place = `place${places++}`;
    [store, other] = await Promise.all([backEnd.open(place), backEnd.open(place)]);
  });
  afterEach(() => Promise.all([store.close(), other.close()]));

  test('finds nothing and creates nothing before the first write', async () => {
    expect(await store.get(partition, 'a')).toBeNull();
    expect(await store.getMany(partition, ['a'])).toEqual([]);
    expect(await store.list(partition, { limit: 5 })).toEqual([]);
    expect(await store.listIds(partition, { limit: 5 })).toEqual([]);
    expect(await store.count(partition)).toBe(0);
    expect(await store.swap(partition, { id: 'a', value: 1 }, 'stale')).toBeNull();
    await store.put(partition, []);
    await store.putIfAbsent(partition, []);
    await store.delete(partition, ['a']);
    await store.clear(partition);
    await store.erase(partition.job);
    expect(await backEnd.exists(place)).toBe(false);
    await other.put(partition, entriesOf(['a']));
    expect(await store.get(partition, 'a')).toMatchObject({ id: 'a', value: 'of a' });
  });

  test('gives back any JSON as it was written', async () => {
    const values = [
      ...[null, false, 0, '', [], 2 ** 53 - 1, 1e-320, 'é\u0000"\\😀\ud800'],
      JSON.parse('{"$set":{"a.b":1},"":2,"id":3,"_etag":4,"__proto__":{"x":5}}'),
      JSON.parse('['.repeat(200) + ']'.repeat(200)),
      '"'.repeat(495_000),
      createHash('shake256', { outputLength: 740_000 }).digest('base64'),
    ];
    const entries = values.map((value, index) => ({ id: String(100 + index), value }));
    await store.put(partition, entries);
    expect(JSON.stringify(await other.list(partition, { limit: 100 }))).toBe(JSON.stringify(entries));
    expect(await other.get(partition, '100')).toMatchObject({ value: null });
  });

  test('put overwrites, putIfAbsent does not, and delete passes over what is gone', async () => {
    await store.put(partition, entriesOf(['a', 'b', 'gone']));
    await store.put(partition, [{ id: 'a', value: 'new' }]);
    await store.putIfAbsent(partition, [{ id: 'b', value: 'ignored' }, ...entriesOf(['c'])]);
    await store.delete(partition, ['never', 'gone']);
    const found = await other.getMany(partition, ['c', 'gone', 'a', 'b', 'a']);
    expect(found.sort(byId)).toEqual([{ id: 'a', value: 'new' }, ...entriesOf(['b', 'c'])]);
    expect(await other.getMany(partition, [])).toEqual([]);
  });

  test('swap needs the current version, which every write changes', async () => {
    const entry = { id: 'lease', value: 1 };
    const first = await store.swap(partition, entry, null);
    expect(await other.get(partition, 'lease')).toEqual({ ...entry, version: first });
    expect(await other.swap(partition, entry, null)).toBeNull();
    const second = await other.swap(partition, entry, first);
    expect(second).toEqual(expect.any(String));
    expect(await store.swap(partition, entry, first)).toBeNull();
    await store.put(partition, [entry]);
    expect(await store.swap(partition, entry, second)).toBeNull();
    const { version } = (await store.get(partition, 'lease'))!;
    await store.delete(partition, ['lease']);
    expect(await store.swap(partition, entry, version)).toBeNull();
    expect(await store.get(partition, 'lease')).toBeNull();
  });

  test('racing swaps lose no update, from the very first write', async () => {
    const increment = async (racer: Store) => {
      for (;;) {
        const stored = await racer.get<number>(partition, 'n');
        if (await racer.swap(partition, { id: 'n', value: (stored?.value ?? 0) + 1 }, stored?.version ?? null)) return;
      }
    };
    await Promise.all([store, other, store, other, store, other].map(increment));
    expect((await store.get(partition, 'n'))?.value).toBe(6);
  });

  test('requests of one moment each get their own answer', async () => {
    const ids = Array.from({ length: 12 }, (_, index) => `id${index}`);
    const taken = ids.filter((_, index) => index % 3 === 0);
    const versions = () => Promise.all(ids.map(async (id) => (await store.get(partition, id))?.version ?? null));
    const swapAll = (value: string, expected: (string | null)[]) =>
      Promise.all(ids.map((id, index) => store.swap(partition, { id, value }, expected[index]!)));
    const expectOutcome = async (won: (string | null)[], value: string) => {
      expect(ids.filter((_, index) => won[index] === null)).toEqual(taken);
      const stored = await Promise.all(ids.map((id) => other.get(partition, id)));
      expect(stored.map((it) => it?.value)).toEqual(ids.map((id) => (taken.includes(id) ? `of ${id}` : value)));
      expect(stored.flatMap((it) => (taken.includes(it!.id) ? [] : it!.version))).toEqual(won.filter(Boolean));
    };
    const overwrite = () => Promise.all(entriesOf(taken).map((entry) => other.put(partition, [entry])));

    const none = await versions();
    await overwrite();
    await expectOutcome(await swapAll('first', none), 'first');
    const seen = await versions();
    await overwrite();
    await expectOutcome(await swapAll('second', seen), 'second');
  });

  test('lists in byte order, within a prefix and after any text', async () => {
    const ids = ['-', '.', '..', '0', '10', '9', ':', 'A', 'Z', '_', 'a', 'a-b', 'a.', 'a.b', 'aa', 'z'.repeat(200)];
    await store.put(partition, entriesOf(ids.toReversed()));
    expect(await store.get(partition, '..')).toMatchObject({ value: 'of ..' });
    expect(await store.list(partition, { limit: 3, after: '0' })).toEqual(entriesOf(['10', '9', ':']));
    for (const prefix of ['', 'a', 'a.', 'b']) {
      const within = ids.filter((id) => id.startsWith(prefix));
      expect(await store.count(partition, prefix)).toBe(within.length);
      for (const after of [undefined, '', "' OR ", 'a', 'a/', '~']) {
        const expected = within.filter((id) => id > (after ?? ''));
        expect(await store.listIds(partition, { prefix, after, limit: 100 })).toEqual(expected);
      }
    }
  });

  test('a list is short only at the end, however the server pages it', async () => {
    const ids = Array.from({ length: 230 }, (_, index) => String(1000 + index));
    await store.put(partition, entriesOf(ids));
    expect(await other.list(partition, { limit: 210 })).toEqual(entriesOf(ids.slice(0, 210)));
    expect(await other.listIds(partition, { after: ids[209], limit: 210 })).toEqual(ids.slice(210));
    expect(await other.count(partition)).toBe(230);
    const absent = Array.from({ length: 900 }, (_, index) => `absent${index}`);
    expect((await other.getMany(partition, [...absent, ...ids])).sort(byId)).toEqual(entriesOf(ids));
  });

  test('clear and erase keep to their prefix, partition and job', async () => {
    const sibling = { job: 'shop', kind: 'finding' };
    const strangers = ['shop:compare', 'Shop', 'shöp 2'].map((job) => ({ ...partition, job }));
    const partitions = [partition, sibling, ...strangers];
    const counts = () => Promise.all(partitions.map((each) => other.count(each)));
    for (const each of partitions) await store.put(each, entriesOf(['a.1', 'a.2', 'ab']));
    await store.clear(partition, 'a.');
    expect(await counts()).toEqual([1, 3, 3, 3, 3]);
    await store.clear(strangers[0]);
    expect(await counts()).toEqual([1, 3, 0, 3, 3]);
    await store.erase('shop');
    expect(await counts()).toEqual([0, 0, 0, 3, 3]);
  });

  test('erasing the last job removes the collection, and a later write brings it back', async () => {
    await other.put(partition, entriesOf(['a']));
    expect(await backEnd.exists(place)).toBe(true);
    await store.erase(partition.job);
    expect(await backEnd.exists(place)).toBe(false);
    expect(await other.get(partition, 'a')).toBeNull();
    expect(await other.count(partition)).toBe(0);
    await other.put(partition, entriesOf(['b']));
    expect(await store.listIds(partition, { limit: 5 })).toEqual(['b']);
  });

  const { setFormat } = backEnd;
  if (!setFormat) return;
  test('refuses records of a newer format', async () => {
    await store.put(partition, entriesOf(['a']));
    await setFormat(place, 999);
    const refusal = { kind: 'refused', remedy: 'Upgrade docferry.' };
    await expect(store.get(partition, 'a')).rejects.toMatchObject(refusal);
    await expect(store.getMany(partition, ['a'])).rejects.toMatchObject(refusal);
    await expect(store.list(partition, { limit: 1 })).rejects.toMatchObject(refusal);
  });
}
