import { Option } from 'commander';
import type { RetryOptions } from '../../client/steering.js';
import type { CliCommand } from '../command.js';
import { GROUPS } from '../command.js';
import { collect, OPTIONS } from '../options.js';
import { controlResult, jobResult, statusResult } from '../results.js';

export const retry: CliCommand<RetryOptions> = {
  name: 'retry',
  group: GROUPS.steer,
  summary: 'try blocked collections and rejected documents again',
  description:
    'Tries blocked collections and rejected documents again, once their cause is mended. It returns at once when a worker is polling. Otherwise it does the work itself, and exits as run would.',
  argument: 'migration',
  options: [
    new Option(
      '--recopy <namespace>',
      "also compare and repair this collection, or '*' for all, as after lost change history; repeat it for more",
    ).argParser(collect),
    OPTIONS.job,
  ],
  examples: ['docferry retry shop', "docferry retry shop --recopy '*'"],
  async action({ docferry, target, flags, onStatus }) {
    const status = await docferry.retry(target, { ...flags, onStatus });
    if (status.workerPolling) return controlResult(status, 'is trying again');
    return status.running && !status.stalled && !(status.online && status.phase === 'blocked')
      ? statusResult(status)
      : jobResult(status);
  },
};
