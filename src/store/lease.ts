import { TransientError } from '../messages/errors.js';
import type { JobPartitions } from './job-partitions.js';

/** How long one look at the lease's record vouches for it. */
export const LEASE_MS = 5000;

interface LeaseRecord {
  epoch: number;
  /** The holder left with no write under way. */
  released: boolean;
}

export class SupersededError extends TransientError {
  constructor() {
    super('A newer attempt has taken this work over.');
  }
}

/**
 * The right to write one range or one stream. Taking it raises the epoch, and a holder that last saw its own epoch more
 * than `LEASE_MS` ago must look again. Only each process's monotonic clock counts, so machines need not agree on time.
 */
export class Lease {
  private constructor(
    private readonly jobStore: JobPartitions,
    readonly name: string,
    readonly epoch: number,
    /** The previous holder did not say goodbye, so it may go on writing for `LEASE_MS`. */
    readonly contested: boolean,
    private validUntil: number,
  ) {}

  static async take(jobStore: JobPartitions, name: string): Promise<Lease> {
    const asked = performance.now();
    // Most work is attempted only once, and this saves it a read.
    const first: LeaseRecord = { epoch: 1, released: false };
    if (await jobStore.store.swap(jobStore.partition('leases'), { id: name, value: first }, null)) {
      return new Lease(jobStore, name, first.epoch, false, asked + LEASE_MS);
    }
    let contested = false;
    let epoch = 0;
    await jobStore.update<LeaseRecord>('leases', name, (previous) => {
      contested = previous !== null && !previous.released;
      epoch = (previous?.epoch ?? 0) + 1;
      return { epoch, released: false };
    });
    return new Lease(jobStore, name, epoch, contested, asked + LEASE_MS);
  }

  /** Resolves only while the lease is ours, and then with half of `LEASE_MS` left. */
  async hold(): Promise<void> {
    while (this.validUntil - performance.now() < LEASE_MS / 2) {
      const asked = performance.now();
      const record = await this.jobStore.read<LeaseRecord>('leases', this.name);
      if (record?.epoch !== this.epoch) throw new SupersededError();
      this.validUntil = asked + LEASE_MS;
    }
  }

  async release(): Promise<void> {
    await this.jobStore.update<LeaseRecord>('leases', this.name, (record) =>
      record?.epoch === this.epoch ? { ...record, released: true } : null,
    );
  }
}
