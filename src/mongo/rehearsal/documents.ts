import type { Work } from '../../engine/work.js';
import type { Finding } from '../../job/findings.js';
import { findingsOf } from '../compare/comparison.js';
import { matchAll } from '../compare/matching.js';
import { Code, rejectionReason } from '../connection/errors.js';
import { retrying } from '../connection/retry.js';
import { findingAbout, mapDocuments } from '../job/mapped-document.js';
import type { ComparedPair, WrittenPair } from '../job/pair-roles.js';
import { BatchWriter, type WriteAdmission } from '../write/batch-writer.js';

export interface Written {
  documents: number;
  bytes: number;
  seconds: number;
}

/** Writes a sample as the copy would, and reads it back. */
export async function tryDocuments(
  pair: ComparedPair & WrittenPair,
  work: Work,
  sample: Buffer[],
): Promise<{ findings: Finding[]; written: Written }> {
  const { mappedDocuments, rejected } = mapDocuments(pair.transform, sample);
  const writer = new BatchWriter(pair, withoutLease(work), work);
  const startedAt = performance.now();
  const failures = await writer.insert(mappedDocuments.map(({ document }) => document));
  const seconds = (performance.now() - startedAt) / 1000;

  const failureAt = new Map(failures.map((failure) => [failure.index, failure]));
  const matches = await matchAll(pair, mappedDocuments);
  const findings = matches.flatMap((match, index): Finding[] => {
    const failure = failureAt.get(index);
    // A capped collection may have pushed a document out again by now.
    if (!failure) return pair.ordered && !match.found ? [] : findingsOf([match]);
    // Modifiers can give two documents one key, which is for the task's conflict policy to settle.
    const isConflict = failure.code === Code.duplicateKey && match.found;
    if (isConflict && (!match.difference || pair.task.conflictPolicy !== 'NOTHING')) return [];
    const reason = rejectionReason(failure.code, failure.errmsg);
    return [findingAbout('rejected', match.mapped.sourceKey, { reason })];
  });
  const landed = mappedDocuments.filter((_, index) => !failureAt.has(index));
  const bytes = landed.reduce((sum, { document }) => sum + document.length, 0);
  return { findings: [...rejected, ...findings], written: { documents: landed.length, bytes, seconds } };
}

/** No other attempt ever writes to a rehearsal's collection. */
function withoutLease({ signal }: Work): WriteAdmission {
  return {
    write(_server, { repeats }, send) {
      signal.throwIfAborted();
      return repeats ? retrying((setbacks) => send({}, setbacks), signal) : send({}, 0);
    },
  };
}
