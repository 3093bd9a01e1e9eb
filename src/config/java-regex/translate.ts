import type { NamePattern } from '../../spec/mongo-spec.js';
import { Invalid, LIMITS } from '../input/findings.js';
import { waysToMatch } from './backtracking.js';
import { FLAGS, parseJavaRegex, sourceOf } from './parse.js';

/** Allows three open-ended parts before the last, as in `.*a.*b.*c.*`. */
const MOST_WAYS = 10 ** 8;

/** A JavaScript pattern that matches the names which Java's `Pattern.matches` does. */
export function translateJavaRegex(pattern: string): NamePattern {
  if (pattern.length > LIMITS.patternLength) {
    throw new Invalid(`is longer than ${LIMITS.patternLength} characters.`, 'Split it into several patterns.');
  }
  const regex = parseJavaRegex(pattern);
  if (waysToMatch(regex) > MOST_WAYS) {
    throw new Invalid(
      'can match a name in so many ways that trying them could take hours.',
      'Avoid repeats inside repeats, as in (a+)+, and more than three .* before the end.',
    );
  }
  return { source: `^${sourceOf(regex)}$`, flags: FLAGS };
}
