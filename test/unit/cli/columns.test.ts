import fc from 'fast-check';
import picocolors from 'picocolors';
import { describe, expect, test } from 'vitest';
import { shortName } from '../../../src/cli/render/bars.js';
import { PaceMeter } from '../../../src/cli/render/pace.js';
import { renderFrame, renderLine } from '../../../src/cli/render/progress.js';
import { renderStatus } from '../../../src/cli/render/status.js';
import { renderTable } from '../../../src/cli/render/table.js';
import { widthOf, wrapped } from '../../../src/cli/render/width.js';
import type { Status } from '../../../src/client/follow.js';
import { collection, status } from './status-fixture.js';

const plain = picocolors.createColors(false);
const text = fc.string({ unit: fc.constantFrom(...'ab_., 注😀é'), maxLength: 200, size: 'max' });
const widest = (screen: string) => Math.max(...screen.split('\n').map(widthOf));
const frameOf = (shown: Status, meter = new PaceMeter()) =>
  renderFrame(shown, meter.read(shown), { columns: 80, rows: 24 }, plain);

describe('a table', () => {
  test('fits 80 columns and loses no character, whatever its cells', () => {
    const cell = fc.oneof(text, fc.nat().map(String));
    const rows = fc
      .integer({ min: 1, max: 9 })
      .chain((n) => fc.array(fc.array(cell, { minLength: n, maxLength: n }), { minLength: 1 }));
    fc.assert(
      fc.property(rows, (rows) => {
        const columns = rows[0]!.map((_, index) => ({ title: 'T', numeric: index % 2 === 1 }));
        const table = renderTable({ columns, rows }, plain);
        expect(widest(table)).toBeLessThanOrEqual(80);
        expect(table.replace(/[\sT:]/g, '')).toBe(rows.flat().join('').replaceAll(' ', ''));
      }),
      { seed: 1 },
    );
  });

  test('gives a long name its own line, and keeps the figures under their titles', () => {
    const source = 'commerce_production_eu_west.customer_order_line_items_archive_2024';
    const collections = [collection({ source, copied: 123_456_789 }), collection({ copied: 5 })];
    expect(renderStatus(status({ collections }), plain).split('\n').slice(0, 4)).toEqual([
      'Collection   State         Copied  Of about  Time',
      source,
      '             copying  123,456,789     1,000   0 s',
      'shop.orders  copying            5     1,000   0 s',
    ]);
  });

  test('keeps even the spaces of a key that it wraps', () => {
    fc.assert(
      fc.property(text, (key) => wrapped(key, 30, '>').join('').replaceAll('>', '') === key),
      { seed: 1 },
    );
  });
});

describe('a shortened name', () => {
  const tenant = (id: string) => `commerce_production_tenant_${id}_europe_west_primary.customer_order_lines`;

  test.each([
    [['commerce_production_europe_west.orders', 'commerce_production_europe_west.users'], /\.orders$/],
    [[`shop.${'x'.repeat(60)}_2024`, `shop.${'x'.repeat(60)}_2025`], /_2024$/],
    [[tenant('0041'), tenant('0042'), tenant('1041')], /0041/],
  ])('keeps what tells it from the others of %j', (names, kept) => {
    expect(shortName(names[0]!, names, 30)).toMatch(kept);
  });

  test('fits, and is that of no other collection', () => {
    const alike = fc
      .array(fc.constantFrom('x'.repeat(20), '注文', 'a', '.'), { maxLength: 8 })
      .map((parts) => parts.join(''));
    fc.assert(
      fc.property(fc.uniqueArray(alike, { minLength: 2 }), fc.integer({ min: 10, max: 40 }), (names, width) => {
        const short = names.map((name) => shortName(name, names, width));
        expect(new Set(short).size).toBe(names.length);
        expect(widest(short.join('\n'))).toBeLessThanOrEqual(width);
      }),
      { seed: 1 },
    );
  });
});

describe('progress at 80 columns', () => {
  test('tells apart collections of a long database, and one source with two destinations', () => {
    const collections = [
      collection({ source: 'commerce_production.orders' }),
      collection({ source: 'commerce_production.users' }),
      collection({ source: 'a.b', destination: 'eu.b' }),
      collection({ source: 'a.b', destination: 'us.b' }),
    ];
    const frame = frameOf(status({ collections }));
    for (const name of ['commerce_production.orders', 'commerce_production.users', 'a.b → eu.b', 'a.b → us.b'])
      expect(frame).toContain(`  ${name} `);
    expect(widest(frame)).toBeLessThan(80);
  });

  test('gives the rows that are left to collections that wait', () => {
    const waiting = Array.from({ length: 9 }, (_, index) => collection({ source: `a.w${index}`, phase: 'planning' }));
    const rows = frameOf(status({ collections: [...waiting, collection()] })).split('\n');
    expect(rows[2]).toMatch(/shop\.orders .* 0% copying$/);
    expect(rows[3]).toMatch(/a\.w0 .* waiting$/);
    expect(rows.at(-1)).toBe('  … and 2 more');
  });

  test('leaves out whole figures, and cuts none', () => {
    const at = (observedAt: number, copied: number) =>
      status({ observedAt, collections: [collection({ copied, estimatedDocuments: 987_654_321_000 })] });
    const meter = new PaceMeter();
    meter.read(at(1000, 123_456_000_000));
    const frame = frameOf(at(2000, 123_456_789_000), meter);
    expect(frame).toMatch(/^Copied .* 12% {2}789,000\/s {2}12 d 16 h left$/m);
    expect(widest(frame)).toBeLessThan(80);
  });

  test('goes on in further lines where it is no terminal', () => {
    const ready = status({ online: true, phase: 'streaming', canCutOver: true, lagSeconds: 0, collections: [] });
    expect(renderLine(ready, new PaceMeter().read(ready)).split('\n')).toEqual([
      'shop: streaming, ready for cut-over; changes: 0 applied, lag 0 s, backlog 0',
      '  to finish, in another terminal: docferry cutover shop',
    ]);
  });
});
