import { type Fault, ownFault } from '../../messages/errors.js';

export const Code = {
  internal: 1,
  unauthorized: 13,
  requestTooLarge: 16,
  authenticationFailed: 18,
  illegalOperation: 20,
  namespaceNotFound: 26,
  indexNotFound: 27,
  roleNotFound: 31,
  namespaceExists: 48,
  timeLimit: 50,
  dollarPrefixedField: 52,
  shardKeyNotFound: 61,
  writeConcernTimeout: 64,
  immutableField: 66,
  shardNotFound: 70,
  indexOptionsConflict: 85,
  indexKeySpecsConflict: 86,
  validationFailed: 121,
  majorityReadsOff: 148,
  transactionTooOld: 225,
  unsatisfiableCommitQuorum: 278,
  changeStreamFatal: 280,
  historyLost: 286,
  cannotConvertToUnique: 359,
  collectionUuidMismatch: 361,
  cappedDocumentResized: 10003,
  notWritablePrimary: 10107,
  tooLarge: 10334,
  duplicateKey: 11000,
  throttled: 16500,
  roleExists: 51002,
} as const;

const TIMEOUT_CODES = new Set([Code.timeLimit, 89, 202, 262]);
const TRANSIENT_CODES = new Set([
  ...TIMEOUT_CODES,
  // The network, shutdowns and elections.
  ...[6, 7, 64, 91, 133, 134, 189, 211, 358, 384, 9001, 10107, 11600, 11601, 11602, 13435, 13436],
  // Cursors that were killed or lost their place.
  ...[43, 136, 175, 234, 237],
  // Locks, and other operations in the way.
  ...[24, 46, 112, 117, 215, 276, 12586, 12587],
  // Routing in a sharded cluster.
  ...[63, 150, 249, 13388],
  Code.transactionTooOld,
  Code.throttled,
]);
/** The driver closes a member and its pool when the member leaves the set, under the requests that had chosen it. */
const TRANSIENT_NAMES =
  /^(Mongo)?(Network|Server(Selection|Closed)|Pool(Cleared|Closed)|StuckMember|WaitQueueTimeout|StalePrimary|OperationTimeout)/;

/** They block any request: rights, write blocks, quotas, the disk, a collection that is gone. */
const OBSTACLE_CODES = new Set([
  ...[371, 12501, 14031],
  ...[Code.unauthorized, Code.authenticationFailed, Code.namespaceNotFound, Code.collectionUuidMismatch],
]);
/** Reported for one document, yet no fault of that document. */
const SYSTEMIC_CODES = new Set([...OBSTACLE_CODES, Code.internal, Code.illegalOperation, 8, 73, 166, 8000]);
/** Given for a definition, before any document is read: of an index, an option, a validator or a view. */
const DEFINITION_CODES = new Set([
  ...[67, 72, 115, 168, 197, 224, 31325, 40324, 40415],
  ...[Code.indexOptionsConflict, Code.indexKeySpecsConflict],
]);

/** An error that a reply reported inside itself: for one statement, or for the write concern. */
export class ReportedError extends Error {
  override readonly name = 'MongoServerError';

  constructor(
    readonly code: number,
    message: string,
  ) {
    super(message);
  }
}

/** What a platform makes of an error whose text or code MongoDB would not give. */
export interface Explanation {
  /** The cause, without what the platform has wrapped it in. */
  text: string;
  passing: boolean;
  /** Where the code alone would suggest a wrong one. */
  remedy?: string;
  /** It is the refusal of an index or option, whatever its code. */
  refusesSchema?: boolean;
  /** One of its documents has failed the whole command. The others may or may not have been written. */
  blamesDocument?: boolean;
}

export type ExplainError = (code: number | null, serverText: string) => Explanation;

/** Adds the platform's explanation to an error, for `classifyMongoError` to heed. */
export function explained<Thrown>(error: Thrown, explain: ExplainError | undefined): Thrown {
  if (explain && error instanceof Error)
    Object.assign(error, { explanation: explain(codeOf(error), textOfError(error)) });
  return error;
}

/** A request was given up at its deadline. The server may yet carry it out. */
export class DeadlineError extends Error {
  override readonly name = 'MongoOperationTimeoutError';
}

/** A read was given up, because the secondary that may have got it cannot answer. */
export class StuckMemberError extends Error {
  override readonly name = 'MongoStuckMemberError';
}

export function isUnsent(error: unknown): boolean {
  return error instanceof Error && error.name === 'MongoServerSelectionError';
}

export function codeOf(error: unknown): number | null {
  const code = (error as { code?: unknown } | null)?.code;
  return typeof code === 'number' ? code : null;
}

/** The same code comes for a moment from a member that has not yet heard of a new shard, and then names its host. */
export function isShardRemoved(error: unknown): boolean {
  return codeOf(error) === Code.shardNotFound && !textOfError(error).includes('No shard found for host');
}

/** A platform's own commands may spell the field differently. */
export function textOfError(error: unknown): string {
  const { errMsg, message } = (error ?? {}) as { errMsg?: unknown; message?: unknown };
  return String(errMsg ?? message ?? error);
}

/** Gives null in place of the listed errors. */
export async function unless<Result>(codes: readonly number[], work: Promise<Result>): Promise<Result | null> {
  try {
    return await work;
  } catch (error) {
    if (codes.includes(codeOf(error) ?? NaN)) return null;
    throw error;
  }
}

/** Gives null where the server lastingly will not answer: it lacks the command, or the role lacks the right. */
export async function unlessRefused<Result>(question: Promise<Result>): Promise<Result | null> {
  try {
    return await question;
  } catch (error) {
    if (codeOf(error) !== null && !classifyMongoError(error).passing) return null;
    throw error;
  }
}

export function isDocumentsFault(code: number): boolean {
  return !TRANSIENT_CODES.has(code) && !SYSTEMIC_CODES.has(code);
}

/** For the error of a whole write command that only one of its documents is to blame for. Null for any other. */
export function unnamedDocumentsFault(error: unknown): { code: number; errmsg: string } | null {
  const [code, explanation] = [codeOf(error), (error as { explanation?: Explanation } | null)?.explanation];
  return code !== null && explanation?.blamesDocument ? { code, errmsg: explanation.text } : null;
}

/** Why the destination refused a document. The server's own text would quote the document's values. */
export function rejectionReason(code: number, serverText: string): string {
  if (code === Code.duplicateKey) {
    const index = /index:? '?([^\s']+)/i.exec(serverText.replace(/unique (index|key) constraint/, ''))?.[1];
    if (index === '_id_')
      return 'its _id is taken: on a sharded cluster, perhaps by an orphan that is yet to be deleted';
    return `another document has the same value in ${index ? `the unique index ${index}` : 'a unique index'}`;
  }
  if (code === Code.shardKeyNotFound) return 'it has no usable value for the shard key';
  if (code === Code.validationFailed) return "it fails the destination's validator";
  if ([Code.tooLarge, Code.requestTooLarge, 17419, 17420].includes(code)) return 'it is too large for the destination';
  return `the destination refused it with code ${code}: ${withoutValues(serverText)}`;
}

/** Why the destination refused an index or an option. Null for a fault that says nothing against either. */
export function schemaRefusalReason(error: unknown): string | null {
  const code = codeOf(error);
  const { passing, message } = classifyMongoError(error);
  if (code === null || passing || (OBSTACLE_CODES.has(code) && !explanationOf(error)?.refusesSchema)) return null;
  if (code === Code.duplicateKey || code === Code.cannotConvertToUnique) {
    return `documents there share a value of it (code ${code})`;
  }
  const text = causeOf(error);
  const quotesNoDocument = DEFINITION_CODES.has(code) || text.startsWith('Error in specification');
  return quotesNoDocument ? `${withoutDefinitions(text)} (code ${code})` : message;
}

export function explanationOf(error: unknown): Explanation | undefined {
  return (error as { explanation?: Explanation } | null)?.explanation;
}

function causeOf(error: unknown): string {
  return explanationOf(error)?.text ?? textOfError(error);
}

export function classifyMongoError(error: unknown): Fault {
  const code = codeOf(error);
  const [name, message] = [error instanceof Error ? error.name : '', textOfError(error)];
  const explanation = explanationOf(error);
  const passing =
    TRANSIENT_CODES.has(code ?? NaN) ||
    TRANSIENT_NAMES.test(name) ||
    explanation?.passing === true ||
    (code === Code.shardNotFound && !isShardRemoved(error));
  return {
    passing,
    timedOut: TIMEOUT_CODES.has(code ?? NaN) || /^Mongo(Network|Operation)TimeoutError$/.test(name),
    message: code === null ? message : `${withoutValues(causeOf(error))} (code ${code})`,
    remedy: passing ? null : (explanation?.remedy ?? remedyFor(code)),
  };
}

function remedyFor(code: number | null): string {
  if (code === Code.unauthorized) return 'Grant the user that privilege, then run docferry retry.';
  if (code === Code.collectionUuidMismatch) return 'The destination was dropped or recreated: run docferry retry.';
  if (code === Code.duplicateKey || code === Code.cannotConvertToUnique) {
    return 'Documents at the destination share a value of this unique index. Fix them, then run docferry retry.';
  }
  return 'Fix the cause, then run docferry retry.';
}

/** Judges any error that the engine can meet. */
export function classifyError(error: unknown): Fault {
  return ownFault(error) ?? classifyMongoError(error);
}

// A server's error text, without anything that it quotes from a document.

const MOST_CHARACTERS = 500;
/** The quotation of a name, by the word before it. An apostrophe within a word quotes nothing. */
const HARMLESS =
  /\b(?:field|index|option|stage|operator|expression|command|collection|parameter|path)(?: name)?:? (?:'[\w$.*-]{1,128}'|"[\w$.*-]{1,128}")|^'[\w$]+'(?= is not supported)|(?<=parallel arrays)(?: \[[\w$.-]{1,128}\]){2}|(?<=already have: |trying to create )\[[^\]\s]{1,64}\]|(?<=[a-z])'(?=(?:t|s)\b)/
    .source;
/** A document, an array or a quoted value begins here, or words that a bare value follows. */
const VALUE_BEGINS = /dup key|[{["'`]|(?<=language override unsupported):|\bl(?:ng|at):/.source;
/** A server may give these after the document. Since values can look like anything, only known words are kept. */
const LATER_REASONS = [
  'longitude/latitude is out of bounds',
  'unknown GeoJSON type',
  'Point must only contain numeric elements',
  'Point must be an array or object',
  'Loop is not closed',
  'Loop is not valid',
  'Loop must have at least 3 different vertices',
  'Secondary loops not contained by first exterior loop',
  'GeoJSON coordinates must be an array',
  'GeoJSON LineString must have at least 2 vertices',
  'geo element must be an array or object',
];

export function withoutValues(serverText: string): string {
  const text = serverText
    .replace(/^Index build failed: [\w-]+: Collection \S+ \( [\w-]+ \) :: caused by :: /, '')
    .replace(/^(not authorized on \S+ to execute command) \{ (\w+):[^]*/, '$1 $2');
  const marks = [...text.matchAll(new RegExp(`(?<harmless>${HARMLESS})|${VALUE_BEGINS}`, 'gi'))];
  const end = marks.find(({ groups }) => groups?.harmless === undefined)?.index ?? text.length;
  const reason = LATER_REASONS.find((words) => text.includes(words, end));
  return shortened(text.slice(0, end)) + (reason ? `: ${reason}` : '');
}

/** For the refusal of a definition, whose text holds no document. The definition that it repeats is left out. */
function withoutDefinitions(serverText: string): string {
  return shortened(
    serverText
      .replace(/^Error in specification [^]*? :: caused by :: /, '')
      .replace(/\.? ?(?:Specification|Requested index|Index spec|Command request): \{[^]*/, ''),
  );
}

function shortened(text: string): string {
  return text.replace(/(?:[\s:,]|caused by)+$/, '').slice(0, MOST_CHARACTERS);
}
