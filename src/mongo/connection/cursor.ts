import { fieldOf, type RawValue } from '../../bson/elements.js';
import { Page } from '../../bson/page.js';
import type { ReplyCursor } from './driver.js';
import { Code, unless } from './errors.js';
import { retrying } from './retry.js';

export interface PageSource {
  /** The next documents, at most `size` of them; null at the end. */
  next(size?: number): Promise<Page | null>;
  close(): Promise<void>;
}

/** Reads a cursor command's replies as pages. */
export class Cursor implements PageSource {
  /** A change stream's position after the last page. */
  resumeToken: RawValue | null = null;
  private replies: ReplyCursor | null = null;
  private exhausted = false;

  constructor(private readonly open: (firstBatchSize: number | undefined) => ReplyCursor) {}

  async next(size?: number): Promise<Page | null> {
    for (;;) {
      const page = await this.nextReply(size);
      if (page?.count !== 0) return page;
    }
  }

  /** Unlike `next`, this gives empty pages too. */
  async nextReply(size?: number): Promise<Page | null> {
    if (this.exhausted) return null;
    const reply = await (this.replies ? this.replies.more(size) : (this.replies = this.open(size)).first());
    const cursor = fieldOf(reply, 'cursor')?.bytes;
    const batch = cursor && (fieldOf(cursor, 'nextBatch') ?? fieldOf(cursor, 'firstBatch'));
    if (!cursor || !batch) throw new Error('The server answered a read without a batch.');
    this.exhausted = fieldOf(cursor, 'id')?.bytes.every((byte) => byte === 0) ?? true;
    this.resumeToken = fieldOf(cursor, 'postBatchResumeToken');
    return Page.fromArray(batch.bytes);
  }

  async close(): Promise<void> {
    this.exhausted = true;
    await this.replies?.close();
  }
}

/** Closes the source however the loop ends. */
export async function* pagesOf(source: PageSource, size?: number): AsyncGenerator<Page> {
  try {
    for (let page = await source.next(size); page; page = await source.next(size)) yield page;
  } finally {
    await source.close();
  }
}

/** For results that are small by design. */
export async function allOf(source: PageSource, size?: number): Promise<Buffer[]> {
  const pages: Buffer[][] = [];
  for await (const page of pagesOf(source, size)) pages.push(page.documents());
  return pages.flat();
}

/** One source after the other. Each is opened only when the one before has ended. */
export function chained(openers: (() => PageSource)[]): PageSource {
  const remaining = [...openers];
  let current = remaining.shift()?.();
  return {
    async next(size) {
      for (; current; current = remaining.shift()?.()) {
        const page = await current.next(size);
        if (page) return page;
      }
      return null;
    },
    close: () => current?.close() ?? Promise.resolve(),
  };
}

/** Carries on after a lost cursor. `open` must start behind the last page that `passed` has been given. */
export function resuming(open: () => PageSource, passed: (page: Page) => void): PageSource {
  let source = open();
  return {
    async next(size) {
      const page = await retrying((setbacks) => {
        if (setbacks === 0) return source.next(size);
        void source.close();
        return (source = open()).next(size);
      });
      if (page) passed(page);
      return page;
    },
    close: () => source.close(),
  };
}

/** MongoDB finds nothing in a collection that is missing, where another platform may fail. */
export function emptyIfMissing(source: PageSource): PageSource {
  let first = true;
  return {
    next(size) {
      const codes = first ? [Code.namespaceNotFound] : [];
      first = false;
      return unless(codes, source.next(size));
    },
    close: () => source.close(),
  };
}
