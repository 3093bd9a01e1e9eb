import type { Fault } from '../model/errors.js';
import { ownFault } from '../model/errors.js';
import { classifyMongoError } from './connection/errors.js';

/** Judges any error that the engine can meet. */
export function classifyError(error: unknown): Fault {
  return ownFault(error) ?? classifyMongoError(error);
}
