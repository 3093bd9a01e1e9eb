import { FLAGS, PLAIN_GROUP, type RegexNode } from './parse.js';

/** A bit for each ASCII character, and one for all others together. */
type CharacterSet = bigint;

const BEYOND_ASCII = 1n << 128n;
const EVERYTHING = (BEYOND_ASCII << 1n) - 1n;
const LONGEST_NAME = 255;

/**
 * An upper bound on the ways in which a backtracking matcher tries the node on one name. A choice costs nothing when
 * the next character decides it, and multiplies the ways otherwise. `following` is what can come after the node.
 */
export function waysToMatch(node: RegexNode, following: CharacterSet = 0n): number {
  if (node.kind === 'repeat') {
    const { first, canBeEmpty } = startOf(node.body);
    const rounds = Math.min(node.max, LONGEST_NAME);
    const inner = waysToMatch(node.body, rounds > 1 ? following | first : following);
    const stops = (first & following) === 0n && !canBeEmpty ? 1 : Math.max(1, rounds - node.min + 1);
    return stops * Math.max(inner, canBeEmpty ? 2 : 1) ** rounds;
  }
  if (node.kind !== 'group') return 1;

  const after = node.opener === PLAIN_GROUP ? following : EVERYTHING;
  let [seen, sum, most, isDecided, emptyBranches] = [0n, 0, 1, true, 0];
  for (const branch of node.branches) {
    let [next, ways] = [after, 1];
    for (const item of branch.toReversed()) {
      // A lookbehind is matched backwards, so nothing that follows decides its choices.
      ways *= waysToMatch(item, node.opener.startsWith('(?<') ? EVERYTHING : next);
      const { first, canBeEmpty } = startOf(item);
      next = canBeEmpty ? next | first : first;
    }
    if (branch.every((item) => startOf(item).canBeEmpty)) emptyBranches++;
    isDecided &&= (seen & next) === 0n && emptyBranches < 2;
    [seen, sum, most] = [seen | next, sum + ways, Math.max(most, ways)];
  }
  return isDecided ? most : sum;
}

interface Start {
  first: CharacterSet;
  canBeEmpty: boolean;
}

const starts = new WeakMap<RegexNode, Start>();

function startOf(node: RegexNode): Start {
  const start = starts.get(node) ?? findStart(node);
  starts.set(node, start);
  return start;
}

function findStart(node: RegexNode): Start {
  if (node.kind === 'character') return { first: charactersOf(node.source), canBeEmpty: false };
  if (node.kind === 'repeat') {
    const { first, canBeEmpty } = startOf(node.body);
    return { first, canBeEmpty: canBeEmpty || node.min === 0 };
  }
  if (node.kind === 'anchor' || node.opener !== PLAIN_GROUP) return { first: 0n, canBeEmpty: true };
  const start = { first: 0n, canBeEmpty: false };
  for (const branch of node.branches) {
    const solid = branch.findIndex((item) => !startOf(item).canBeEmpty);
    for (const item of solid < 0 ? branch : branch.slice(0, solid + 1)) start.first |= startOf(item).first;
    start.canBeEmpty ||= solid < 0;
  }
  return start;
}

const ASCII = String.fromCharCode(...Array(128).keys());

function charactersOf(source: string): CharacterSet {
  let characters = /\^|\\[pu]/.test(source) ? BEYOND_ASCII : 0n;
  for (const { index } of ASCII.matchAll(new RegExp(source, `${FLAGS}g`))) characters |= 1n << BigInt(index);
  return characters;
}
