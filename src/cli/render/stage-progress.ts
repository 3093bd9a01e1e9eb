// How far a collection has come, in each of its stages.
import { movesData } from '../../job/job.js';
import type { Stage } from '../../job/stages.js';
import type { CollectionStatus, JobStatus } from '../../job/status.js';
import { formatDuration, formatNumber } from './format.js';

const STAGE_WORDS: Record<Stage, string> = {
  prepare: 'preparing',
  copy: 'copying',
  retry: 'retrying rejected documents',
  indexes: 'on indexes',
  compare: 'verifying',
  extras: 'looking for extra documents',
  recheck: 'checking differences again',
  scan: 'scanning',
  finish: 'last checks',
};

const CASSANDRA_WORDS: Partial<Record<Stage, string>> = { extras: 'counting rows', recheck: 'looking for extra rows' };

export interface Progress {
  done: number;
  expected: number;
}

export interface StageProgress {
  doing: string;
  /** Null where the stage's end cannot be counted. */
  progress: Progress | null;
  /** The percentage, or else the documents read or the time spent. Empty when nothing is known. */
  figure: string;
}

export function isAtWork({ phase }: CollectionStatus): boolean {
  return phase === 'copying' || phase === 'verifying';
}

/** At work in a stage that moves neither the count of copied documents nor that of checked ones. */
export function isInSideStage(collection: CollectionStatus): boolean {
  return isAtWork(collection) && !['copy', 'compare', 'scan'].includes(collection.stage);
}

export function percentOf({ done, expected }: Progress): string {
  return `${Math.floor(expected > 0 ? (100 * done) / expected : 100)}%`;
}

/** The source's count is an estimate, and a filter may keep only a part, so it never holds a finished stage open. */
export function progressOf(status: JobStatus, collection: CollectionStatus, of: 'copy' | 'check'): Progress {
  const { stage, phase, copied, rejected, checked, estimatedDocuments } = collection;
  const ended = phase === 'completed' || phase === 'streaming';
  const copyOpen = movesData(status) && !ended && (stage === 'prepare' || stage === 'copy');
  if (of === 'copy') {
    const done = copied + rejected;
    return { done, expected: copyOpen ? Math.max(done, estimatedDocuments) : done };
  }
  const toCheck =
    movesData(status) && !copyOpen && copied > 0 ? copied : (estimatedDocuments * (status.samplePercent ?? 100)) / 100;
  return { done: checked, expected: ended ? checked : Math.max(checked, Math.round(toCheck)) };
}

export function stageProgressOf(status: JobStatus, collection: CollectionStatus): StageProgress {
  const { stage, stageRead, stageMs } = collection;
  const doing = (status.engine === 'cassandra' && CASSANDRA_WORDS[stage]) || STAGE_WORDS[stage];
  const counted = (progress: Progress): StageProgress => ({ doing, progress, figure: percentOf(progress) });
  if (!isInSideStage(collection)) return counted(progressOf(status, collection, stage === 'copy' ? 'copy' : 'check'));
  if (stage === 'extras' && stageRead !== undefined) {
    const expected = collection.checked || progressOf(status, collection, 'check').expected;
    // A destination may hold any number of documents more than its source.
    if (stageRead > expected) return { doing, progress: null, figure: `${formatNumber(stageRead)} read` };
    if (expected > 0) return counted({ done: stageRead, expected });
  }
  return { doing, progress: null, figure: stageMs === undefined ? '' : formatDuration(stageMs) };
}
