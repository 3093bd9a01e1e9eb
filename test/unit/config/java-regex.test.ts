import { expect, test } from 'vitest';
import { translateJavaRegex } from '../../../src/config/java-regex/translate.js';

// prettier-ignore
const NAMES = ['logs', 'Logs', 'LOGS', 'logs_2024', 'old_logs', 'a.b', 'aXb', 'a-b', 'a b', 'é', 'É', 'x', 'e', '7', '😀', ']'];

// One digit for each name: what Pattern.matches of OpenJDK 17 answers.
test.each([
  ['logs', '1000000000000000'],
  ['logs.*', '1001000000000000'],
  ['.*logs', '1000100000000000'],
  ['logs|a.b', '1000011110000000'],
  ['^logs$', '1000000000000000'],
  ['\\Alogs\\z', '1000000000000000'],
  ['(?i)logs', '1110000000000000'],
  ['(?i)l(?-i)ogs', '1100000000000000'],
  ['(?i:L)ogs', '1100000000000000'],
  ['((?i)l)ogs', '1100000000000000'],
  ['(?i)é', '0000000001000000'],
  ['(?i)[k-m]OGS', '1110000000000000'],
  ['(?i)[^X]', '0000000001101111'],
  ['\\Qa.b\\E', '0000010000000000'],
  ['\\Qa.b', '0000010000000000'],
  ['a\\.b', '0000010000000000'],
  ['a\\-b', '0000000100000000'],
  ['\\p{Lower}+', '1000000000011000'],
  ['(?i)\\p{Upper}+', '1110001000011000'],
  ['a\\p{Punct}b', '0000010100000000'],
  ['\\P{Alpha}', '0000000001100111'],
  ['\\p{L}', '0000000001111000'],
  ['\\p{Lu}', '0000000000100000'],
  ['[a-z&&[^aeiou]]', '0000000000010000'],
  ['[x[0-9]]', '0000000000010100'],
  ['[]]', '0000000000000001'],
  ['\\w+_\\d{4}', '0001000000000000'],
  ['a\\sb', '0000000010000000'],
  ['.', '0000000001111111'],
  ['(?x) l o g s # note', '1000000000000000'],
  ['(?!logs).*', '0110111111111111'],
  ['.*(?<!logs)', '0111011111111111'],
  ['.*\\blogs', '1000000000000000'],
  ['(?<kind>old|new)_.+?', '0000100000000000'],
  ['\\x{1F600}|\\u00e9|\\0170', '0000000001010010'],
  ['logs(_\\d+)*', '1001000000000000'],
  ['.*l.*o.*g.*', '1001100000000000'],
])('%s matches the names that it matches in Java', (pattern, expected) => {
  const { source, flags } = translateJavaRegex(pattern);
  expect(NAMES.map((name) => Number(new RegExp(source, flags).test(name))).join('')).toBe(expected);
});

test.each([
  ['*_tmp', 'nothing to repeat'],
  ['(a', 'never closed'],
  ['[a', 'never closed'],
  ['a)', 'has no'],
  ['a\\', 'backslash'],
  ['[z-a]', 'range'],
  ['a++', 'possessive'],
  ['(?>a)', 'atomic'],
  ['(a)\\1', 'back-reference'],
  ['(?U)a', 'flag U'],
  ['\\p{InGreek}', 'property'],
  ['\\R', 'escape'],
  ['[[:alpha:]]+', 'single letters'],
  ['(a+)+b', 'so many ways'],
  ['(a|a)*b', 'so many ways'],
  ['(\\w+_?)*x', 'so many ways'],
  ['(.*a){20}', 'so many ways'],
  ['.*a.*a.*a.*a.*a.*b', 'so many ways'],
  ['(?=(a*)*b).*', 'so many ways'],
  ['a?'.repeat(40) + 'a'.repeat(40), 'so many ways'],
  ['('.repeat(1001), 'longer than 1000'],
])('refuses %s', (pattern, reason) => {
  expect(() => translateJavaRegex(pattern)).toThrow(reason);
});
