import { TransientError } from '../../../messages/errors.js';
import { Code, codeOf, isDocumentsFault, textOfError } from '../../connection/errors.js';
import { isWorthRepeating, retryAfterMs } from '../../connection/retry.js';
import type { WriteFailure, WriteReply } from '../../connection/server.js';
import { isTransient, reportedError } from '../cosmos-common/errors.js';

/** What became of a batch's statements, by their place in it. Those that are not listed took effect. */
export interface Outcome {
  /** Refused for a fault of the document. */
  failures: WriteFailure[];
  /** Throttled, and known not to have taken effect. */
  unwritten: number[];
  unknown: number[];
  /** The server's count of statements that took effect; null if it gave none. */
  accepted: number | null;
  /** Why some must be sent again. */
  setback: { error: Error; throttled: boolean; retryAfterMs: number } | null;
}

/** One of a batch's documents causes these, even when the whole command fails with them. */
const DOCUMENT_CODES: number[] = [Code.requestTooLarge, Code.shardKeyNotFound, Code.immutableField, Code.duplicateKey];

/**
 * Throws for a failure that neither a document nor a second try can fix. `eachCounts` says that every statement that
 * takes effect adds one to `n`, as inserts and upserts do.
 */
export function outcomeOfReply({ n = 0, writeErrors = [] }: WriteReply, size: number, eachCounts = false): Outcome {
  const setbacks = writeErrors.filter(({ code, errmsg }) => isSetback(code, errmsg));
  const failures = writeErrors.filter(({ code, errmsg }) => !isSetback(code, errmsg));
  const systemic = failures.find(({ code }) => !isDocumentsFault(code));
  if (systemic) throw reportedError(systemic);
  const [first] = setbacks;
  const accountsForAll = n + writeErrors.length === size;
  if (!first && (accountsForAll || !eachCounts))
    return { failures, unwritten: [], unknown: [], accepted: n, setback: null };

  const unwritten = setbacks.filter(({ code }) => code === Code.throttled).map(({ index }) => index);
  const settled = new Set([...unwritten, ...failures.map(({ index }) => index)]);
  // The list of errors is not known to be complete, so it is trusted only if the numbers add up.
  const addsUp = unwritten.length === setbacks.length && accountsForAll;
  return {
    failures,
    unwritten,
    unknown: addsUp ? [] : placesIn(size).filter((index) => !settled.has(index)),
    accepted: n,
    setback: {
      error: first ? reportedError(first) : new TransientError('The destination did not account for every write.'),
      throttled: setbacks.some(({ code, errmsg }) => isRateLimit(code, errmsg)),
      retryAfterMs: Math.max(0, ...setbacks.map(({ errmsg }) => retryAfterMs(errmsg))),
    },
  };
}

/** Null if a document is at fault, and only sending each alone can tell which. Throws as `outcomeOfReply` does. */
export function outcomeOfError(error: unknown, size: number): Outcome | null {
  const [code, text] = [codeOf(error) ?? NaN, textOfError(error)];
  const nothing = { failures: [], unwritten: [], unknown: [], accepted: null, setback: null };
  if (DOCUMENT_CODES.includes(code))
    return size > 1 ? null : { ...nothing, failures: [{ index: 0, code, errmsg: text }] };
  if (!isSetback(code, text) && !isWorthRepeating(error)) throw error;
  const setback = { error: error as Error, throttled: isRateLimit(code, text), retryAfterMs: retryAfterMs(text) };
  // Part of a batch is written although the text says that no changes were made.
  if (code === Code.throttled && size === 1) return { ...nothing, unwritten: [0], accepted: 0, setback };
  return { ...nothing, unknown: placesIn(size), setback };
}

function isSetback(code: number, text: string): boolean {
  return code === Code.throttled || code === Code.timeLimit || isTransient(code, text);
}

/** With server-side retry, throttling ends as a timeout. */
function isRateLimit(code: number, text: string): boolean {
  return code === Code.throttled || (code === Code.timeLimit && /rate limiting: True/i.test(text));
}

function placesIn(size: number): number[] {
  return Array.from({ length: size }, (_, index) => index);
}
