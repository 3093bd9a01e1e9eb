/** The source has this long to fall quiet, and a block this long for the checks, besides the quiet period. */
const DEFAULT_PATIENCE_MS = 30_000;
/** Past its timeout, a cut-over has this long to give its own reason, or to finish the checks under way. */
const TIMEOUT_GRACE_MS = 4000;
/** However much there is to check, a longer block takes `--timeout`. */
const LONGEST_BLOCK_MS = 300_000;

/** A cut-over's time limits, in milliseconds since the epoch. `--timeout` replaces them all. */
export class Patience {
  readonly startedAt = Date.now();
  private writesEndBy = this.startedAt + DEFAULT_PATIENCE_MS;
  private quietEndsAt = 0;
  private block: { setAt: number; limitMs: number } | null = null;

  constructor(
    private readonly timeoutSeconds: number | null,
    private readonly leastQuietMs: number,
  ) {}

  get hasTimeout(): boolean {
    return this.timeoutSeconds !== null;
  }

  /** After this no wait begins or goes on, though checks that are under way may finish. */
  get deadline(): number {
    return this.timeoutSeconds === null
      ? Math.max(this.writesEndBy + this.leastQuietMs, this.quietEndsAt + 1000)
      : this.startedAt + this.timeoutSeconds * 1000;
  }

  get isOverdue(): boolean {
    return Date.now() > this.deadline;
  }

  /** Then the cut-over is refused, whatever it is doing. */
  get limit(): number {
    if (this.hasTimeout) return this.deadline + TIMEOUT_GRACE_MS;
    return this.block ? this.block.setAt + this.block.limitMs : Infinity;
  }

  get blockedForMs(): number | null {
    return this.block && Date.now() - this.block.setAt;
  }

  /** A backlog that shrinks is no reason to give up. */
  renew(): void {
    this.writesEndBy = Date.now() + DEFAULT_PATIENCE_MS;
  }

  /** A source that has fallen silent in time gets its whole quiet period. */
  allowQuiet(lastWriteAt: number, endsAt: number): void {
    this.quietEndsAt = lastWriteAt <= this.writesEndBy ? endsAt : 0;
  }

  /** `neededMs` is for the quiet period and the checks. The first call counts, so that no fault begins the time anew. */
  beginBlock(neededMs: number): void {
    if (this.block) return;
    this.renew();
    this.block = { setAt: Date.now(), limitMs: Math.min(LONGEST_BLOCK_MS, DEFAULT_PATIENCE_MS + neededMs) };
  }

  /** The server scans a collection for each unique index. Nothing tells how long that takes, so it may use the longest block. */
  async whileRestoringIndexes<Result>(restore: () => Promise<Result>): Promise<Result> {
    const { block } = this;
    if (!block) return restore();
    const [before, began] = [block.limitMs, Date.now()];
    block.limitMs = LONGEST_BLOCK_MS;
    try {
      return await restore();
    } finally {
      block.limitMs = Math.min(block.limitMs, before + Date.now() - began);
    }
  }
}
