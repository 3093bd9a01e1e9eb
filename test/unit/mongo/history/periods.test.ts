import fc from 'fast-check';
import { expect, test } from 'vitest';
import { periodsFor } from '../../../../src/mongo/history/periods.js';

const position = (time: number) => time.toString(16).padStart(16, '0');

test("each moment between a collection's verified position and the end lies in exactly one of its periods", () => {
  const verified = fc.record({ verifiedAt: fc.nat(300).map(position), ownWrites: fc.constantFrom(0, 399, 400, 1e6) });
  const property = fc.property(fc.array(verified, { maxLength: 400, size: 'max' }), fc.nat(300), (all, end) => {
    const periods = periodsFor(all, position(end));
    expect(periods.length).toBeLessThanOrEqual(128);
    for (const collection of all.slice(0, 5)) {
      const own = periods.filter(({ watched }) => watched.includes(collection)).map(({ period }) => period);
      const moments = Array.from({ length: 302 }, (_, time) => position(time)).filter(
        (it) => it > collection.verifiedAt,
      );
      const coverage = moments.map((it) => own.filter(({ after, until }) => after < it && it <= until).length);
      expect(coverage).toEqual(moments.map((it) => Number(it <= position(end))));
    }
  });
  fc.assert(property, { seed: 17, numRuns: 100 });
});
