import type { Page } from '../../bson/page.js';
import type { Work } from '../../engine/work.js';
import type { EstimatedSize } from '../../job/collection-record.js';

/** Bounds the bytes of documents that a process holds at once, however many ranges it runs. */
export class ByteBudget {
  private used = 0;
  private readonly waiting: { bytes: number; grant: () => void }[] = [];

  constructor(private readonly limit: number) {}

  /** Resolves, in turn, with the function that gives the bytes back. More than the whole budget is granted alone. */
  take(estimate: number): Promise<() => void> {
    // Fractions would not sum to zero again, and then a request for the whole budget would wait for ever.
    const bytes = Math.ceil(estimate);
    return new Promise((resolve) => {
      let held = bytes;
      const giveBack = (): void => {
        this.used -= held;
        held = 0;
        this.admit();
      };
      this.waiting.push({ bytes, grant: () => resolve(giveBack) });
      this.admit();
    });
  }

  async during<Result>(bytes: number, work: () => Promise<Result>): Promise<Result> {
    const giveBack = await this.take(bytes);
    try {
      return await work();
    } finally {
      giveBack();
    }
  }

  private admit(): void {
    for (
      let next = this.waiting[0];
      next && (this.used === 0 || this.used + next.bytes <= this.limit);
      next = this.waiting[0]
    ) {
      this.used += next.bytes;
      this.waiting.shift();
      next.grant();
    }
  }
}

const PAGE_BYTES = 4 * 1024 * 1024;
const MAX_PAGE_DOCUMENTS = 16_000;

/** Chooses how many documents to ask for, so that pages come out at about the same number of bytes. */
export class PageSizer {
  private documentBytes: number;

  constructor(
    { estimatedBytes, estimatedDocuments }: EstimatedSize,
    private readonly work: Work,
    private readonly mostDocuments = MAX_PAGE_DOCUMENTS,
  ) {
    this.documentBytes = estimatedDocuments > 0 && estimatedBytes > 0 ? estimatedBytes / estimatedDocuments : 4096;
  }

  /** Waits for the pause switch and the rate limit. */
  async next(): Promise<{ documents: number; bytes: number }> {
    await this.work.pace(0);
    const target = Math.floor(PAGE_BYTES / this.documentBytes);
    const documents = Math.max(1, Math.min(target, this.mostDocuments, MAX_PAGE_DOCUMENTS, this.work.batchLimit()));
    await this.work.pace(documents);
    return { documents, bytes: documents * this.documentBytes };
  }

  saw(page: Page): void {
    this.documentBytes = page.size / page.count;
  }
}
