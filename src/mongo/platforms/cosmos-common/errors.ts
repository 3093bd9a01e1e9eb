import { Code, explained, type ExplainError, type Explanation, ReportedError } from '../../connection/errors.js';
import type { WriteFailure } from '../../connection/server.js';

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

// An account answers with code 13 for much that has nothing to do with privileges. Only the text tells.

const CAUSES: [RegExp, Pick<Explanation, 'remedy' | 'refusesSchema'>][] = [
  [
    /total throughput limit/i,
    {
      remedy:
        'The account limits the RU/s of all its collections together: to 1,000 on the free tier, with autoscale counted at its maximum. The store of docferry takes 400 of them. Drop what the account no longer needs, lower "throughput" and "migrationThroughput" if they are set, set "scaling" to MANUAL, or raise the limit under Cost Management in the Azure portal. Then run again.',
    },
  ],
  [
    /Partition key reached maximum size|Substatus: 1014\b|Storage quota for 'Document/i,
    {
      remedy:
        'One value of the shard key, or a collection without one, holds at most 20 GB. Drop the collection, choose a "shardKey" with more values, and run again with --restart.',
    },
  ],
  [/unique index cannot be modified/i, { refusesSchema: true }],
  [
    /firewall|Request originated from/i,
    { remedy: "Allow this machine's address under Networking in the Azure portal, then run docferry retry." },
  ],
  [
    /authorization token can't serve|read-?only/i,
    { remedy: 'Use the read-write connection string of the account, then run again.' },
  ],
  [
    /limit of \d+ databases and collections|quota for '(Collection|Database)/i,
    { remedy: 'Drop collections that the account no longer needs, or exclude some, then run again.' },
  ],
];

function forbiddenCause(serverText: string): Pick<Explanation, 'remedy' | 'refusesSchema'> | undefined {
  return CAUSES.find(([pattern]) => pattern.test(serverText))?.[1];
}
