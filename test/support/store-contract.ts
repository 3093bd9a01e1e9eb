import { createHash } from 'node:crypto';
import { afterEach, beforeEach, expect, test } from 'vitest';
import type { Store } from '../../src/store/store.js';

/** One back end. A `place` is a name for a collection or container that nothing has used yet. */
export interface StoreBackEnd {
  open(place: string): Promise<Store>;
  /** Asked of the server, not of the store. */
  exists(place: string): Promise<boolean>;
  /** Rewrites every record there as a later release would. */
  setFormat(place: string, format: number): Promise<void>;
}

const shelf = { job: 'shop', kind: 'findings' };
const entriesOf = (ids: string[]) => ids.map((id) => ({ id, value: `of ${id}` }));
const byId = (a: { id: string }, b: { id: string }) => (a.id < b.id ? -1 : 1);
let places = 0;

/** The tests that every `Store` must pass. Call it inside a `describe`. */
export function storeContract(backEnd: StoreBackEnd): void {
  let place: string;
  let store: Store;
  /** Stands for another process. */
  let other: Store;

  beforeEach(async () => {
    place = `place${places++}`;
    [store, other] = await Promise.all([backEnd.open(place), backEnd.open(place)]);
  });
  afterEach(() => Promise.all([store.close(), other.close()]));

  test('finds nothing and creates nothing before the first write', async () => {
    expect(await store.get(shelf, 'a')).toBeNull();
    expect(await store.getMany(shelf, ['a'])).toEqual([]);
    expect(await store.list(shelf, { limit: 5 })).toEqual([]);
    expect(await store.listIds(shelf, { limit: 5 })).toEqual([]);
    expect(await store.count(shelf)).toBe(0);
    expect(await store.swap(shelf, { id: 'a', value: 1 }, 'stale')).toBeNull();
    await store.put(shelf, []);
    await store.putIfAbsent(shelf, []);
    await store.delete(shelf, ['a']);
    await store.clear(shelf);
    await store.erase(shelf.job);
    expect(await backEnd.exists(place)).toBe(false);
    await other.put(shelf, entriesOf(['a']));
    expect(await store.get(shelf, 'a')).toMatchObject({ id: 'a', value: 'of a' });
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
    await store.put(shelf, entries);
    expect(JSON.stringify(await other.list(shelf, { limit: 100 }))).toBe(JSON.stringify(entries));
    expect(await other.get(shelf, '100')).toMatchObject({ value: null });
  });

  test('put overwrites, putIfAbsent does not, and delete passes over what is gone', async () => {
    await store.put(shelf, entriesOf(['a', 'b', 'gone']));
    await store.put(shelf, [{ id: 'a', value: 'new' }]);
    await store.putIfAbsent(shelf, [{ id: 'b', value: 'ignored' }, ...entriesOf(['c'])]);
    await store.delete(shelf, ['never', 'gone']);
    const found = await other.getMany(shelf, ['c', 'gone', 'a', 'b', 'a']);
    expect(found.sort(byId)).toEqual([{ id: 'a', value: 'new' }, ...entriesOf(['b', 'c'])]);
    expect(await other.getMany(shelf, [])).toEqual([]);
  });

  test('swap needs the current version, which every write changes', async () => {
    const entry = { id: 'lease', value: 1 };
    const first = await store.swap(shelf, entry, null);
    expect(await other.get(shelf, 'lease')).toEqual({ ...entry, version: first });
    expect(await other.swap(shelf, entry, null)).toBeNull();
    const second = await other.swap(shelf, entry, first);
    expect(second).toEqual(expect.any(String));
    expect(await store.swap(shelf, entry, first)).toBeNull();
    await store.put(shelf, [entry]);
    expect(await store.swap(shelf, entry, second)).toBeNull();
    const { version } = (await store.get(shelf, 'lease'))!;
    await store.delete(shelf, ['lease']);
    expect(await store.swap(shelf, entry, version)).toBeNull();
    expect(await store.get(shelf, 'lease')).toBeNull();
  });

  test('racing swaps lose no update, from the very first write', async () => {
    const increment = async (racer: Store) => {
      for (;;) {
        const stored = await racer.get<number>(shelf, 'n');
        if (await racer.swap(shelf, { id: 'n', value: (stored?.value ?? 0) + 1 }, stored?.version ?? null)) return;
      }
    };
    await Promise.all([store, other, store, other, store, other].map(increment));
    expect((await store.get(shelf, 'n'))?.value).toBe(6);
  });

  test('lists in byte order, within a prefix and after any text', async () => {
    const ids = ['-', '.', '..', '0', '10', '9', ':', 'A', 'Z', '_', 'a', 'a-b', 'a.', 'a.b', 'aa', 'z'.repeat(200)];
    await store.put(shelf, entriesOf(ids.toReversed()));
    expect(await store.get(shelf, '..')).toMatchObject({ value: 'of ..' });
    expect(await store.list(shelf, { limit: 3, after: '0' })).toEqual(entriesOf(['10', '9', ':']));
    for (const prefix of ['', 'a', 'a.', 'b']) {
      const within = ids.filter((id) => id.startsWith(prefix));
      expect(await store.count(shelf, prefix)).toBe(within.length);
      for (const after of [undefined, '', "' OR ", 'a', 'a/', '~']) {
        const expected = within.filter((id) => id > (after ?? ''));
        expect(await store.listIds(shelf, { prefix, after, limit: 100 })).toEqual(expected);
      }
    }
  });

  test('a list is short only at the end, however the server pages it', async () => {
    const ids = Array.from({ length: 230 }, (_, index) => String(1000 + index));
    await store.put(shelf, entriesOf(ids));
    expect(await other.list(shelf, { limit: 210 })).toEqual(entriesOf(ids.slice(0, 210)));
    expect(await other.listIds(shelf, { after: ids[209], limit: 210 })).toEqual(ids.slice(210));
    expect(await other.count(shelf)).toBe(230);
    const absent = Array.from({ length: 900 }, (_, index) => `absent${index}`);
    expect((await other.getMany(shelf, [...absent, ...ids])).sort(byId)).toEqual(entriesOf(ids));
  });

  test('clear and erase keep to their prefix, shelf and job', async () => {
    const sibling = { job: 'shop', kind: 'finding' };
    const strangers = ['shop:compare', 'Shop', 'shöp 2'].map((job) => ({ ...shelf, job }));
    const shelves = [shelf, sibling, ...strangers];
    const counts = () => Promise.all(shelves.map((each) => other.count(each)));
    for (const each of shelves) await store.put(each, entriesOf(['a.1', 'a.2', 'ab']));
    await store.clear(shelf, 'a.');
    expect(await counts()).toEqual([1, 3, 3, 3, 3]);
    await store.clear(strangers[0]);
    expect(await counts()).toEqual([1, 3, 0, 3, 3]);
    await store.erase('shop');
    expect(await counts()).toEqual([0, 0, 0, 3, 3]);
  });

  test('erasing the last job removes the collection, and a later write brings it back', async () => {
    await other.put(shelf, entriesOf(['a']));
    expect(await backEnd.exists(place)).toBe(true);
    await store.erase(shelf.job);
    expect(await backEnd.exists(place)).toBe(false);
    expect(await other.get(shelf, 'a')).toBeNull();
    expect(await other.count(shelf)).toBe(0);
    await other.put(shelf, entriesOf(['b']));
    expect(await store.listIds(shelf, { limit: 5 })).toEqual(['b']);
  });

  test('refuses records of a newer format', async () => {
    await store.put(shelf, entriesOf(['a']));
    await backEnd.setFormat(place, 999);
    const refusal = { kind: 'refused', remedy: 'Upgrade docferry.' };
    await expect(store.get(shelf, 'a')).rejects.toMatchObject(refusal);
    await expect(store.getMany(shelf, ['a'])).rejects.toMatchObject(refusal);
    await expect(store.list(shelf, { limit: 1 })).rejects.toMatchObject(refusal);
  });
}
