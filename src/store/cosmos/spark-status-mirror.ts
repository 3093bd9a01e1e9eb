import type { Finding } from '../../job/findings.js';
import type { JobRecord } from '../../job/job.js';
import type { CollectionStatus, JobStatus } from '../../job/status.js';
import type { CosmosAccount } from './account.js';
import { type ItemKey, SessionContainer } from './session-container.js';
import type { ErrorDocument, StatusDocument, Subject } from './spark-documents.js';
import { errorDocument, isMirrored, statusDocument } from './spark-documents.js';

export interface Publication {
  job: JobRecord;
  status: JobStatus;
  /** The `name` of the server that the collection comes from. */
  sourceNameOf(collection: CollectionStatus): string;
  rejected(collection: CollectionStatus): AsyncIterable<Finding>;
}

/** What the containers are known to hold of one session. */
interface Published {
  sessionId: string;
  statuses: Map<string, StatusDocument>;
  /** Read when the first rejection is met. */
  errorIds: Set<string> | null;
  /** By status document: the collection's state when all its rejections were last written. */
  errorsAsOf: Map<string, string>;
}

/** Keeps a publication short while the job moves. One that has ended or stalled gets all the rest. */
const ERRORS_PER_PUBLICATION = 500;
const IN_SESSION = 'c.sessionId = @sessionId';

/** Writes a job's status to `<container>` and its rejected keys to `<container>_error`, as the Spark utility does. */
export class SparkStatusMirror {
  private readonly statuses: SessionContainer;
  private readonly errors: SessionContainer;
  private published: Published | null = null;
  private queue: Promise<unknown> = Promise.resolve();

  constructor(private readonly account: CosmosAccount) {
    this.statuses = new SessionContainer(account, account.options.container);
    this.errors = new SessionContainer(account, `${account.options.container}_error`);
  }

  /** Writes only what changed. As in the utility, an error document stays when its document arrives on a retry. */
  publish(publication: Publication): Promise<void> {
    return isMirrored(publication.job) ? this.inTurn(() => this.write(publication)) : Promise.resolve();
  }

  /** Removes the job's documents. The containers stay, since they may be older than docferry. */
  erase({ generation: sessionId }: JobRecord): Promise<void> {
    return this.inTurn(async () => {
      this.published = null;
      await this.errors.deleteWhere(sessionId, IN_SESSION, { sessionId });
      await this.statuses.deleteWhere(sessionId, IN_SESSION, { sessionId });
    });
  }

  close(): Promise<void> {
    this.account.close();
    return Promise.resolve();
  }

  /** So that an older status never lands after a newer one. */
  private inTurn(step: () => Promise<void>): Promise<void> {
    const done = this.queue.then(step);
    this.queue = done.catch(() => undefined);
    return done;
  }

  private async write(publication: Publication): Promise<void> {
    const { job, status } = publication;
    const published = await this.publishedOf(job.generation);
    const settled = status.stalled || job.state === 'failed' || ['completed', 'aborted'].includes(status.phase);
    let allowance = settled ? Infinity : ERRORS_PER_PUBLICATION;
    const changed: StatusDocument[] = [];
    for (const collection of status.collections) {
      const subject = { job, collection, sourceName: publication.sourceNameOf(collection) };
      const document = statusDocument(subject, status);
      if (differs(document, published.statuses.get(document.id))) changed.push(document);
      const state = [collection.rejected, collection.stage, collection.phase].join();
      if (collection.rejected === 0 || allowance === 0 || published.errorsAsOf.get(document.id) === state) continue;
      allowance -= await this.writeErrors(publication, subject, published, allowance);
      if (allowance > 0) published.errorsAsOf.set(document.id, state);
    }
    // Should the write fail halfway, these count as unknown.
    for (const { id } of changed) published.statuses.delete(id);
    await this.statuses.upsert(changed);
    for (const document of changed) published.statuses.set(document.id, document);
  }

  /** Gives the number written, at most `allowance`. */
  private async writeErrors(
    publication: Publication,
    subject: Subject,
    published: Published,
    allowance: number,
  ): Promise<number> {
    published.errorIds ??= new Set(
      (await rowsOf<ItemKey>(this.errors, 'c.id', published.sessionId)).map(({ id }) => id),
    );
    const { errorIds } = published;
    const waiting: ErrorDocument[] = [];
    const flush = async (): Promise<void> => {
      await this.errors.upsert(waiting);
      for (const { id } of waiting.splice(0)) errorIds.add(id);
    };
    let written = 0;
    for await (const finding of publication.rejected(subject.collection)) {
      const document = errorDocument(subject, finding, publication.status.observedAt);
      if (errorIds.has(document.id)) continue;
      if (waiting.push(document) === ERRORS_PER_PUBLICATION) await flush();
      if (++written === allowance) break;
    }
    await flush();
    return written;
  }

  private async publishedOf(sessionId: string): Promise<Published> {
    if (this.published?.sessionId !== sessionId) {
      const stored = await rowsOf<StatusDocument>(this.statuses, '*', sessionId);
      const statuses = new Map(stored.map((document) => [document.id, document]));
      this.published = { sessionId, statuses, errorIds: null, errorsAsOf: new Map() };
    }
    return this.published;
  }
}

function rowsOf<Row>(container: SessionContainer, fields: string, sessionId: string): Promise<Row[]> {
  return container.query({ sessionId, text: `SELECT ${fields} FROM c WHERE ${IN_SESSION}`, parameters: { sessionId } });
}

/** The stored document also has the fields that Cosmos DB adds. */
function differs(document: StatusDocument, stored: StatusDocument | undefined): boolean {
  return (Object.keys(document) as (keyof StatusDocument)[]).some((field) => document[field] !== stored?.[field]);
}
