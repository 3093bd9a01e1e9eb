import { setTimeout as sleep } from 'node:timers/promises';
import { fieldOf, type RawValue } from '../../bson/elements.js';
import { packKey, unpackKey } from '../../bson/keys.js';
import type { Work } from '../../engine/work.js';
import { TransientError } from '../../messages/errors.js';
import { type CaptureRecord, ChangeLog } from '../../store/change-log.js';
import { WriteTimesRecorder } from '../../store/write-times.js';
import type { Cursor } from '../connection/cursor.js';
import { Code, codeOf, isShardRemoved } from '../connection/errors.js';
import { latest, type Position, positionOfToken, shifted, timestampOf } from '../connection/position.js';
import { StreamBackOff } from '../connection/retry.js';
import { ShardPacer } from '../history/idle-shards.js';
import { readShardList } from '../history/shard-list.js';
import type { EngineContext, JobTopology } from '../job/context.js';
import { eventFilter, watchedDatabase } from '../mapping/scope.js';
import { ShardWatch } from '../repair/shard-watch.js';
import { captureApplyOps, startApplyOps } from './apply-ops.js';
import { EventBatch } from './event-batch.js';

const EVENTS_PER_READ = 10_000;
const AWAIT_MS = 250;
/** A trickle of events is gathered for this long, so that each does not cost the store a write. */
const GATHER_MS = 100;
const IDLE_SAVE_MS = 1000;
const APPLY_OPS_EVERY_MS = 5000;
const CANNOT_RESUME: (number | null)[] = [Code.historyLost, Code.changeStreamFatal];
const KEPT_FIELDS = { operationType: 1, ns: 1, to: 1, 'documentKey._id': 1, clusterTime: 1, wallTime: 1 };

/** Has capture begin just after `position`. It must come before anything is read from the source's collections. */
export async function startCapture(
  context: JobTopology & Pick<EngineContext, 'jobStore'>,
  { job }: Work,
  source: string,
  position: Position,
): Promise<void> {
  const shards = await readShardList(context.servers.get(source), watchedDatabase(context.spec, source, job.flows));
  const record = { token: null, position, savedAt: Date.now(), behindMs: 0, historyLost: false, shards };
  await new ChangeLog(context.jobStore).updateCapture(source, () => record);
  await startApplyOps(context, source, position);
}

/**
 * Copies the keys of a source's changes into the change log. It needs no lease: segments are written before the token
 * that follows them, and a superseded attempt only adds keys that are there already.
 */
export async function capture(
  context: JobTopology & Pick<EngineContext, 'jobStore'>,
  work: Work,
  source: string,
): Promise<never> {
  const log = new ChangeLog(context.jobStore);
  const backOff = new StreamBackOff();
  for (;;) {
    work.signal.throwIfAborted();
    const record = await log.capture(source);
    if (!record) throw new TransientError('The position to start from is not on record. Begin again with --restart.');
    if (record.historyLost) {
      await sleep(IDLE_SAVE_MS, undefined, { signal: work.signal });
      continue;
    }
    const watch = new ShardWatch(context, work, source, record);
    try {
      if (await watch.isComplete(record.position)) await follow(context, work, source, record, { backOff, watch });
    } catch (error) {
      if (!CANNOT_RESUME.includes(codeOf(error)) && !isShardRemoved(error)) {
        await backOff.waitAfter(error, work.signal);
        continue;
      }
      if (await watch.explainsRefusal(record.position)) continue;
      // If the record has moved on, the stream fell behind in its course, and the next start tells whether that is so.
      await log.updateCapture(source, (now) =>
        now?.position === record.position ? { ...now, historyLost: true } : null,
      );
    }
  }
}

/** Returns when the stream ends, as it does when the one watched database is dropped, and when the shards change. */
async function follow(
  context: JobTopology & Pick<EngineContext, 'jobStore'>,
  work: Work,
  source: string,
  start: CaptureRecord,
  { backOff, watch }: { backOff: StreamBackOff; watch: ShardWatch },
): Promise<void> {
  const log = new ChangeLog(context.jobStore);
  const { flows } = work.job;
  const clockOffsetMs = (await context.servers.get(source).now())?.clockOffsetMs ?? 0;
  const stream = openStream(context, work, source, start);
  const pacer = new ShardPacer(context.servers.get(source), watchedDatabase(context.spec, source, flows));
  const writeTimes = new WriteTimesRecorder(context.jobStore, source);
  let saved = { position: start.position, at: 0 };
  let searchedAt = performance.now();
  let saving: Promise<unknown> = Promise.resolve();
  try {
    for (;;) {
      const started = performance.now();
      const page = await stream.nextReply(EVENTS_PER_READ);
      work.signal.throwIfAborted();
      if (!page) return;
      await work.confirm();
      if (performance.now() - searchedAt > APPLY_OPS_EVERY_MS) {
        await captureApplyOps(context, work, source);
        searchedAt = performance.now();
      }
      const batch = new EventBatch(
        (namespace) => context.scope.mappingsFrom(source, namespace).filter(({ task }) => flows[task]?.capture),
        clockOffsetMs,
      );
      batch.add(page.documents());
      const token: RawValue | null = stream.resumeToken ?? (page.count > 0 ? fieldOf(page.last(), '_id') : null);
      const reached = token && positionOfToken(token);
      // Events of one transaction share a time, so that time is complete only after a reply without events.
      const position =
        latest(saved.position, reached && (page.count === 0 ? reached : shifted(reached, -1))) ?? saved.position;
      const heldBackMs = pacer.behindMs(position);
      if (page.count === 0 && position === saved.position && Date.now() - saved.at < IDLE_SAVE_MS) continue;

      const before = saved.position;
      saved = { position, at: Date.now() };
      const unreadMs = page.count < EVENTS_PER_READ / 10 ? 0 : Date.now() - (batch.lastAt ?? Date.now());
      // A stream shows only what a majority has, so it is silent while the commit point does not advance.
      const behindMs = Math.round(Math.max(unreadMs, heldBackMs, context.servers.get(source).members.uncommittedMs()));
      const next = { token: token && packKey(token), position, behindMs };
      const segments = batch.segments();
      page.discard();
      // The next read overlaps this write, but the writes follow each other.
      await saving;
      // A cut-over trusts the saved position, so the shards are looked at after the read and before each save.
      if (!(await watch.isComplete(before))) return;
      const { shards } = watch;
      saving = Promise.all([log.append(segments), writeTimes.record(batch.writeTimes)]).then(() =>
        log.updateCapture(source, (now) =>
          now && !now.historyLost && now.position <= position
            ? { ...now, ...next, shards, token: next.token ?? now.token, savedAt: Date.now() }
            : null,
        ),
      );
      saving.then(
        () => backOff.progressed(),
        () => undefined,
      );
      if (page.count < EVENTS_PER_READ / 10) await sleep(Math.max(0, GATHER_MS - (performance.now() - started)));
    }
  } finally {
    await stream.close();
    await saving;
  }
}

function openStream(context: JobTopology, { job }: Work, source: string, { token, position }: CaptureRecord): Cursor {
  const server = context.servers.get(source);
  const database = watchedDatabase(context.spec, source, job.flows);
  // Unlike `resumeAfter`, `startAfter` gets past the end of a dropped database. It came with pipeline updates.
  const resume = server.capabilities.pipelineUpdates ? 'startAfter' : 'resumeAfter';
  const $changeStream = {
    allChangesForCluster: database === null || undefined,
    showExpandedEvents: server.capabilities.schemaEvents || undefined,
    ...(token === null ? { startAtOperationTime: timestampOf(shifted(position, 1)) } : { [resume]: unpackKey(token) }),
  };
  const pipeline = [
    { $changeStream },
    { $match: eventFilter(context.spec, source, job.flows) },
    { $project: KEPT_FIELDS },
  ];
  return server.cursor(database ?? 'admin', (batchSize) => ({ aggregate: 1, pipeline, cursor: { batchSize } }), {
    awaitMs: AWAIT_MS,
  });
}
