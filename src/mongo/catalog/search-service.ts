import { codeOf, explained, textOfError } from '../connection/errors.js';
import { retrying } from '../connection/retry.js';

/** Both an outage of the search process and its refusal of a definition have this code. Only the text differs. */
export const COMMAND_FAILED = 125;
const OUTAGE = /Error connecting to Search Index Management service\.|Error processing request\./;

/** Repeats a command for search indexes during an outage. One that lasts is thrown as a passing fault. */
export function askSearchService<Reply>(send: () => Promise<Reply>, signal?: AbortSignal): Promise<Reply> {
  return retrying(async () => {
    try {
      return await send();
    } catch (error) {
      if (codeOf(error) !== COMMAND_FAILED || !OUTAGE.test(textOfError(error))) throw error;
      throw explained(error, (_, text) => ({ text: `The search process does not answer: ${text}`, passing: true }));
    }
  }, signal);
}
