import { Option } from 'commander';
import type { JobChoice } from '../../client/controls.js';
import { commandFor, runCommandFor } from '../../client/job-names.js';
import type { RetryOptions } from '../../client/retry.js';
import { DocferryError } from '../../messages/errors.js';
import { counted } from '../render/format.js';
import { renderStatus } from '../render/status.js';
import { type CliCommand, GROUPS } from './command.js';
import { collect, OPTIONS, parseNumber, parseSeconds } from './options.js';
import { controlResult, jobResult, statusResult } from './results.js';

export const status: CliCommand<JobChoice & { watch?: boolean }> = {
  name: 'status',
  group: GROUPS.steer,
  summary: 'show progress, lag, and what blocks the cut-over',
  description:
    'Shows progress, lag, what blocks the cut-over, and whether a worker is polling. While one is, it needs no database credentials.',
  argument: 'migration',
  options: [
    new Option('--watch', 'follow until the job ends or is blocked, and exit with the code that run would'),
    OPTIONS.job,
  ],
  examples: ['docferry status', 'docferry status shop --watch'],
  action: async ({ docferry, target, flags, onStatus }) =>
    flags.watch
      ? jobResult(await docferry.watch(target, { ...flags, onStatus }))
      : statusResult(await docferry.status(target, flags)),
};

export const pause: CliCommand<JobChoice> = {
  name: 'pause',
  group: GROUPS.steer,
  summary: 'stop copying and applying, until resume',
  description:
    'Stops copying, comparing and applying until resume, also across restarts. Changes are still captured, so the source cannot run out of history.',
  argument: 'migration',
  options: [OPTIONS.job],
  examples: ['docferry pause shop'],
  action: async ({ docferry, target, flags }) => controlResult(await docferry.pause(target, flags), 'is paused'),
};

export const resume: CliCommand<JobChoice> = {
  name: 'resume',
  group: GROUPS.steer,
  summary: 'carry on after pause',
  description: 'Lets a paused job carry on.',
  argument: 'migration',
  options: [OPTIONS.job],
  examples: ['docferry resume shop'],
  action: async ({ docferry, target, flags }) =>
    controlResult(await docferry.resume(target, flags), 'is no longer paused'),
};

export const throttle: CliCommand<JobChoice & { docsPerSecond: number }> = {
  name: 'throttle',
  group: GROUPS.steer,
  summary: 'limit the rate, or lift the limit',
  description: 'Limits the rate of all workers together. The limit survives restarts.',
  argument: 'migration',
  options: [
    new Option('--docs-per-second <n>', 'the limit; 0 lifts it').argParser(parseNumber).makeOptionMandatory(),
    OPTIONS.job,
  ],
  examples: ['docferry throttle shop --docs-per-second 5000'],
  async action({ docferry, target, flags }) {
    const effect =
      flags.docsPerSecond > 0
        ? `is limited to ${counted(flags.docsPerSecond, 'document')} a second`
        : 'has no rate limit';
    return controlResult(await docferry.throttle(target, flags), effect);
  },
};

export const retry: CliCommand<RetryOptions> = {
  name: 'retry',
  group: GROUPS.steer,
  summary: 'try blocked collections and rejected documents again',
  description:
    'Tries blocked collections and rejected documents again, once their cause is fixed. When a worker is polling it returns at once, or with --recopy within 15 s. Otherwise it does the work itself, and exits as run would.',
  argument: 'migration',
  options: [
    new Option(
      '--recopy <namespace>',
      "make this collection, or '*' for all, equal to the source: overwrite and delete what differs, saved for undo; repeat it for more",
    ).argParser(collect),
    OPTIONS.job,
  ],
  examples: ['docferry retry shop', "docferry retry shop --recopy '*'"],
  async action({ docferry, target, flags, onStatus }) {
    const status = await docferry.retry(target, { ...flags, onStatus });
    if (status.workerPolling && !flags.recopy) return controlResult(status, 'is trying again');
    if (status.workerPolling) return statusResult(status);
    return status.running && !status.stalled && !(status.online && status.phase === 'blocked')
      ? statusResult(status)
      : jobResult(status);
  },
};

export const cutover: CliCommand<{ timeout?: number; blockWrites?: boolean; keepDestinationWrites?: boolean }> = {
  name: 'cutover',
  group: GROUPS.steer,
  summary: 'finish an online migration, or say why not',
  description:
    'Waits for the copy and its verification, then for a quiet source; applies the last changes, checks them, and restores unique and TTL indexes. Exit code 0 means that the application can move. On a refusal (3) the migration goes on streaming.',
  argument: 'migration',
  options: [
    new Option(
      '--timeout <seconds>',
      'refuse after this long (default: the copy may take any time, and the source has 30 s to fall quiet)',
    ).argParser(parseSeconds),
    new Option('--block-writes', 'block writes at the source, in place of waiting for them to stop'),
    new Option(
      '--keep-destination-writes',
      'finish although others have written to the destination: their writes stay, and the exit code is 4',
    ),
  ],
  examples: ['docferry cutover shop', 'docferry cutover shop --block-writes --timeout 120'],
  async action({ docferry, target, flags, onStatus }) {
    const status = await docferry.cutover(target, {
      timeoutSeconds: flags.timeout,
      blockWrites: flags.blockWrites,
      keepDestinationWrites: flags.keepDestinationWrites,
      onStatus,
    });
    if (!status.running) return jobResult(status);
    const message = ['There was no cut-over, because of this:', ...(status.lastCutover?.reasons ?? [])].join('\n');
    const state = status.paused
      ? `No change is applied until ${commandFor('resume', status)}.`
      : status.workerPolling
        ? 'Streaming goes on.'
        : `No worker is polling: ${runCommandFor(status)} carries on.`;
    return {
      ...jobResult(status),
      // A status does not know all that refuses a cut-over, and would call it ready right above the refusal.
      text: (colors) => renderStatus({ ...status, canCutOver: false }, colors),
      error: new DocferryError(
        'refused',
        message,
        `${state} Do not point the application at the destination yet. Fix the cause, and cut over again.`,
      ),
    };
  },
};

export const abort: CliCommand<JobChoice> = {
  name: 'abort',
  group: GROUPS.steer,
  summary: 'end a job for good; no data is deleted',
  description:
    'Ends the job for good. It deletes no data, and undoes any write block or raised throughput. To stop only for now, use pause or Ctrl-C.',
  argument: 'migration',
  options: [OPTIONS.job],
  examples: ['docferry abort shop'],
  async action({ docferry, target, flags }) {
    const status = await docferry.abort(target, flags);
    const blocked = status.writesMayBeBlocked && status.notes.join(' ');
    return { ...statusResult(status), error: blocked ? new DocferryError('failed', blocked) : undefined };
  },
};
