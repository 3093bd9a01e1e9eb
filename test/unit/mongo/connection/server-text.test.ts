import { expect, test } from 'vitest';
import { ReportedError, schemaRefusalReason, withoutValues } from '../../../../src/mongo/connection/errors.js';

test.each([
  [
    `Can't extract geo keys: { _id: 1, at: { coordinates: [ 200, 1 ] } }  longitude/latitude is out of bounds, lng: 200 lat: 1`,
    `Can't extract geo keys: longitude/latitude is out of bounds`,
  ],
  [`Can't extract geo keys: { note: "} field 'secret' :: caused by :: secret" }  odd`, `Can't extract geo keys`],
  [
    'Index build failed: 1a-2b: Collection a.b ( 3c-4d ) :: caused by :: E11000 duplicate key error collection: a.b index: x_1 dup key: { x: "secret" }',
    'E11000 duplicate key error collection: a.b index: x_1',
  ],
  ['cannot index parallel arrays [tags] [sizes]', 'cannot index parallel arrays [tags] [sizes]'],
  [
    'db already exists with different case already have: [Shop] trying to create [shop]',
    'db already exists with different case already have: [Shop] trying to create [shop]',
  ],
  ['language override unsupported: secret', 'language override unsupported'],
  [`Failed to parse number 'secret' in $convert`, 'Failed to parse number'],
  [`Failed to parse number 's' in $convert`, 'Failed to parse number'],
  [`BSON field 'create.series' is an unknown field.`, `BSON field 'create.series' is an unknown field.`],
  ['point not in interval of [ -180, 180 ] :: caused by :: { secret: 1 }', 'point not in interval of'],
  [
    'not authorized on shop to execute command { insert: "a", documents: [ { secret: 1 } ] }',
    'not authorized on shop to execute command insert',
  ],
])('%s keeps its names and reason, and no value', (text, kept) => {
  expect(withoutValues(text)).toBe(kept);
});

test('a refused definition keeps its whole reason, and a fault of the server is no refusal', () => {
  const reasonFor = (code: number, text: string) => schemaRefusalReason(new ReportedError(code, text));
  expect(
    reasonFor(
      197,
      `Error in specification { a: "b" } :: caused by :: The field 'safe' is not valid. Specification: { a: "b" }`,
    ),
  ).toBe(`The field 'safe' is not valid (code 197)`);
  for (const code of [13, 91, 371, 14031, 16500]) expect(reasonFor(code, 'no')).toBeNull();
});
