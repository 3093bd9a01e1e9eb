import { randomUUID } from 'node:crypto';
import type { EncodableFields } from '../../../src/bson/build.js';
import type { Settings } from './options.js';
import { edit, plain } from './wire.js';

const CODE_NAMES: Record<number, string> = {
  1: 'InternalError',
  2: 'BadValue',
  13: 'Unauthorized',
  26: 'NamespaceNotFound',
  48: 'NamespaceExists',
  50: 'ExceededTimeLimit',
  61: 'ShardKeyNotFound',
  66: 'ImmutableField',
  67: 'CannotCreateIndex',
  73: 'InvalidNamespace',
  115: 'CommandNotSupported',
  16500: 'RequestRateTooLarge',
};

const ELECTION_CODES = [91, 189, 10107, 11600, 11602, 13435, 13436];

/** An error reply. Not an `Error`, since a stack for each throttled item would cost more than the write. */
export class Refusal {
  constructor(
    readonly code: number,
    readonly errmsg: string,
    readonly extra: EncodableFields = {},
  ) {}

  get reply(): EncodableFields {
    return { ok: 0, errmsg: this.errmsg, code: this.code, codeName: CODE_NAMES[this.code], ...this.extra };
  }
}

function details(status: string, reason: string, substatus = 0): string {
  return (
    `Details='Response status code does not indicate success: ${status}; Substatus: ${substatus}; ` +
    `ActivityId: ${randomUUID()}; Reason: (${reason});`
  );
}

/** An error of the storage back end, as the gateway passes it on. */
export function wrapped(code: number, status: string, reason: string): Refusal {
  return new Refusal(code, `Error=${code}, ${details(status, reason)}`);
}

export const badRequest = (reason: string) => wrapped(2, 'BadRequest (400)', reason);
export const unsupported = (what: string) => new Refusal(115, `${what} is not supported`);
export const tooLarge = () => wrapped(16, 'RequestEntityTooLarge (413)', 'Request size is too large');
export const unavailable = () => wrapped(1, 'ServiceUnavailable (503)', 'Service is currently unavailable.');
export const missingNamespace = (name: string) => new Refusal(26, `ns does not exist: ${name}`);

export function timedOut(rateLimited: boolean): Refusal {
  return new Refusal(50, `Request timed out. Retries due to rate limiting: ${rateLimited ? 'True' : 'False'}.`);
}

export function throttled(text: Exclude<Settings['throttleText'], 'rotating'>, waitMs: number): Refusal {
  const prefix = `Error=16500, RetryAfterMs=${Math.ceil(waitMs)}, `;
  if (text === 'batch') return new Refusal(16500, `${prefix}Details='Batch write error.'`);
  if (text === 'detailed') {
    const reason =
      '{\r\n  "Errors": [\r\n    "Request rate is large. More Request Units may be needed, so no changes were made."\r\n  ]\r\n}';
    return new Refusal(16500, prefix + details('TooManyRequests (429)', reason, 3200));
  }
  const $err = `Message: {"Errors":["Request rate is large"]}\r\nActivityId: ${randomUUID()}`;
  return new Refusal(16500, $err, { _t: 'OKMongoResponse', $err });
}

/** Puts one of mongod's errors, at top level or for an item, in the service's words. */
export function reworded(error: Buffer, namespace: string, settings: Settings): Buffer {
  if (plain(error, 'code') !== 11000) return error;
  const index = /index: (\S+)/.exec(plain(error, 'errmsg'))?.[1];
  const constraint = settings.version === '3.6' ? 'unique key constraint' : 'unique index constraint.';
  const errmsg =
    settings.mode === 'VCORE'
      ? `Duplicate key violation on the requested collection: Index '${index}'`
      : `E11000 duplicate key error collection: ${namespace}. Failed _id or ${constraint}`;
  const hidesKey = settings.hidesKeyPattern || settings.mode === 'VCORE';
  return edit(error, hidesKey ? { errmsg, keyPattern: undefined, keyValue: undefined } : { errmsg });
}

/** mongod stands for the back end, so its election or shutdown is an outage. */
export function refuseInOutage(reply: Buffer): void {
  if (ELECTION_CODES.includes(plain(reply, 'code'))) throw unavailable();
}

/** Lets a command of the simulator's own fail the client's. */
export function succeeded(reply: Buffer): Buffer {
  refuseInOutage(reply);
  if (!plain(reply, 'ok')) throw new Refusal(plain(reply, 'code'), plain(reply, 'errmsg'));
  return reply;
}
