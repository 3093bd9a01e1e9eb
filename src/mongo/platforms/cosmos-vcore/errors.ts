import { Code, type ExplainError } from '../../connection/errors.js';
import { explainCosmosError } from '../cosmos-common/errors.js';

/** Lost connections, deadlocks, too many connections, and a server that is starting or stopping. */
const TRANSIENT_STATES = /^(08|40|53300|55P03|57P0)/;
/** Bad data, broken constraints, limits, and what a library such as the one for geometry throws. */
const DOCUMENT_STATES = /^(22|23|54|XX000)/;
/** The gateway's words for a PostgreSQL that it cannot reach, which have no SQL state. */
const NO_BACK_END = /^(error (connecting to|communicating with) (the )?server|connection closed|Pool error)/;
const STATE_TEXTS: Record<string, string> = {
  '54000': 'its _id or an indexed value is too long',
  '54001': 'it is nested too deeply',
};

/** An error of PostgreSQL that has no code in MongoDB fails the whole command, and its text is only the SQL state. */
export const explainVcoreError: ExplainError = (code, serverText) => {
  if (code === Code.internal && NO_BACK_END.test(serverText)) {
    return { text: "vCore's gateway cannot reach its database", passing: true };
  }
  const state = code === Code.internal ? /^SqlState\((?:E|Other\(")(\w{5})/.exec(serverText)?.[1] : undefined;
  if (state === undefined) return explainCosmosError(code, withCauseMarked(serverText));
  return {
    text: `${STATE_TEXTS[state] ?? 'PostgreSQL refused it'}, SQL state ${state}`,
    passing: TRANSIENT_STATES.test(state),
    blamesDocument: DOCUMENT_STATES.test(state),
  };
};

/** The engine puts only a colon between a refused index and the reason, and repeats the index on further lines. */
function withCauseMarked(serverText: string): string {
  return serverText.replace(/^(Error in specification \{.*?\}):(\w.*)[^]*/, '$1 :: caused by :: $2');
}
