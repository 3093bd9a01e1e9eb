import type { ExplainError } from '../../connection/errors.js';
import { Code, explained, ReportedError } from '../../connection/errors.js';
import type { WriteFailure } from '../../connection/server.js';
import { forbiddenCause } from './forbidden.js';

/** Cosmos DB quotes its back end's status and reason inside its own text. */
const WRAPPER = /^Error=\d+,.*?success: ([^;]+);.*?Reason: \((.*)/s;
const OUTAGE_STATUS = /\((408|500|503)\)$/;

export const explainCosmosError: ExplainError = (code, serverText) => ({
  text: unwrapped(serverText),
  passing: isTransient(code, serverText),
  ...forbiddenCause(serverText),
});

/**
 * Cosmos DB passes on its back end's outages as internal errors, which in MongoDB are bugs. The codes of its extension
 * commands are not documented, so the quoted status counts under any code.
 */
export function isTransient(code: number | null, serverText: string): boolean {
  if (OUTAGE_STATUS.test(WRAPPER.exec(serverText)?.[1] ?? '')) return true;
  return code === Code.internal && /^Error=1,|ServiceUnavailable|InternalServerError/.test(serverText);
}

export function unwrapped(serverText: string): string {
  if (/^Error=16500\b|Request rate is large/.test(serverText)) return 'The request units are used up';
  const [, status, reason = ''] = WRAPPER.exec(serverText) ?? [];
  if (!status) return serverText;
  return `${status}: ${/"Errors"\s*:\s*\[\s*"([^"]*)/.exec(reason)?.[1] ?? reason.replace(/\);\s*$/, '')}`;
}

/** The error for a statement that a reply reports as failed. */
export function reportedError({ code, errmsg }: WriteFailure): Error {
  return explained(new ReportedError(code, errmsg), explainCosmosError);
}
