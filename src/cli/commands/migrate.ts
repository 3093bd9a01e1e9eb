import { Option } from 'commander';
import type { HostingOptions } from '../../client/hosting.js';
import type { MigrationRequest, RollbackRequest } from '../../client/job-requests.js';
import { DocferryError } from '../../messages/errors.js';
import { type CliCommand, GROUPS } from './command.js';
import { HOSTING_OPTIONS, OPTIONS } from './options.js';
import { jobResult } from './results.js';

export const run: CliCommand<MigrationRequest & HostingOptions> = {
  name: 'run',
  group: GROUPS.migrate,
  summary: 'migrate: start, or carry on',
  description:
    'Does the whole job in one terminal: Temporal, workers and progress. After Ctrl-C, a crash or a corrected fault, the same command carries on; beside a running one, it joins in. An online migration runs until cutover or abort.',
  argument: 'config',
  options: [OPTIONS.online, OPTIONS.noVerify, OPTIONS.restart, ...HOSTING_OPTIONS],
  examples: [
    'docferry run shop.json',
    'docferry run --from mongodb://old-host --to mongodb://new-host --db shop --online',
  ],
  action: async ({ docferry, target, flags, onStatus }) =>
    jobResult(await docferry.run(target, { ...flags, onStatus })),
};

export const start: CliCommand<MigrationRequest> = {
  name: 'start',
  group: GROUPS.migrate,
  summary: 'start a migration for workers elsewhere',
  description:
    'Makes the same checks as run, starts the workflow or joins it, and returns. Nothing moves until a worker runs.',
  argument: 'config',
  options: [OPTIONS.online, OPTIONS.noVerify, OPTIONS.restart],
  examples: ['TEMPORAL_ADDRESS=temporal.internal:7233 docferry start shop.json'],
  async action({ docferry, target, flags }) {
    const started = await docferry.start(target, flags);
    const { name, workflowId, taskQueue, status } = started;
    if (status) return { ...jobResult(status), json: started };
    const lines = [
      `Workflow ${workflowId} is on task queue ${taskQueue}.`,
      `To work on it, on any number of machines: docferry worker CONFIG`,
      `To follow it: docferry status ${name} --watch`,
    ];
    return { json: started, text: () => lines.join('\n') };
  },
};

export const worker: CliCommand<HostingOptions> = {
  name: 'worker',
  group: GROUPS.migrate,
  summary: "work on a migration's jobs until stopped",
  description:
    'Works on every job of the migration until it is stopped; SIGTERM ends it with exit code 0. Workers can join and leave at any time. One whose config differs from that of a running job says so, takes no work and exits 2.',
  argument: 'config',
  options: [OPTIONS.online, ...HOSTING_OPTIONS],
  examples: ['docferry worker shop.json --processes 4 --metrics 9464'],
  action: ({ docferry, target, flags, signal }) =>
    docferry.work(target, flags).catch((error: unknown) => {
      // This is how a service manager ends a service, and it takes any other exit code for a failure.
      if (!(error instanceof DocferryError && error.kind === 'interrupted' && signal.reason === 'SIGTERM')) throw error;
      return { json: { stopped: true }, text: () => 'The worker has stopped.' };
    }),
};

export const rollback: CliCommand<RollbackRequest & HostingOptions> = {
  name: 'rollback',
  group: GROUPS.migrate,
  summary: 'move the destination back to the source',
  description:
    "Writes the destination's data back to the source, or to where the config's rollback block says. It needs a completed migration on record, and saves what it deletes or overwrites for undo. It is steered, and cut over, like a migration.",
  argument: 'config',
  options: [
    new Option('--online', 'stream back what has changed since the cut-over, until cutover'),
    new Option('--delete-extra', 'also delete documents that the destination no longer has'),
    new Option('--overwrite-source', 'roll back although no completed migration is on record'),
    OPTIONS.noVerify,
    OPTIONS.restart,
    ...HOSTING_OPTIONS,
  ],
  examples: ['docferry rollback shop.json', 'docferry rollback shop.json --online'],
  action: async ({ docferry, target, flags, onStatus }) =>
    jobResult(await docferry.rollback(target, { ...flags, onStatus })),
};
