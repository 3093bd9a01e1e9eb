import { expect, test } from 'vitest';
import { replicationProblems } from '../../../src/cassandra/schema/missing.js';

const NODES = new Map([
  ['near', 2],
  ['far', 3],
]);

test.each([
  ['SimpleStrategy', { replication_factor: '5' }, []],
  ['SimpleStrategy', { replication_factor: '10' }, ['error']],
  ['NetworkTopologyStrategy', { near: '2', far: '3' }, []],
  ['NetworkTopologyStrategy', { near: '3' }, ['warning']],
  ['NetworkTopologyStrategy', { replication_factor: '4' }, ['error']],
  ['NetworkTopologyStrategy', { replication_factor: '4', near: '1' }, []],
  ['NetworkTopologyStrategy', { far: '3' }, ['error']],
])('%s with %o, on two local nodes and three others, gives %o', (strategy, counts, severities) => {
  const problems = replicationProblems('shop', { class: strategy, ...counts }, NODES);
  expect(problems.map(({ severity }) => severity)).toEqual(severities);
});
