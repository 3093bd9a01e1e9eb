import { DocferryError, TransientError } from '../../messages/errors.js';

export const Status = {
  badRequest: 400,
  unauthorized: 401,
  forbidden: 403,
  notFound: 404,
  conflict: 409,
  preconditionFailed: 412,
  tooManyRequests: 429,
  retryWith: 449,
} as const;

/** With 404: the replica has not yet caught up with the session, so the item may well exist. */
export const SESSION_NOT_AVAILABLE = 1002;
/** With 403: Entra ID never allows creating or deleting a database or container. */
export const NOT_ON_DATA_PLANE = 5300;
/** With 403: the write region is moving. */
const WRITE_FORBIDDEN = 3;

const TRANSIENT_CODES: unknown[] = [
  ...[408, 410, Status.tooManyRequests, Status.retryWith, 500, 502, 503, 504],
  ...['ECONNREFUSED', 'ECONNRESET', 'EPIPE', 'ETIMEDOUT', 'ENOTFOUND', 'EAI_AGAIN', 'EHOSTUNREACH', 'ENETUNREACH'],
  ...['REQUEST_SEND_ERROR', 'TimeoutError'],
];

/** What the SDK's errors may have. `code` is an HTTP status, or a text for a network fault. */
export interface SdkError {
  name?: string;
  message?: string;
  code?: number | string;
  substatus?: number;
  retryAfterInMs?: number;
  headers?: Record<string, unknown>;
}

class TransientCosmosError extends TransientError {}

export function sdkErrorOf(error: unknown): SdkError {
  return typeof error === 'object' && error !== null ? error : {};
}

export function isNotFound(error: unknown): boolean {
  const { code, substatus } = sdkErrorOf(error);
  return code === Status.notFound && substatus !== SESSION_NOT_AVAILABLE;
}

/** Whether the store threw this for a fault that goes away by itself. */
export function isTransientCosmosError(error: unknown): boolean {
  return error instanceof TransientCosmosError;
}

function passes({ code, substatus }: SdkError): boolean {
  if (code === Status.notFound) return true;
  return TRANSIENT_CODES.includes(code) || (code === Status.forbidden && substatus === WRITE_FORBIDDEN);
}

function remedyFor({ name = '', code }: SdkError, usesKey: boolean): string | null {
  if (/Credential|Authentication/.test(name) || (code === Status.unauthorized && !usesKey)) {
    return 'Sign in to Entra ID, for example with `az login`, or give the server a "key".';
  }
  if (code === Status.unauthorized) return 'Check that "key" is a read-write key of this account.';
  if (code !== Status.forbidden) return null;
  const firewall = "that the account's firewall lets this machine in.";
  return usesKey
    ? `Check that keys are enabled, and ${firewall}`
    : `Check that this identity has the role "Cosmos DB Built-in Data Contributor", and ${firewall}`;
}

/** A new error without a cause, because the SDK's errors hold the signed request. */
export function safeError(error: unknown, place: string, key: string | undefined): Error {
  if (error instanceof DocferryError || error instanceof TransientError) return error;
  const sdkError = sdkErrorOf(error);
  const { code, substatus, message = '' } = sdkError;
  const [reason = ''] = (key ? message.replaceAll(key, '***') : message).split(/[\r\n]/);
  const status = code === undefined ? '' : ` (${code}${substatus ? `/${substatus}` : ''})`;
  const text = `A request to ${place} failed${status}: ${reason.slice(0, 300) || 'no reason was given.'}`;
  if (passes(sdkError)) return new TransientCosmosError(text);
  const remedy = remedyFor(sdkError, key !== undefined);
  return new DocferryError(remedy ? 'refused' : 'failed', text, remedy);
}
