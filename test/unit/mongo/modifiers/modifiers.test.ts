import { Binary, Decimal128, Double, Long, ObjectId, UUID } from 'bson';
import { describe, expect, test } from 'vitest';
import {
  compileFieldSearch,
  compileModifiers,
  compileTakenNames,
  exposuresOf,
  inverseOf,
  isLossy,
  ModifierRejection,
  originsOf,
  renamedPath,
  rewritesId,
} from '../../../../src/mongo/modifiers/index.js';
import { bytesOf, modified, modifiersOf } from './support.js';

const rename = (...pairs) => ({ rename: pairs.map(([from, to]) => ({ from, to })) });
const copy = (from, ...to) => ({ copy: [{ from, to }] });
const concat = (to, ...fields) => ({ concat: [{ to, separator: '-', fields }] });
const timestamp = (to, from) => ({ timestamp: [{ to, from, format: 'yyyy', timeZone: 'UTC' }] });
const compile = (given) => compileModifiers(modifiersOf(given), 'shop');
const documentOf = (...hex) => {
  const bytes = Buffer.from(`00000000${hex.join('')}00`, 'hex');
  bytes.writeInt32LE(bytes.length);
  return bytes;
};
const ID = '105f69640001000000';

describe('bytes', () => {
  test('keeps what no decoder would: repeated and numeric names, broken UTF-8, undefined, a NaN payload', () => {
    const odd = [
      '10320001000000',
      '10310002000000',
      '10310003000000',
      '02ff0002000000fe00',
      '067500',
      '016e00010000000000f87f',
    ];
    const apply = compile(rename(['a', 'b']));
    expect(apply(documentOf(ID, ...odd, '08610001', ...odd))).toEqual(documentOf(ID, ...odd, '08620001', ...odd));
  });

  test('rejects a document that repeats a name to be hidden', () => {
    expect(() => compile({ delete: ['a'] })(documentOf(ID, '08610001', '08610000'))).toThrow('repeats a name');
  });

  test('leaves its argument and earlier results alone, also after a large document', () => {
    const apply = compile({ ...rename(['items.a', 'items.b']), delete: ['x'] });
    const small = bytesOf({ _id: 1, x: 1, y: 2 });
    const first = apply(small);
    const items = (name) => Array.from({ length: 50_000 }, (_, index) => ({ [name]: index }));
    const text = 'x'.repeat(5_000_000);
    expect(
      apply(bytesOf({ _id: 2, items: items('a'), text })).equals(bytesOf({ _id: 2, items: items('b'), text })),
    ).toBe(true);
    expect([small, first, apply(small)]).toEqual(
      [
        { _id: 1, x: 1, y: 2 },
        { _id: 1, y: 2 },
        { _id: 1, y: 2 },
      ].map(bytesOf),
    );
  });
});

describe('names', () => {
  test('a top-level key wins over a path', () => {
    expect(modified(copy('a.b', 'c'), { _id: 1, 'a.b': 1, a: { b: 2 } }).c).toBe(1);
  });

  test('a step that hides a field takes both the key and the path', () => {
    const both = { _id: 1, 'a.b': 'secret', a: { b: 'secret' } };
    expect(modified({ delete: ['a.b'] }, both)).toEqual({ _id: 1, a: {} });
    expect(JSON.stringify(modified({ randomString: ['a.b'] }, both))).not.toContain('secret');
  });

  test('a field in an array is made from its own element and from the document', () => {
    const { items } = modified(concat('items.key', 'no', 'items.sku'), {
      _id: 1,
      no: 7,
      items: [{ sku: 'a' }, { sku: 'b' }],
    });
    expect(items.map((item) => item.key)).toEqual(['7-a', '7-b']);
  });

  test('digits pick a position in an array', () => {
    const steps = { ...copy('at.1', 'lat'), delete: ['at.0', 'list.1.x'], randomInteger: ['at.5'] };
    expect(modified(steps, { _id: 1, at: [3, 4], list: [{ x: 1 }, { x: 2 }] })).toEqual({
      _id: 1,
      at: [null, 4],
      list: [{ x: 1 }, {}],
      lat: 4,
    });
  });
});

// Doubles are as Double.toString of OpenJDK 17 prints them.
test.each([
  [new Double(1), '1.0'],
  [0.001, '0.001'],
  [0.0001, '1.0E-4'],
  [new Double(1e7), '1.0E7'],
  [new Double(9_999_999), '9999999.0'],
  [1.5e300, '1.5E300'],
  [Decimal128.fromString('1.10'), '1.10'],
  [new ObjectId('507f1f77bcf86cd799439011'), '507f1f77bcf86cd799439011'],
  [new UUID('0e8a1c52-7d3b-4f6a-9c21-5b7e3d9f0a14'), '0e8a1c52-7d3b-4f6a-9c21-5b7e3d9f0a14'],
  [
    new Map([
      ['2', Long.MAX_VALUE],
      ['1', [NaN]],
    ]),
    '{"2":9223372036854775807,"1":[{"$numberDouble":"NaN"}]}',
  ],
])('joins %s as %s', (value, text) => {
  expect(modified(concat('t', 'v'), { _id: 1, v: value }).t).toBe(text);
});

test.each([
  [timestamp('t', 'v'), 'secret', 'Field "v" has type string'],
  [concat('t', 'v'), new Binary(Buffer.from('secret')), 'Field "v" has type binary'],
  [concat('t', 'v'), null, 'Field "t" has nothing to join'],
  [{ randomString: ['v'] }, { x: 'secret' }, 'Field "v" has type document'],
  [copy('_id', 'v.x'), 'secret', 'Field "v" has type string'],
  [copy('_id', 'v.3'), ['secret'], 'position that its array lacks'],
  [rename(['v.x', 'y']), [{ x: 'secret' }], 'out of its array'],
  [rename(['v', '_id']), ['secret'], 'Field "_id" has type array'],
  [rename(['_id', 'old'], ['w', '_id']), 'secret', 'Field "_id" is missing'],
  [timestamp('t', 'v'), new Date(8.64e15), 'too far from today'],
])('rejects a document without quoting it: %#', (steps, v, message) => {
  const attempt = () => modified(steps, { _id: 1, v });
  expect(attempt).toThrow(ModifierRejection);
  expect(attempt).toThrow(message);
  expect(attempt).not.toThrow('secret');
});

describe('random values', () => {
  const steps = { randomInteger: ['i'], randomString: ['s'], randomUuid: ['u'] };
  const values = (document, name) => {
    const { i, s, u } = modified(steps, document, name);
    return [i, s, u];
  };

  test('stay the same from version to version, or a running migration would find differences', () => {
    expect(values({ _id: 1 })).toMatchInlineSnapshot(`
      [
        948367449,
        "qnFc37wQhu",
        "8f152517-d736-49a5-a43c-ced9e436adfc",
      ]
    `);
  });

  test('ignore the original value, and follow the name, the key, its type and the field', () => {
    const base = values({ _id: 1, i: 5, s: 'abcdefghij', u: 'x' });
    expect(values({ _id: 1, u: 9, s: 'ABCDEFGHIJ' })).toEqual(base);
    const others = [values({ _id: 1 }, 'other'), values({ _id: 2 }), values({ _id: new Double(1) })];
    expect(new Set([base, ...others].flat()).size).toBe(12);
    const { a, b } = modified({ randomUuid: ['a', 'b'] }, { _id: 1 });
    expect(a).not.toBe(b);
  });

  test("follow the source's key when _id is rewritten", () => {
    expect(modified({ ...steps, ...rename(['k', '_id']) }, { _id: 1, k: 2 }).u).toBe(values({ _id: 1 })[2]);
  });

  test('differ between the elements of an array', () => {
    expect(new Set(modified({ randomString: ['a'] }, { _id: 1, a: Array(50).fill('same text') }).a).size).toBe(50);
  });

  test('flip each bit half of the time between neighbouring keys', () => {
    const apply = compile({ randomInteger: ['i'] });
    const integers = Array.from({ length: 10_001 }, (_, _id) => apply(bytesOf({ _id })).readInt32LE(16));
    for (let bit = 0; bit < 32; bit++) {
      const flips = integers.slice(1).filter((integer, index) => ((integer ^ integers[index]) >>> bit) & 1).length;
      expect(Math.abs(flips - 5000)).toBeLessThan(200);
    }
  });
});

describe('effects', () => {
  test.each([
    [rename(['a', 'b']), false, false],
    [{ ...copy('_id', 'id'), ...concat('k', 'a', '_id') }, false, false],
    [{ ...copy('at', 'year'), ...timestamp('year', 'year') }, false, false],
    [{ ...rename(['_id', 'old']), ...concat('_id', 'a') }, true, false],
    [concat('_id', 'a'), true, true],
    [rename(['a', '_id']), true, true],
    [timestamp('at', 'at'), false, true],
    [{ delete: ['_id.part'] }, true, true],
    [{ randomUuid: ['_identity'] }, false, true],
  ])('%j rewrites _id: %s; is lossy: %s', (steps, rewrites, lossy) => {
    expect([rewritesId(modifiersOf(steps)), isLossy(modifiersOf(steps))]).toEqual([rewrites, lossy]);
  });

  test('paths follow renames in order, by whole segments', () => {
    const modifiers = modifiersOf(rename(['a', 'b'], ['b.x', 'b.y']));
    const paths = ['a', 'a.x.z', 'ab', 'c.a', 'a.$**'];
    expect(paths.map((path) => renamedPath(modifiers, path))).toEqual(['b', 'b.y.z', 'ab', 'c.a', 'b.$**']);
  });

  test.each([
    rename(['a', 't'], ['b', 'a'], ['t', 'b']),
    { ...rename(['items', 'lines'], ['lines.sku', 'lines.code']), ...concat('lines.key', 'a', 'lines.code') },
    { ...rename(['_id', 'old']), ...concat('_id', 'a', 'b') },
    { ...rename(['a', 'c']), ...copy('b', 'a') },
    { ...rename(['absent', 'c']), ...copy('b', 'absent') },
    { ...rename(['nest', 'c']), ...copy('b', 'nest.x'), ...timestamp('year', 'at') },
  ])('the inverse of %j gives the source back, byte for byte', (steps) => {
    const source = bytesOf({ _id: 1, a: 'x', b: 2, at: new Date(0), nest: { x: 1 }, items: [{ sku: 's', n: 1 }] });
    const result = compile(steps)(source);
    expect(result).not.toEqual(source);
    expect(compile(inverseOf(modifiersOf(steps)))(result)).toEqual(source);
  });

  test('the inverse overwrites no field that has been added since, and takes no deletion for a mask', () => {
    const back = compile(inverseOf(modifiersOf({ ...rename(['phone', 'contact']), ...copy('a', 'year') })));
    expect(() => back(bytesOf({ _id: 1, contact: 1, phone: 2 }))).toThrow('overwrite:phone');
    expect(back(bytesOf({ _id: 1, year: 1, Year: 2 }))).toEqual(bytesOf({ _id: 1, Year: 2 }));
  });

  test('the inverse keeps a field that was rewritten in place', () => {
    expect(inverseOf(modifiersOf({ ...copy('at', 'day'), ...timestamp('at', 'at') })).delete).toEqual(['day']);
  });
});

describe('masks', () => {
  test('a document shows the hidden fields that it has at their step', () => {
    const modifiers = modifiersOf({
      ...rename(['mail', 'email']),
      ...concat('fails', 'absent'),
      delete: ['pasword', 'cards.number', 'pin', 'SSN'],
      randomInteger: ['created'],
      randomString: ['email', 'pin', 'created'],
      randomUuid: ['rare'],
    });
    const document = { _id: 1, mail: 'a', password: 'b', pin: 'c', cards: [{}, { number: 1 }], rare: null, ssn: 1 };
    expect(compileFieldSearch(modifiers)(bytesOf(document))).toEqual([
      ...['cards.number', 'pin', 'email', 'rare'].map((field) => ({ field, spelling: null })),
      { field: 'SSN', spelling: 'ssn' },
    ]);
  });

  test.each([
    [{ delete: ['ssn'] }, { SSN: 'secret' }, 'SSN', 'ssn'],
    [{ randomString: ['ssn'] }, { ssn: 'x', Ssn: 'secret' }, 'Ssn', 'ssn'],
    [{ delete: ['taxId'] }, { tax_id: 'secret' }, 'tax_id', 'taxId'],
    [{ delete: ['état'] }, { État: 'secret' }, 'État', 'état'],
    [{ delete: ['cards.pin'] }, { Cards: [1, [{ pin: 'secret' }]] }, 'Cards.pin', 'cards.pin'],
    [{ delete: ['cards.1.pin'] }, { cards: [{}, { PIN: 'secret' }] }, 'cards.1.PIN', 'cards.1.pin'],
    [{ delete: ['a.b.c'] }, { a: { 'b.c': 'secret' } }, 'a.b.c', 'a.b.c'],
    [{ ...rename(['mail', 'email']), randomUuid: ['email'] }, { Mail: 'secret' }, 'Mail', 'email'],
    [{ ...rename(['p', 'q']), delete: ['q.pin'] }, { P: { pin: 'secret' } }, 'P.pin', 'q.pin'],
  ])('%j rejects %j, unless that is accepted', (steps, fields, found, named) => {
    const attempt =
      (...accepted) =>
      () =>
        modified(steps, { _id: 1, ...fields }, 'shop', accepted);
    expect(attempt()).toThrow(`The field "${found}" would arrive`);
    expect(attempt()).toThrow(`"shop.people:unmasked:${named}"`);
    expect(attempt()).not.toThrow('secret');
    expect(attempt(`shop.other:unmasked:${named}`)).toThrow(ModifierRejection);
    expect(JSON.stringify(attempt(`shop.people:unmasked:${named}`)())).toContain('secret');
  });

  test.each([
    [{ delete: ['ssn', 'SSN'] }, { SSN: 1 }],
    [{ randomInteger: ['ssn', 'SSN'] }, { SSN: 1 }],
    [{ ...rename(['SSN', 'ssn']), randomInteger: ['ssn'] }, { SSN: 1 }],
    [{ delete: ['ssn'] }, { SSN: null, ssn2: 1, other: { ssn: 1 } }],
    [{ delete: ['id'] }, { id: 1 }],
  ])('%j lets %j pass', (steps, fields) => {
    expect(modified(steps, { _id: 1, ...fields })._id).toBe(1);
  });

  test.each([
    [{ ...copy('ssn', 'backup'), randomString: ['ssn'] }, ['backup']],
    [{ ...copy('ssn', 'backup'), randomString: ['ssn', 'backup'] }, []],
    [{ ...concat('key', 'name', 'ssn'), randomString: ['ssn'] }, ['key']],
    [{ ...concat('key', 'name', 'ssn'), delete: ['ssn'] }, []],
    [{ ...concat('text', 'person'), randomString: ['person.ssn'] }, ['text']],
    [{ ...concat('ssn', 'ssn', 'name'), randomString: ['ssn'] }, []],
    [{ ...timestamp('year', 'born'), randomInteger: ['born'] }, ['year']],
    [{ ...copy('person', 'buyer'), delete: ['person.ssn'] }, ['buyer.ssn']],
    [{ ...copy('at.0', 'longitude'), delete: ['at'] }, []],
    [{ ...rename(['person.city', 'city']), delete: ['person'] }, []],
    [{ ...rename(['ssn', 'taxId']), delete: ['ssn'] }, ['taxId']],
    [{ ...rename(['person', 'p'], ['p', 'buyer']), randomString: ['person.ssn'] }, ['buyer.ssn']],
    [{ ...rename(['mail', 'email']), randomString: ['email'] }, []],
    [{ ...rename(['a', 'old'], ['b', 'a']), randomString: ['a'] }, []],
    [{ ...copy('_id', 'old'), randomUuid: ['_id'] }, []],
    [{ copy: [...copy('a', 'b').copy, ...copy('b', 'c').copy], delete: ['b'], randomUuid: ['a'] }, ['c']],
  ])('%j puts real values into %j', (steps, places) => {
    expect(exposuresOf(modifiersOf(steps)).map(({ place }) => place)).toEqual(places);
  });

  test('a field that earlier steps make is traced to the source', () => {
    const modifiers = modifiersOf({ ...rename(['p', 'person']), ...concat('key', 'person.name', 'no') });
    expect(originsOf(modifiers, 'key')).toEqual(['key', 'person.name', 'no', 'p.name']);
  });
});

describe('overwriting', () => {
  test.each([
    [rename(['a', 't']), { t: 'secret' }, 't'],
    [rename(['a', 'n.t']), { n: { t: 'secret' } }, 'n.t'],
    [rename(['n.a', 'n.t']), { n: [{ a: 1 }, { a: 1, t: 'secret' }] }, 'n.t'],
    [rename(['b', 't'], ['a', 't']), { b: 'secret' }, 't'],
    [rename(['a', 't'], ['t', 'u']), { t: 'secret' }, 't'],
    [copy('a', 'u', 't'), { t: 'secret' }, 't'],
    [concat('t', 'a'), { t: 'secret' }, 't'],
    [timestamp('t', 'at'), { at: new Date(0), t: { x: 'secret' } }, 't'],
  ])('%j rejects %j, unless that is accepted', (steps, fields, target) => {
    const attempt =
      (...accepted) =>
      () =>
        modified(steps, { _id: 1, a: 1, ...fields }, 'shop', accepted);
    expect(attempt()).toThrow(`"shop.people:overwrite:${target}"`);
    expect(attempt()).not.toThrow('secret');
    expect(JSON.stringify(attempt(`shop.people:overwrite:${target}`)())).not.toContain('secret');
  });

  test.each([
    [rename(['a', 't']), { t: null }, { t: 1 }],
    [copy('a', 't'), { t: 1 }, { a: 1, t: 1 }],
    [rename(['absent', 't']), { t: 2 }, { a: 1, t: 2 }],
    [concat('a', 'a', 'b'), { b: 2 }, { a: '1-2', b: 2 }],
    [concat('n', 'n.x', 'n.y'), { n: { x: 1, y: 2 } }, { a: 1, n: '1-2' }],
    [{ ...copy('t', 'old'), ...concat('t', 'a') }, { t: 2 }, { a: 1, t: '1', old: 2 }],
    [{ ...copy('a', 't'), delete: ['t'] }, { t: 2 }, { a: 1 }],
    [copy('a', 'at.0'), { at: [5] }, { a: 1, at: [1] }],
    [rename(['a', '_id']), {}, { _id: 1 }],
  ])('%j loses nothing unshown of %j', (steps, fields, result) => {
    expect(modified(steps, { _id: 0, a: 1, ...fields })).toEqual({ _id: 0, ...result });
  });

  test('a document shows the new names that it has taken, also where their step is skipped', () => {
    const modifiers = modifiersOf({ ...rename(['phone', 'contact']), ...copy('a', 'b', 'c') });
    expect(compileTakenNames(modifiers)(bytesOf({ _id: 1, contact: 1, b: null, c: 1 }))).toEqual(['contact', 'c']);
  });
});
