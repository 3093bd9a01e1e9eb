import { errors, types } from 'cassandra-driver';
import { type Fault, ownFault } from '../../messages/errors.js';

const CODES = types.responseErrorCodes as unknown as Record<string, number>;
const codesNamed = (...names: string[]): Set<number | undefined> => new Set(names.map((name) => CODES[name]));
const TIMEOUTS = codesNamed('readTimeout', 'writeTimeout');
const CAS_WRITE_UNKNOWN = 0x1700;
const TRANSIENT_CODES = codesNamed('unavailableException', 'overloaded', 'isBootstrapping', 'unprepared').add(
  CAS_WRITE_UNKNOWN,
);
const INVALID = codesNamed('invalid', 'syntaxError');
const NO_TABLE =
  /unconfigured (table|columnfamily)|(keyspace|table) .*(does not|doesn't) exist|unknown (keyspace|table)/i;
/** From a statement that was under way when its table was dropped. */
const TABLE_GONE = /Unknown CF|Unknown table id/i;
const NO_COLUMN = /undefined (column )?name|unknown (identifier|field)/i;
/** A node that cannot read its roles in time says "unauthorized", or that the login is wrong, or shows the exception. */
const ROLES_UNREAD =
  /unable to perform auth|operation timed out|cannot achieve consistency|(ReadTimeout|Unavailable)Exception/i;
const ROLE_CODES = codesNamed('unauthorized', 'badCredentials', 'serverError');
const BAD_TLS = /certificate|ssl|tls/i;

const REMEDIES = new Map([
  [CODES.unauthorized, 'Grant it. docferry plan checks every right that is needed.'],
  [
    CODES.readFailure,
    'See the server’s log. If one partition has too many tombstones in a row, compact the table or raise tombstone_failure_threshold.',
  ],
  [CODES.writeFailure, 'See the server’s log.'],
]);

/** When every host has failed, the first one's own error says why. */
function causeOf(error: unknown): unknown {
  if (!(error instanceof errors.NoHostAvailableError)) return error;
  const inner = Object.values((error.innerErrors ?? {}) as Record<string, unknown>);
  return inner.find((each) => each instanceof Error) ?? error;
}

function responseOf(error: unknown): errors.ResponseError | null {
  const cause = causeOf(error);
  return cause instanceof errors.ResponseError ? cause : null;
}

export function isInvalid(error: unknown): boolean {
  return INVALID.has(responseOf(error)?.code);
}

export function isSyntaxError(error: unknown): boolean {
  return responseOf(error)?.code === CODES.syntaxError;
}

/** The node could not check the role, so it has not run the request. */
export function isAuthTimeout(error: unknown): boolean {
  const cause = causeOf(error);
  if (cause instanceof errors.AuthenticationError) return ROLES_UNREAD.test(cause.message);
  return cause instanceof errors.ResponseError && ROLE_CODES.has(cause.code) && ROLES_UNREAD.test(cause.message);
}

/** A node took the connection, which then broke. */
export function isCutOff(error: unknown): boolean {
  const cause = causeOf(error);
  return cause instanceof Error && /Socket was closed|ECONNRESET|EPIPE/.test(cause.message);
}

export function isUnauthorized(error: unknown): boolean {
  return responseOf(error)?.code === CODES.unauthorized && !isAuthTimeout(error);
}

/** The server has understood the request and will never take it. */
export function isRefusal(error: unknown): boolean {
  return responseOf(error) !== null && !classifyError(error).passing;
}

/** A replica gave up on a read, as it does after too many tombstones. */
export function isReadFailure(error: unknown): boolean {
  return responseOf(error)?.code === CODES.readFailure;
}

export function isUnprepared(error: unknown): boolean {
  // The driver says so when it was made to forget the statement while the request was under way.
  const isForgotten = error instanceof errors.DriverInternalError && error.message.startsWith('Unprepared response');
  return responseOf(error)?.code === CODES.unprepared || isForgotten;
}

export function isMissingTable(error: unknown): boolean {
  return isInvalid(error) && NO_TABLE.test(responseOf(error)?.message ?? '');
}

/** The server refused a write for its values, and would take another row. */
export function isBadRow(error: unknown): boolean {
  return isInvalid(error) && !isMissingTable(error) && !NO_COLUMN.test(responseOf(error)?.message ?? '');
}

export function classifyError(error: unknown): Fault {
  const own = ownFault(error);
  if (own) return own;
  const cause = causeOf(error);
  const message = cause instanceof Error ? cause.message.replace(' See innerErrors.', '') : String(cause);
  const lasting = { passing: false, timedOut: false, message, remedy: null };
  if (isAuthTimeout(error)) return { ...lasting, passing: true };
  if (cause instanceof errors.ResponseError) {
    const timedOut = TIMEOUTS.has(cause.code);
    // Where the server repeats a value, it is in quotes or in hex.
    const worded = message.replace(/'[^']*'|\b0x[\da-f]+|\b[\da-f]{16,}\b/gi, '…');
    const isGone = TABLE_GONE.test(message) || isMissingTable(error);
    const remedy = isGone ? 'A table has been dropped. Create it, and run again.' : (REMEDIES.get(cause.code) ?? null);
    return { passing: timedOut || TRANSIENT_CODES.has(cause.code), timedOut, message: worded, remedy };
  }
  if (isUnprepared(error)) return { ...lasting, passing: true };
  if (cause instanceof errors.AuthenticationError) return { ...lasting, remedy: 'Check the username and password.' };
  if (cause instanceof errors.OperationTimedOutError) return { ...lasting, passing: true, timedOut: true };
  const { isSocketError, syscall } = (cause ?? {}) as { isSocketError?: boolean; syscall?: string };
  const unreachable = error instanceof errors.NoHostAvailableError || cause instanceof errors.BusyConnectionError;
  if (!unreachable && !isSocketError && !syscall) return lasting;
  return { ...lasting, passing: true, remedy: BAD_TLS.test(message) ? 'Check the tls properties.' : null };
}
