/** Anyone can send anything from the Web UI. These tell what each signal takes. */
import type { CollectionRef } from '../job/collection-record.js';
import type { ProgressReport, SIGNALS } from '../job/signals.js';
import type { PackedStatus } from '../job/status.js';

type Check = (value: unknown) => boolean;

const isBoolean: Check = (value) => typeof value === 'boolean';
const isText: Check = (value) => typeof value === 'string';
const isAmount: Check = (value) =>
  (typeof value === 'number' || (typeof value === 'string' && value.trim() !== '')) &&
  Number(value) >= 0 &&
  Number.isFinite(Number(value));
const isListOf =
  (check: Check): Check =>
  (value) =>
    Array.isArray(value) && value.every(check);

/** Whether it is an object with none but these keys, each of which is empty or passes its check. */
function hasOnly(checks: Record<string, Check>): Check {
  return (value) =>
    Object.prototype.toString.call(value) === '[object Object]' &&
    Object.entries(value as object).every(
      ([key, field]) => Object.hasOwn(checks, key) && (field === null || checks[key]?.(field)),
    );
}

/** The forms that an empty field takes in Temporal's own tools. */
const NO_INPUT = {
  expected: 'nothing',
  isValid: (input: unknown): boolean => input === '' || hasOnly({})(input ?? {}),
};
const isFlow = hasOnly({ copy: isBoolean, capture: isBoolean, apply: isBoolean });
const isRate = hasOnly({ docsPerSecond: isAmount });
const isRetry = hasOnly({ recopy: isListOf(isText), flows: isListOf(isFlow) });
const isCutover = hasOnly({
  requestId: isText,
  timeoutSeconds: isAmount,
  blockWrites: isBoolean,
  keepDestinationWrites: isBoolean,
});

export const INPUTS: Record<keyof typeof SIGNALS, { expected: string; isValid: Check }> = {
  abort: NO_INPUT,
  pause: NO_INPUT,
  resume: NO_INPUT,
  throttle: {
    expected: 'a number of documents a second, or 0 for no limit',
    // A bare null is more likely a script's unset variable than a wish to lift the limit.
    isValid: (input) =>
      input === undefined || isAmount(input) || (isRate(input) && 'docsPerSecond' in (input as object)),
  },
  retry: { expected: 'nothing, or { "recopy": ["database.collection"] }', isValid: (input) => isRetry(input ?? {}) },
  cutover: {
    expected: 'nothing, or any of { "timeoutSeconds": 120, "blockWrites": true, "keepDestinationWrites": false }',
    isValid: (input) => isCutover(input ?? {}),
  },
};

// The Web UI also offers the signals that only docferry's activities should send.

export function isProgressReport(input: unknown): input is Partial<ProgressReport> & { freshSeconds: number } {
  const isStatus: Check = (value) => Array.isArray((value as PackedStatus).cutoverBlockers);
  return hasOnly({ status: isStatus, freshSeconds: Number.isFinite })(input) && 'freshSeconds' in (input as object);
}

export function isCollectionList(input: unknown): input is CollectionRef[] {
  return isListOf((it) =>
    ['id', 'source', 'destination'].every((key) => isText((it as Record<string, unknown>)?.[key])),
  )(input);
}
