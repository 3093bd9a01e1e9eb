/** The workflows on a real Temporal server, with activities that touch no database. */
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Context } from '@temporalio/activity';
import { TestWorkflowEnvironment } from '@temporalio/testing';
import { DefaultLogger, Runtime, Worker } from '@temporalio/worker';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { signalWorkflow } from '../../src/activities/attempt.js';
import type { Activities } from '../../src/activities/index.js';
import { DEFAULT_JOB_OPTIONS } from '../../src/job/job.js';
import { type ControlState, planningStatus } from '../../src/job/status.js';
import { findTemporalExecutable } from '../../src/temporal/executable.js';
import { LOOPBACK } from '../../src/temporal/free-port.js';
import { waitFor } from './wait-for.js';

export const WORKFLOW_BUNDLE = fileURLToPath(new URL('../../dist/workflow-bundle.js', import.meta.url));
export const ACCEPTED = { outcome: 'accepted', moment: { at: 0, positions: {}, limits: [] } } as const;

/** What the store would hold. */
export class FakeStore {
  readonly collections = new Map<string, 'pending' | 'blocked' | 'done'>();
  /** Those that the applier has yet to tell of. */
  readonly reopened: string[] = [];
  closed?: 'ended' | 'erased' | 'taken-over';

  /** As a change at the source does. */
  giveWork(id: string): void {
    this.collections.set(id, 'pending');
    this.reopened.push(id);
  }
}

export interface FakeJobOptions {
  online?: boolean;
  /** Changes are applied from the start. */
  applying?: boolean;
  collections?: string[];
  activities?: (store: FakeStore, usual: Activities) => Partial<Activities>;
  bundle?: string;
  /** Laid over the workflow's input. */
  input?: object;
}

/** Waits inside an activity, which can be cancelled meanwhile. */
export async function activityWaits(until: () => unknown): Promise<void> {
  const activity = Context.current();
  while (!until()) {
    activity.heartbeat();
    await Promise.race([sleep(10), activity.cancelled]);
  }
}

export function installQuietRuntime(): void {
  const logger = new DefaultLogger('ERROR', () => undefined);
  Runtime.install({ logger, telemetryOptions: { logging: { forward: {} } } });
}

/** One server for the tests of a file. It suggests continuing as new after so many events. */
export function useFakeJobs(suggestAfterEvents = 4000) {
  let environment: TestWorkflowEnvironment;
  beforeAll(async () => {
    installQuietRuntime();
    const executable = { type: 'existing-path', path: await findTemporalExecutable(console.error) } as const;
    const extraArgs = ['--dynamic-config-value', `limit.historyCount.suggestContinueAsNew=${suggestAfterEvents}`];
    environment = await TestWorkflowEnvironment.createLocal({ server: { executable, ip: LOOPBACK, extraArgs } });
  }, 120_000);
  afterAll(() => environment?.teardown());

  return async (options: FakeJobOptions = {}) => {
    const { online = false, applying = true, collections = ['orders'], bundle = WORKFLOW_BUNDLE } = options;
    const name = randomUUID();
    const store = new FakeStore();
    for (const id of collections) store.collections.set(id, 'pending');
    const calls: { activity: string; args: any[]; ended: boolean }[] = [];
    const usual = usualActivities(name, store, online ? { sources: ['old'], applying } : null);
    const noted = Object.entries({ ...usual, ...options.activities?.(store, usual) }).map(([activity, run]) => [
      activity,
      async (...args: any[]) => {
        const call = { activity, args, ended: false };
        calls.push(call);
        return (run as (...args: any[]) => Promise<unknown>)(...args).finally(() => (call.ended = true));
      },
    ]);
    const worker = await Worker.create({
      connection: environment.nativeConnection,
      taskQueue: name,
      workflowBundle: { codePath: bundle },
      activities: Object.fromEntries(noted),
      maxHeartbeatThrottleInterval: '20ms',
    });
    const running = worker.run();
    const flows = [{ copy: true, capture: online, apply: online && applying }];
    const { client } = environment;
    const input = { name, kind: 'migrate', fingerprint: {}, options: DEFAULT_JOB_OPTIONS, flows, restart: false };
    const { firstExecutionRunId } = await client.workflow.start('migration', {
      workflowId: name,
      taskQueue: name,
      args: [{ ...input, ...options.input }],
    });
    const workflow = client.workflow.getHandle(name);
    onTestFinished(async () => {
      await workflow.terminate().catch(() => undefined);
      worker.shutdown();
      await running;
    });
    const controls = () => workflow.query<ControlState>('status');
    return {
      store,
      workflow,
      controls,
      details: async () =>
        (await workflow.query<{ currentDetails: string }>('__temporal_workflow_metadata')).currentDetails,
      calls: (activity: string) => calls.filter((call) => call.activity === activity),
      /** In the order of their first call. */
      activitiesCalled: () => [...new Set(calls.map(({ activity }) => activity))],
      untilControls: (condition: (state: ControlState) => unknown) =>
        waitFor(() => controls().then((state) => Boolean(condition(state)) && state), { intervalMs: 20 }),
      /** Of each run so far. */
      histories: async () => {
        const histories = [];
        for (let runId: string | null | undefined = firstExecutionRunId; runId;) {
          const history = await client.workflow.getHandle(name, runId).fetchHistory();
          histories.push(history);
          runId = history.events?.at(-1)?.workflowExecutionContinuedAsNewEventAttributes?.newExecutionRunId;
        }
        return histories;
      },
    };
  };
}

function usualActivities(name: string, store: FakeStore, streams: { sources: string[]; applying: boolean } | null) {
  const status = { ...planningStatus({ name, kind: 'migrate' }, streams !== null), collectionsOmitted: 0 };
  const withState = (wanted: string) => [...store.collections].flatMap(([id, state]) => (state === wanted ? id : []));
  const refOf = (id: string) => ({ id, source: id, destination: id, stage: 'prepare', small: true }) as const;
  const state = async () => ({
    ...{ hasEnded: false, streams, controls: { paused: false, docsPerSecond: null }, parallelCollections: 2 },
    work: withState('pending').map(refOf),
    blocked: withState('blocked').length,
  });
  const activities: Partial<Activities> = {
    startJob: state,
    listWork: state,
    runStage: async ({ collectionId }) => {
      store.collections.set(collectionId, 'done');
      return { state: 'completed', stage: 'finish', fault: null, verdict: 'verified' };
    },
    retryJob: async (_job, { flows }) => {
      const reopened = withState('blocked');
      for (const id of reopened) store.collections.set(id, 'pending');
      if (streams && flows?.[0]?.apply) streams.applying = true;
      return { ...(await state()), reopened };
    },
    watch: () => activityWaits(() => store.closed).then(() => store.closed!),
    storeControls: async () => undefined,
    captureChanges: () => activityWaits(() => false) as Promise<never>,
    applyChanges: async () => {
      for (;;) {
        await activityWaits(() => store.reopened.length > 0);
        await signalWorkflow('reopened', store.reopened.splice(0).map(refOf));
      }
    },
    closingCheck: async () => ACCEPTED,
    cutoverStep: async (_job, { step }) => ({ ...(step === 'close' ? ACCEPTED : { outcome: 'passed' }), memory: step }),
    undoCutover: async () => ({ blocks: [], indexes: [], waits: [] }),
    recordResult: async () => ({ ...status, phase: 'completed', verdict: 'verified' }),
    recordAbort: async () => ({ ...status, phase: 'aborted' }),
  };
  return activities as Activities;
}
