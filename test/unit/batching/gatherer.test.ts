import { expect, test } from 'vitest';
import { Gatherer } from '../../../src/batching/gatherer.js';

function doubler(most?: number) {
  const requests: number[][] = [];
  const gatherer = new Gatherer(async (numbers: number[]) => {
    requests.push(numbers);
    await new Promise((resolve) => setTimeout(resolve, 5));
    if (numbers.includes(13)) throw new Error('unlucky');
    return numbers.map((it) => 2 * it);
  }, most);
  return { requests, ask: (...numbers: number[]) => numbers.map((it) => gatherer.ask(it)) };
}

test('questions of one moment share requests of a bounded size', async () => {
  const { requests, ask } = doubler(2);
  expect(await Promise.all(ask(1, 2, 3, 3, 5))).toEqual([2, 4, 6, 6, 10]);
  expect(requests).toEqual([[1, 2], [3, 3], [5]]);
});

test('no question is answered by a request that was sent before it', async () => {
  const { requests, ask } = doubler();
  const first = ask(1);
  await new Promise(setImmediate);
  await Promise.all([...first, ...ask(1)]);
  expect(requests).toEqual([[1], [1]]);
});

test('a failure reaches all who shared the request, and nobody later', async () => {
  const { ask } = doubler();
  expect((await Promise.allSettled(ask(1, 13))).map(({ status }) => status)).toEqual(['rejected', 'rejected']);
  expect(await Promise.all(ask(1))).toEqual([2]);
});
