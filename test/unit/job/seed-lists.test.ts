import { expect, test } from 'vitest';
import { matchDeployment, possibleSeedLists, widenedSeedLists } from '../../../src/job/seed-lists.js';
import { jobRecord } from '../../support/records.js';
import { parse } from '../config/support.js';

const NAMED = { 'replica set name': 'rs0' };
const set = (id: string) => ({ ...NAMED, 'replica set id': id });
const members = ['a:1', 'b:1', 'c:1'];

test.each([
  ['the same id, whatever the hosts', set('1'), 'gone:1', { facts: set('1') }, 'same'],
  ['the same cluster id', { 'sharded cluster id': '1' }, 'r:1', { facts: { 'sharded cluster id': '1' } }, 'same'],
  ['another id under the same name and hosts', set('1'), 'a:1', { facts: set('2') }, 'other'],
  ['another name', NAMED, 'a:1', { facts: { 'replica set name': 'rs1' } }, 'other'],
  ['a server without an identity', {}, 'a:1', { facts: {} }, 'other'],
  ['no id on record, but the earlier hosts are members', {}, 'a:1,b:1', { facts: set('1') }, 'same'],
  ['an id that the role may not read, and the same members', set('1'), 'c:1', { facts: NAMED }, 'same'],
  ['only the name in common', NAMED, 'x:1', { facts: NAMED }, 'unproven'],
  ['only some of the earlier hosts', NAMED, 'a:1,x:1', { facts: NAMED }, 'unproven'],
  ['members that are named behind a tunnel', {}, 'a:1', { facts: NAMED, byName: false }, 'unproven'],
])('%s', (_, recorded, first, identity, match) => {
  expect(matchDeployment(recorded, first, { members, byName: true, ...identity })).toBe(match);
});

test('every seed list of a set is guessed as a config spells it, and a huge set costs a bounded number', () => {
  const lists = ['a:1', 'a:1,b:1', 'a:1,b:1,c:1', 'a:1,c:1', 'b:1', 'b:1,c:1', 'c:1'];
  expect(possibleSeedLists(['c:1', 'a:1', 'b:1']).sort()).toEqual(lists);
  const many = Array.from({ length: 50 }, (_, index) => `h${index}:1`);
  const guessed = possibleSeedLists(many);
  expect(guessed.length).toBeLessThan(20_000);
  expect(guessed).toContain(many.toSorted().join(','));
});

test('a job keeps its first seed list in front, and needs no write for one that it knows', () => {
  const { spec } = parse();
  const seedLists = { old: ['first:1', 'old.example:27017'], new: ['new.example:27017'] };
  expect(widenedSeedLists(jobRecord({ seedLists: { old: ['first:1'] } }), spec)).toEqual(seedLists);
  expect(widenedSeedLists(jobRecord({ seedLists }), spec)).toBeNull();
});
