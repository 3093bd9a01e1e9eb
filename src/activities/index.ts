import type { JobKind } from '../job/job.js';
import type { LoadedConfig } from '../spec/config.js';
import { collectionActivities, type CollectionActivities } from './collection-activities.js';
import { jobActivities, type JobActivities } from './job-activities.js';
import { JobHost } from './job-host.js';
import { streamActivities, type StreamActivities } from './stream-activities.js';
import { verdictActivities, type VerdictActivities } from './verdict-activities.js';
import { watchActivity, type WatchActivity } from './watch-activity.js';

export type { CollectionProgress, OpenRanges, RangeRequest } from './collection-activities.js';
export type { JobState, StreamPlan } from './job-activities.js';
export type { JobLoss } from './watch-activity.js';

/** Apart from `watch`, none has the name of an earlier release's, whose workers would take it and fail it for good. */
export type Activities = JobActivities & CollectionActivities & StreamActivities & VerdictActivities & WatchActivity;

export interface ServedConfig {
  activities: Activities;
  /** Opens a job's connections ahead of its first activity, which would meet any failure again. */
  connect(kind: JobKind): void;
  close(): Promise<void>;
}

/** The activities of every job of one config. Connections open on first use. */
export function createActivities(config: LoadedConfig, onWarning: (message: string) => void): ServedConfig {
  const host = new JobHost(config, onWarning);
  return {
    activities: {
      ...jobActivities(host),
      ...collectionActivities(host),
      ...streamActivities(host),
      ...verdictActivities(host),
      ...watchActivity(host),
    },
    connect: (kind) => void host.context(kind).catch(() => undefined),
    close: () => host.close(),
  };
}
