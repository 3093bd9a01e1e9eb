import type { RawValue } from '../../bson/elements.js';
import { identityOf } from '../../bson/keys.js';
import type { RangeWork } from '../../engine/work.js';
import type { Finding } from '../../job/findings.js';
import type { Range } from '../../job/stages.js';
import { FOREIGN } from '../../store/claims.js';
import type { CollectionPair } from '../job/collection-pair.js';
import { keysOf } from '../job/mapped-document.js';
import type { ReplicatedPair, SchemaPair } from '../job/pair-roles.js';
import { queueSuspects } from '../job/segments.js';
import { extraFindingsOf, sortOutExtras } from '../ownership/extras.js';
import type { KeySpan } from '../read/key-span.js';
import { compareKeys, compareSpan, recordPages, walkKeys } from './comparison.js';

/** Walks the source's part of a range for missing and different documents. */
export function compareRange(pair: ReplicatedPair, work: RangeWork, range: Range): Promise<Range> {
  const span = range.span as KeySpan;
  const pages =
    work.job.options.samplePercent === null
      ? compareSpan(pair, work, span)
      : walkKeys(pair.source, work, span, (keys) => compareKeys(pair, keys));
  return recordPages(pages, work, range, async (findings) => {
    if (pair.streamed) await queueSuspects(pair, keysOf(findings));
    else await pair.findings.addUnlessRejected(findings);
    return { absent: findings.filter(({ kind }) => kind !== 'different').length };
  });
}

/** Walks the destination's part of a range for documents that no source has. */
export function extrasRange(
  pair: SchemaPair & Pick<CollectionPair, 'changeLog' | 'findings'>,
  work: RangeWork,
  range: Range,
): Promise<Range> {
  let foreign = 0;
  const sortOut = async (keys: RawValue[]): Promise<Finding[]> => {
    const takingStock = !pair.finishedBefore;
    const sorted = await sortOutExtras(pair, keys, { takingStock });
    if (pair.job.kind === 'migrate' && pair.details.ownership === 'adopted')
      await pair.claims.stake([...sorted.foreign, ...sorted.existing].map(identityOf), FOREIGN);
    foreign += sorted.foreign.length;
    if (!pair.streamed) return extraFindingsOf(sorted);
    await queueSuspects(pair, sorted.extras);
    return [];
  };
  return recordPages(
    walkKeys(pair.destination, work, range.span as KeySpan, sortOut),
    work,
    range,
    async (findings) => {
      await pair.findings.add(findings);
      const tally = { foreign };
      foreign = 0;
      return tally;
    },
  );
}
