/**
 * Spreads an applier's batches over a machine's worker processes. The batches of a round have no key in common and the
 * next round waits for them all, so a key still has one writer. The log, the findings and the audit stay with the applier.
 */
import type { RawValue } from '../../bson/elements.js';
import { packKeys, unpackKeys } from '../../bson/keys.js';
import type { Work } from '../../engine/work.js';
import type { Finding } from '../../job/findings.js';
import { rejectionsAmong } from '../../job/findings.js';
import type { Position } from '../connection/position.js';
import { latest } from '../connection/position.js';
import { Replicator } from '../copy/replicator.js';
import type { CollectionPair } from '../job/collection-pair.js';
import { collectionPair } from '../job/collection-pair.js';
import type { EngineContext } from '../job/context.js';
import type { MongoRecord } from '../mapping/details.js';
import { SOURCE_CHANGE } from '../write/reason.js';
import type { Loan, ReturnedLoan } from '../write/write-guard.js';
import { WriteGuard } from '../write/write-guard.js';

export const LENDABLE_SESSIONS = 14;
const SHARES_PER_PROCESS = 2;
/** Fewer are applied sooner than they are handed over. */
const LEAST_KEYS = 100;
const LEAST_BYTES = 1024 * 1024;

interface Share {
  record: MongoRecord;
  keys: string;
  bytes: number;
  since: Position | null;
  loan: Loan;
}

interface ShareOutcome extends ReturnedLoan {
  /** Null after a fault, which the applier will meet itself if it lasts. */
  result: { findings: Finding[]; written: string[]; latestWrite: Position | null } | null;
}

/** The applier's side. */
export class Shares {
  /** The process id of each share that is out. */
  private readonly out: number[] = [];

  constructor(
    private readonly work: Work,
    private readonly guard: WriteGuard,
  ) {}

  /** How many of this collection's batches other processes could have at once. */
  capacityFor(pair: CollectionPair): number {
    // Only the destination has a fence against a late write, so a share must leave nothing in the store.
    const writesOnlyThere =
      pair.job.kind === 'migrate' && pair.details.ownership === 'owned' && !pair.comparedAtCutover;
    if (!writesOnlyThere || !pair.destination.server.capabilities.fence) return 0;
    return Math.min(LENDABLE_SESSIONS, SHARES_PER_PROCESS * (this.work.siblings?.responsive().length ?? 0));
  }

  /** Null if the batch is left to the caller. So it is without `findings`, after a fault, when any key may have been written. */
  async apply(
    pair: CollectionPair,
    { keys, bytes, since }: { keys: RawValue[]; bytes: number; since: Position | null },
  ): Promise<{ findings: Finding[] | null; written: RawValue[] } | null> {
    const { siblings } = this.work;
    const isWorthIt = keys.length >= LEAST_KEYS || bytes >= LEAST_BYTES;
    if (!siblings || !isWorthIt || this.out.length >= this.capacityFor(pair)) return null;
    const loadOf = (pid: number): number => this.out.filter((it) => it === pid).length;
    const [pid] = siblings.responsive().sort((a, b) => loadOf(a) - loadOf(b));
    if (pid === undefined) return null;
    this.out.push(pid);
    try {
      await this.guard.enter(pair.destination);
      const { result } = await this.guard.lend(async (loan): Promise<ShareOutcome> => {
        const share: Share = { record: pair.record, keys: packKeys(keys), bytes, since, loan };
        const outcome = (await siblings.ask(pid, share)) as ShareOutcome | null;
        return outcome ?? { result: null, sequence: loan.sequence, inDoubt: false };
      });
      if (!result) return { findings: null, written: keys };
      const { server } = pair.destination;
      server.latestWrite = latest(server.latestWrite, result.latestWrite);
      this.work.count('rejections', rejectionsAmong(result.findings));
      return { findings: result.findings, written: result.written.flatMap(unpackKeys) };
    } finally {
      this.out.splice(this.out.indexOf(pid), 1);
    }
  }
}

/** The other process's side. It never rejects. */
export async function applyShare(context: EngineContext, work: Work, share: unknown): Promise<ShareOutcome> {
  const { record, keys, bytes, since, loan } = share as Share;
  const guard = WriteGuard.borrow(context.jobStore, work, loan);
  const apply = async (): Promise<ShareOutcome['result']> => {
    const pair = collectionPair(context, work.job, record);
    const written: string[] = [];
    const replicator = new Replicator(pair, guard, work, (some) => written.push(packKeys(some)));
    const options = { reason: SOURCE_CHANGE, since, readBack: work.job.options.verify };
    const { findings } = await replicator.reconcile(unpackKeys(keys), options);
    return { findings, written, latestWrite: pair.destination.server.latestWrite };
  };
  const result = await context.budget.during(bytes, apply).catch(() => null);
  return { result, ...guard.returnLoan() };
}
