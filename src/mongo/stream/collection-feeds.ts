/**
 * Capture from a source whose change streams follow one collection each. They have no cluster time, and an empty page
 * may only mean throttling. So they keep the destination close, and the cut-over compares both sides to make it exact.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { mapConcurrently } from '../../batching/concurrency.js';
import type { EncodableFields } from '../../bson/build.js';
import { fieldOf } from '../../bson/elements.js';
import { packKey, unpackKey } from '../../bson/keys.js';
import type { Work } from '../../engine/work.js';
import { ChangeLog } from '../../store/change-log.js';
import { WriteTimesRecorder } from '../../store/write-times.js';
import type { Cursor } from '../connection/cursor.js';
import { classifyMongoError, Code, codeOf } from '../connection/errors.js';
import { positionOfParts, shifted } from '../connection/position.js';
import type { Server } from '../connection/server.js';
import type { EngineContext } from '../job/context.js';
import { segmentsOf } from '../job/segments.js';
import type { NamespaceMapping } from '../mapping/scope.js';
import type { CollectionFeeds } from '../platform/platform.js';
import { EventBatch } from './event-batch.js';

const EVENTS_PER_READ = 1000;
const AWAIT_MS = 50;
/** Each look at a stream is charged. */
const SWEEP_MS = 500;
const LIST_EVERY_MS = 5000;
const STREAMS_AT_ONCE = 16;

/** Sweeps over all streams of a source. The capture record's position counts the sweeps. */
export async function captureFeeds(
  context: EngineContext,
  work: Work,
  source: string,
  platform: CollectionFeeds,
): Promise<never> {
  const log = new ChangeLog(context.jobStore);
  const feeds = new Map<string, Feed>();
  try {
    for (let listedAt = -Infinity; ;) {
      await work.confirm();
      const started = performance.now();
      if (started - listedAt > LIST_EVERY_MS) {
        listedAt = started;
        for (const record of await context.jobStore.collections()) {
          const mapping = record.details;
          const followed =
            mapping.sourceServer === source && mapping.kind !== 'view' && work.job.flows[mapping.task]?.capture;
          const open = feeds.get(mapping.id)?.ended === false;
          if (followed && !open && record.state !== 'dropped')
            feeds.set(mapping.id, new Feed(context, work, platform, mapping));
        }
      }
      const events = await mapConcurrently([...feeds.values()], STREAMS_AT_ONCE, (feed) => feed.poll());
      work.signal.throwIfAborted();
      const busy = events.some((count) => count >= EVENTS_PER_READ / 2);
      await log.updateCapture(source, (now) => ({
        token: null,
        position: shifted(now?.position ?? positionOfParts(0, 0), 1),
        savedAt: Date.now(),
        behindMs: busy ? (now?.behindMs ?? 0) + (performance.now() - started) : 0,
        historyLost: false,
      }));
      if (!busy) await sleep(Math.max(0, started + SWEEP_MS - performance.now()), undefined, { signal: work.signal });
    }
  } finally {
    await Promise.all([...feeds.values()].map((feed) => feed.close()));
  }
}

/** One collection's streams. */
class Feed {
  ended = false;
  private readonly server: Server;
  private readonly checkpointId: string;
  private readonly writeTimes: WriteTimesRecorder;
  private streams: { cursor: Cursor; token: string | null }[] | null = null;

  constructor(
    private readonly context: EngineContext,
    private readonly work: Work,
    private readonly platform: CollectionFeeds,
    private readonly mapping: NamespaceMapping,
  ) {
    this.server = context.servers.get(mapping.sourceServer);
    this.checkpointId = `feed.${mapping.id}`;
    this.writeTimes = new WriteTimesRecorder(context.jobStore, this.checkpointId);
  }

  /** Moves one page of each stream into the change log. Returns the most events that a page held. */
  async poll(): Promise<number> {
    if (this.ended) return 0;
    try {
      return await this.readPages();
    } catch (error) {
      const dropped = codeOf(error) === Code.namespaceNotFound;
      if (!dropped && (classifyMongoError(error).passing || !(await this.hasPlace()))) throw error;
      return this.end();
    }
  }

  async close(): Promise<void> {
    await Promise.all((this.streams ?? []).map(({ cursor }) => cursor.close()));
  }

  private async readPages(): Promise<number> {
    const { jobStore } = this.context;
    this.streams ??= (await this.startingTokens()).map((token) => ({ cursor: this.open(token), token }));
    const batch = new EventBatch(() => [this.mapping], 0);
    let most = 0;
    for (const stream of this.streams) {
      const page = await stream.cursor.nextReply(EVENTS_PER_READ);
      if (!page) return this.end();
      batch.add(page.documents());
      // All events of a page share one token, so it is kept only with the whole page.
      const token = page.count > 0 ? fieldOf(page.last(), '_id') : stream.token ? null : stream.cursor.resumeToken;
      if (token) stream.token = packKey(token);
      most = Math.max(most, page.count, token ? 1 : 0);
    }
    await this.writeTimes.record(batch.writeTimes);
    if (most === 0) return 0;
    await new ChangeLog(jobStore).append(batch.segments());
    await jobStore.write(
      'marks',
      this.checkpointId,
      this.streams.map(({ token }) => token),
    );
    return most;
  }

  /** The collection was dropped, or the stream's place is lost. Either way, only looking at the collection tells. */
  private async end(): Promise<number> {
    this.ended = true;
    await this.close();
    await new ChangeLog(this.context.jobStore).append(segmentsOf(this.mapping, 'verify', []));
    await this.context.jobStore.write('marks', this.checkpointId, []);
    return 0;
  }

  /** Without a place to lose, a refusal is a fault to show, such as change streams being switched off. */
  private async hasPlace(): Promise<boolean> {
    return Boolean((await this.context.jobStore.read<unknown[]>('marks', this.checkpointId))?.length);
  }

  private async startingTokens(): Promise<(string | null)[]> {
    const { jobStore, migrationStore, kind } = this.context;
    const saved = await jobStore.read<(string | null)[]>('marks', this.checkpointId);
    if (saved && saved.length > 0) return saved;
    if (saved || !this.platform.tokensSince) return [null];
    const since = (kind === 'rollback' && (await migrationStore.job())?.finishedAt) || this.work.job.startedAt;
    // Without tokens the stream starts now, and the comparison makes up for the gap.
    const tokens = (await this.platform.tokensSince(this.mapping.source, since))?.map(packKey);
    await jobStore.write('marks', this.checkpointId, tokens ?? [null]);
    return tokens ?? [null];
  }

  private open(token: string | null): Cursor {
    const pipeline = this.platform.pipeline(token === null ? undefined : unpackKey(token));
    const { database, collection } = this.mapping.source;
    const command = (batchSize: number | undefined): EncodableFields => ({
      aggregate: collection,
      pipeline,
      cursor: { batchSize },
    });
    return this.server.cursor(database, command, { awaitMs: AWAIT_MS });
  }
}
