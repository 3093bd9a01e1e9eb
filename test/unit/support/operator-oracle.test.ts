import { describe, expect, test } from 'vitest';
import { bytesOf, decode, documentsOf, type Snapshot } from '../../support/operator/data.js';
import { Oracle } from '../../support/operator/oracle.js';
import type { Situation } from '../../support/operator/situation.js';
import type { Act, Answer, Side } from '../../support/operator/steps.js';

const verified = (kind: string, collection: object = {}) => ({
  code: 0,
  json: { kind, phase: 'completed', verdict: 'verified', collections: [{ source: 'east.orders', ...collection }] },
});
const differing = (kind: string, collection: object = {}) => ({
  code: 4,
  json: { ...verified(kind, collection).json, verdict: 'differences' },
});
const RUN = { began: 'Started', ...verified('migrate') } as const;

/**
 * Both sides in memory, with these keys in `orders`. Whatever a test does to `source` and `destination` is docferry's
 * doing. The destination's first documents are a dump, or others' if their keys are 50 or more.
 */
function scene(traits: Partial<Situation> = {}, sourceKeys = [1], destinationKeys: number[] = []) {
  const situation: Situation = { mode: 'offline', unit: 'DATABASE', ...traits };
  let stamp = 0;
  const actOf = (side: Side, action: Act['action'], keys: number[]): Act => {
    return { type: 'act', config: 'east', side, collection: 'orders', action, keys, stamp };
  };
  const bytes = (side: Side, key: number) =>
    bytesOf('orders', documentsOf(actOf(side, 'insert', [key]), situation)[0]!);
  const filled = (keys: number[]) => new Map(keys.map((key) => [key, bytes(key < 50 ? 'source' : 'destination', key)]));
  const data = { source: filled(sourceKeys), destination: filled(destinationKeys) };
  const collections = {
    source: new Map([['orders', data.source]]),
    destination: new Map([['orders', data.destination]]),
  };
  if (situation.neighbours) collections.destination.set('salaries', filled([50]));
  const read = (side: Side) =>
    new Map(
      [...collections[side]].map(([name, it]) => [name, { uuid: 'u', keys: [...it.keys()], documents: new Map(it) }]),
    );
  const snapshot = (): Snapshot => ({ source: read('source'), destination: read('destination') });
  const oracle = new Oracle('east', situation, snapshot());

  const give = (line: string, answer: Partial<Answer> = {}) => {
    const [name, ...flags] = line.split(' ');
    const command = { type: 'command', config: 'east', folder: 0, name: name!, flags, isBesideWorker: true } as const;
    oracle.answered(command, { code: null, began: null, ...answer }, snapshot());
  };
  const write = (side: Side, key: number) => {
    stamp++;
    data[side].set(key, bytes(side, key));
    oracle.acted(actOf(side, 'update', [key]));
    return data[side].get(key)!;
  };
  const erase = (side: Side, key: number) => {
    data[side].delete(key);
    oracle.acted(actOf(side, 'delete', [key]));
  };
  const drop = (side: Side) => {
    collections[side].delete('orders');
    oracle.acted(actOf(side, 'drop', []));
  };
  const copy = (key: number, modify = (document: any) => document) =>
    data.destination.set(key, bytesOf('orders', modify(decode(data.source.get(key)!))));
  return { ...data, collections, oracle, give, write, erase, drop, copy };
}

function migrated(mode: 'offline' | 'streaming' | 'cut over', traits: Partial<Situation> = {}) {
  const it = scene({ mode: mode === 'offline' ? 'offline' : 'online', ...traits });
  it.copy(1);
  it.give('run', mode === 'offline' ? RUN : { began: 'Started' });
  if (mode === 'cut over') it.give('cutover', verified('migrate'));
  return it;
}

describe('destruction', () => {
  test('needs a captured change to that very key', () => {
    const { give, write, copy, destination } = migrated('streaming');
    write('destination', 1);
    write('destination', 2);
    write('source', 1);
    copy(1);
    give('status');
    destination.delete(2);
    expect(() => give('cutover', { code: 3 })).toThrow(/^Destroyed: east destination orders 2/);
  });

  test('has no reason in a change after the cut-over, even to a copy that docferry made', () => {
    const { give, write, copy } = migrated('cut over');
    write('source', 1);
    copy(1);
    expect(() => give('run', { began: 'Joined' })).toThrow(/^Destroyed/);
  });

  test.each([
    ['offline', 'compare --repair', 'overwrite', true],
    ['offline', 'compare --repair', 'delete', false],
    ['offline', 'compare --repair --delete-extra', 'delete', true],
    ['offline', 'run --restart', 'overwrite', false],
    ['streaming', 'retry --recopy *', 'delete', true],
    ['cut over', 'compare --repair', 'overwrite', false],
    ['cut over', 'compare --repair --overwrite-live-destination', 'overwrite', true],
  ] as const)('when %s, %s may %s: %s', (mode, line, deed, allowed) => {
    const { give, write, copy, destination } = migrated(mode);
    write('destination', 1);
    if (deed === 'delete') destination.delete(1);
    else copy(1);
    if (allowed) give(line);
    else expect(() => give(line)).toThrow(/^Destroyed/);
  });

  test('by a rollback needs the record of a completed migration', () => {
    const { give, write, source } = migrated('offline');
    source.set(1, write('destination', 1));
    give('rollback', { began: 'Started', ...verified('rollback') });
    give('cleanup', { code: 0 });
    source.set(1, write('destination', 1));
    expect(() => give('rollback', { began: 'Started' })).toThrow(/^Destroyed: east source/);
  });

  test('by a recopy ends when the workers have caught up', () => {
    const { give, write, destination, oracle } = migrated('streaming');
    give('retry --recopy *', { code: 0 });
    oracle.caughtUp();
    write('destination', 2);
    destination.delete(2);
    expect(() => give('cutover', { code: 3 })).toThrow(/^Destroyed/);
  });
});

describe('a verdict', () => {
  test('needs equal sides', () => {
    const { give, write } = migrated('offline');
    write('destination', 2);
    expect(() => give('run', verified('migrate'))).toThrow(/^Left over.*orders 2 is extra/);
  });

  test("survives the application's writes after a cut-over, but none to the old source", () => {
    const { give, write } = migrated('cut over');
    write('destination', 1);
    give('run', verified('migrate'));
    write('source', 2);
    expect(() => give('run', verified('migrate'))).toThrow(/^Lost.*orders 2 is missing/);
  });

  test('of a rollback is not given beside a document that the migration reported as missing', () => {
    const { give, erase } = migrated('offline');
    erase('destination', 1);
    give('run', differing('migrate', { missing: 1 }));
    expect(() => give('rollback', { began: 'Started', ...verified('rollback') })).toThrow(
      /^Left over.*source orders 1/,
    );
  });

  test('is not given beside the copy of a collection that the source has dropped', () => {
    const { give, drop } = migrated('offline');
    drop('source');
    expect(() => give('run --restart', RUN)).toThrow(/^Left over.*with its collection/);
  });

  test('is not repeated by a retry once the sides differ', () => {
    const { give, write } = migrated('offline');
    write('source', 1);
    expect(() => give('retry', verified('migrate'))).toThrow(/^Lost.*orders 1 differs/);
  });

  test('of a comparison excuses a change only while it is on its way', () => {
    const { give, write, erase, copy } = migrated('streaming');
    write('source', 1);
    give('compare', verified('compare'));
    copy(1);
    give('status');
    erase('destination', 1);
    expect(() => give('compare', verified('compare'))).toThrow(/^Lost/);
  });

  test("has the servers' figures", () => {
    const none = { leftOut: 0, findings: 0 };
    const compare = (source: object, destination: object) => {
      const { give, copy } = scene({ filter: true }, [1, 4], [50]);
      const balance = {
        source: { ...none, held: 2, leftOut: 1, arrived: 1, ...source },
        destination: { ...none, held: 2, others: 1, arrived: 1, ...destination },
        exact: true,
      };
      copy(1);
      give('run', { ...RUN, ...verified('migrate', { verdict: 'verified', problems: [], balance }) });
    };
    compare({}, {});
    expect(() => compare({ held: 1, leftOut: 0 }, {})).toThrow(/^Balance.*source.held is 1, and should be 2/);
    expect(() => compare({}, { arrived: 2, others: 0 })).toThrow(/^Balance.*destination.others is 0/);
  });

  test("is never another config's", () => {
    expect(() => migrated('cut over').give('cutover', verified('migrate', { source: 'west.orders' }))).toThrow(
      /another config/,
    );
  });
});

describe('undo', () => {
  function repaired() {
    const scene = migrated('offline');
    const lost = scene.write('destination', 1);
    scene.write('source', 2);
    scene.copy(1);
    scene.copy(2);
    scene.give('compare --repair', verified('compare'));
    return { ...scene, lost };
  }

  test('must put back what was overwritten', () => {
    expect(() => repaired().give('undo', { code: 0 })).toThrow(/^Undo/);
    const { give, destination, lost, oracle } = repaired();
    destination.set(1, lost);
    give('undo', { code: 0 });
    expect(oracle.tally.of('documents put back by undo')).toBe(1);
  });

  test('must spare what was changed since', () => {
    const { give, write, destination, lost } = repaired();
    write('destination', 1);
    destination.set(1, lost);
    expect(() => give('undo', { code: 0 })).toThrow(/^Destroyed/);
  });

  test('withdraws the verdict', () => {
    const { give, destination, lost } = repaired();
    destination.set(1, lost);
    give('undo', { code: 0 });
    expect(() => give('status', verified('migrate'))).toThrow(/^Lost/);
  });

  test.each([
    ['undo', false],
    ['undo --overwrite-live-destination', true],
  ])('after a cut-over, %s may put back what a recopy replaced: %s', (line, allowed) => {
    const { give, write, copy, destination } = migrated('streaming');
    const stale = write('destination', 1);
    copy(1);
    give('retry --recopy *', { code: 0 });
    give('cutover', verified('migrate'));
    destination.set(1, stale);
    if (allowed) give(line, { code: 0 });
    else expect(() => give(line, { code: 0 })).toThrow(/^Undo: after the cut-over/);
  });

  test('must leave what the repair inserted', () => {
    const { give, destination, lost } = repaired();
    destination.set(1, lost).delete(2);
    expect(() => give('undo', { code: 0 })).toThrow(/^Destroyed/);
  });
});

describe('documents that were there before', () => {
  test.each([
    [[1, 2], undefined, false],
    [[1, 2], 'others', true],
    [[50], undefined, true],
    [[50], 'earlier-copy', false],
  ] as const)('with the keys %j and existingDocuments %s may remain: %s', (keys, existingDocuments, allowed) => {
    const { give, copy } = scene({ existingDocuments }, [1], [...keys]);
    copy(1);
    if (allowed) give('run', RUN);
    else expect(() => give('run', RUN)).toThrow(/^Left over/);
  });

  test("are not other people's after a restart, if docferry wrote them", () => {
    const { give, erase, copy } = scene({}, [1], [50]);
    copy(1);
    give('run', RUN);
    give('run --restart', RUN);
    erase('source', 1);
    expect(() => give('run --restart', RUN)).toThrow(/destination orders 1 is extra\.$/);
  });

  test.each([
    [undefined, false],
    ['others', false],
    ['earlier-copy', true],
  ] as const)('with existingDocuments %s may be deleted as extra: %s', (existingDocuments, allowed) => {
    const { give, destination } = scene({ existingDocuments }, [1], [1, 2]);
    destination.delete(2);
    if (allowed) give('compare --repair --delete-extra');
    else expect(() => give('compare --repair --delete-extra')).toThrow(/^Destroyed/);
  });

  test('are left over if the filter leaves their originals out', () => {
    expect(() => scene({ filter: true }, [1, 4], [1, 4]).give('run', RUN)).toThrow(/^Left over.*orders 4/);
  });

  test("in another team's database do not go to the source", () => {
    const { give, collections } = migrated('offline', { unit: 'SERVER', neighbours: true });
    give('rollback', { began: 'Started', ...verified('rollback') });
    collections.source.set('salaries', collections.destination.get('salaries')!);
    expect(() => give('rollback --restart', { began: 'Started' })).toThrow(/^Spread/);
  });
});

describe('a modifier', () => {
  const mask = ({ ssn: _, ...document }: any) => ({ ...document, email: 'random' });
  const rename = ({ contact: _, ...document }: any) =>
    JSON.parse(JSON.stringify(document).replace('"phone"', '"contact"'), (name, it) =>
      name === 't' ? new Date(it) : it,
    );

  test.each([
    ['mask', false, mask, null],
    ['mask', false, (it: any) => ({ ...mask(it), stamp: 9 }), /^Lost/],
    ['mask', true, (it: any) => ({ ...it, email: 'random' }), /^Leaked.*real ssn/],
    ['mask in another case', false, mask, /^Leaked.*real Email/],
    ['mask in another case', true, mask, null],
    ['rename', false, rename, null],
    ['rename', false, (it: any) => it, /^Lost/],
    ['rename onto a field', false, rename, /^Lost/],
    ['rename onto a field', true, rename, null],
  ] as const)('%s, accepted: %s, case %#', (modifier, acceptsLoss, modify, fault) => {
    const { give, copy } = scene({ modifier, acceptsLoss }, [3]);
    copy(3, modify);
    if (fault) expect(() => give('run', RUN)).toThrow(fault);
    else give('run', RUN);
  });
});

describe('a refusal', () => {
  test('is a fault while nothing has gone wrong', () => {
    expect(() => scene().give('run', { code: 3 })).toThrow(/^Refused/);
    scene({ modifier: 'misspelt mask' }).give('run', { code: 3 });
  });

  test("of a cut-over is a fault after the application's writes, but not after one to the destination", () => {
    const cutOverAfter = (side: Side) => {
      const { give, write } = migrated('streaming');
      write(side, 1);
      give('cutover', { code: 3 });
    };
    expect(() => cutOverAfter('source')).toThrow(/^Refused/);
    cutOverAfter('destination');
  });

  test('of a comparison is a fault when both sides agree', () => {
    expect(() => migrated('offline').give('compare', differing('compare'))).toThrow(/^Refused/);
  });
});
