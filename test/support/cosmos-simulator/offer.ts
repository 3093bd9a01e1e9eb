export const PARTITION_RU = 10_000;

export interface OfferStats {
  /** RU/s; under autoscale, the maximum. */
  throughput: number;
  highestThroughput: number;
  autoscale: boolean;
  partitions: number;
  /** Every setting so far, in milliseconds since the epoch. */
  history: { at: number; throughput: number }[];
  /** RUs on offer since creation, after `scale()`. */
  provisionedRu: number;
  /** RUs on offer from the first write to the last, with what was saved up before: the base for `usefulWriteRu`. */
  provisionedRuWhileWriting: number;
}

/** The provisioned throughput of a collection or database, spread evenly over its physical partitions. */
export class Offer {
  /** RUs left in each partition. A request is let in while any are left, so a large one leaves a debt. */
  private balances: number[];
  private refilledAt = performance.now();
  private provisioned = 0;
  private provisionedBeforeWrites: number | null = null;
  private provisionedAtLastWrite = 0;
  private pending: { throughput: number; readyAt: number } | null = null;
  private readonly history: OfferStats['history'];

  constructor(
    public throughput: number,
    readonly autoscale: boolean,
    partitions: number,
    private scale: number,
  ) {
    this.balances = Array(partitions).fill((throughput * scale) / partitions);
    this.history = [{ at: Date.now(), throughput }];
  }

  get partitions(): number {
    return this.balances.length;
  }

  get highest(): number {
    return Math.max(...this.history.map((setting) => setting.throughput));
  }

  get scalingUp(): boolean {
    this.refill();
    return this.pending !== null;
  }

  private get ruPerPartition(): number {
    return (this.throughput * this.scale) / this.partitions;
  }

  refill(): void {
    const now = performance.now();
    const rate = this.ruPerPartition;
    const gained = (rate * (now - this.refilledAt)) / 1000;
    this.refilledAt = now;
    this.provisioned += gained * this.partitions;
    this.balances = this.balances.map((balance) => Math.min(rate, balance + gained));
    if (this.pending && now >= this.pending.readyAt) {
      const { throughput } = this.pending;
      this.pending = null;
      this.set(throughput);
    }
  }

  set(throughput: number): void {
    this.refill();
    this.throughput = throughput;
    while (this.partitions * PARTITION_RU < throughput) this.balances.push(0);
    this.history.push({ at: Date.now(), throughput });
  }

  request(throughput: number, scaleUpMs: number): void {
    if (throughput <= this.partitions * PARTITION_RU) this.set(throughput);
    else this.pending = { throughput, readyAt: performance.now() + scaleUpMs };
  }

  setScale(scale: number): void {
    this.refill();
    this.scale = scale;
  }

  /** RUs left for a key's hash, or for null over all partitions. */
  available(hash: number | null): number {
    return hash === null ? this.balances.reduce((sum, ru) => sum + ru) : this.balances[hash % this.partitions];
  }

  /** Zero when a request would be let in now. */
  waitMs(hash: number | null, charge: number): number {
    const available = this.available(hash);
    if (available > 0) return 0;
    const rate = this.ruPerPartition * (hash === null ? this.partitions : 1);
    return Math.min(60_000, Math.max(1, (1000 * (Math.min(charge, rate) - available)) / (rate || 1)));
  }

  spend(hash: number | null, charge: number): void {
    if (hash === null) this.balances = this.balances.map((balance) => balance - charge / this.partitions);
    else this.balances[hash % this.partitions] -= charge;
  }

  noteWrite(): void {
    this.refill();
    this.provisionedBeforeWrites ??= this.provisioned - this.available(null);
    this.provisionedAtLastWrite = this.provisioned;
  }

  stats(): OfferStats {
    this.refill();
    return {
      throughput: this.throughput,
      highestThroughput: this.highest,
      autoscale: this.autoscale,
      partitions: this.partitions,
      history: [...this.history],
      provisionedRu: this.provisioned,
      provisionedRuWhileWriting: this.provisionedAtLastWrite - (this.provisionedBeforeWrites ?? 0),
    };
  }
}
