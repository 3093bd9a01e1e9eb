import type { FindingKind } from '../../job/findings.js';
import { type JobRecord, writtenSideOf } from '../../job/job.js';
import { shellWord } from '../../messages/wording.js';
import type { Findings } from '../../store/findings.js';
import { fidelityAdvice } from '../compare/fidelity.js';
import type { CollectionPair } from '../job/collection-pair.js';
import type { PairSides } from '../job/pair-roles.js';
import { mayLackSourceChanges } from '../repair/shard-watch.js';

const NAMED_KEYS = 5;
const NAMED_KEY_LENGTH = 100;
const NAMED_COLLECTIONS = 10;
const DIFFERENCES: FindingKind[] = ['extra', 'different', 'missing'];

/** Words a cut-over's refusal for the documents on record against its collections. */
export class FindingsRefusal {
  private readonly occupied: CollectionPair[] = [];
  private readonly lacking: CollectionPair[] = [];
  private lacksSourceChanges = false;

  constructor(
    private readonly job: JobRecord,
    private readonly keepsDestinationWrites: boolean,
  ) {}

  async reasonsOf(pair: CollectionPair): Promise<string[]> {
    const counts = await pair.findings.count();
    const rejected = counts.rejected - counts.ignored;
    const reasons = rejected > 0 ? [`Documents rejected: ${rejected}. See docferry report, and fix the cause.`] : [];
    // The flag keeps what others wrote to the destination, and does not give up changes of the source.
    const isBehind = await mayLackSourceChanges(pair);
    this.lacksSourceChanges ||= isBehind;
    const kinds = this.keepsDestinationWrites && !isBehind ? [] : DIFFERENCES.filter((kind) => counts[kind] > 0);
    if (kinds.length === 0) return reasons;
    (counts.extra + counts.different > 0 ? this.occupied : this.lacking).push(pair);
    const listed = await Promise.all(
      kinds.map(async (kind) => `${kind}: ${counts[kind]} (${await keysInWords(pair.findings, kind, counts[kind])})`),
    );
    const outdated = counts.extra + counts.different > 0 ? ', or it holds an outdated copy' : '';
    const cause = isBehind
      ? `The change stream of ${pair.source.server.title} may have omitted changes, as it does when a shard is removed`
      : `Someone else has written to ${writtenSideOf(this.job)}${outdated}`;
    return [
      ...reasons,
      `${cause}. Documents ${listed.join('; ')}.${await countsInWords(pair)}`,
      ...(await fidelityAdvice(pair)),
    ];
  }

  /** Where documents are only missing, and nobody has added or altered one anywhere. */
  onlyMissing(): CollectionPair[] {
    return this.occupied.length === 0 ? this.lacking : [];
  }

  /** One reason, so that a long list is never cut in its middle. */
  waysOut(): string[] {
    const { name } = this.job;
    if (this.occupied.length === 0) {
      return this.lacking.length > 0
        ? [`The missing documents have been added again. To go on: docferry cutover ${name}`]
        : [];
    }
    const names = [...new Set([...this.occupied, ...this.lacking].map(({ record }) => record.source))];
    const recopy = (names.length > NAMED_COLLECTIONS ? ['*'] : names)
      .map((it) => `--recopy ${shellWord(it)}`)
      .join(' ');
    return [
      [
        `Nothing was deleted or overwritten. For every key: docferry report ${name} --differences`,
        ...(this.lacksSourceChanges
          ? []
          : [
              `If the application is at ${writtenSideOf(this.job)} already, keep its writes: docferry cutover ${name} --keep-destination-writes`,
            ]),
        `To replace them with the ${this.job.kind === 'rollback' ? 'new server' : 'source'}'s documents, which docferry undo can take back: docferry retry ${name} ${recopy}`,
      ].join('\n'),
    ];
  }
}

async function keysInWords(findings: Findings, kind: FindingKind, count: number): Promise<string> {
  const keys = (await findings.firstPage(kind))
    .map(({ key }) => key.slice(0, NAMED_KEY_LENGTH))
    .sort((a, b) => a.localeCompare(b, 'en', { numeric: true }))
    .slice(0, NAMED_KEYS);
  return `${count === 1 ? 'key' : 'keys'} ${keys.join(', ')}${count > keys.length ? ', …' : ''}`;
}

async function countsInWords({
  source,
  destination,
  dedicated,
  details,
}: PairSides & Pick<CollectionPair, 'dedicated'>): Promise<string> {
  if (!dedicated || source.filtered || details.kind === 'timeseries') return '';
  const [ours, theirs] = await Promise.all([source.estimatedCount(), destination.estimatedCount()]);
  return ours === theirs
    ? ''
    : ` By the servers' estimates, the source has ${ours} documents and the destination ${theirs}.`;
}
