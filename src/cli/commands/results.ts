import type { Status } from '../../client/follow.js';
import { runCommandFor, titleOf } from '../../client/job-names.js';
import { exitCodeOf } from '../../job/status.js';
import { renderStatus } from '../render/status.js';
import { cdmLines } from '../render/summary.js';
import type { Result } from './command.js';

export function statusResult(status: Status): Result {
  return { json: status, text: (colors) => renderStatus(status, colors) };
}

/** For a command whose exit code is the job's. */
export function jobResult(status: Status): Result {
  return { ...statusResult(status), closingLines: cdmLines(status), exitCode: exitCodeOf(status) };
}

export function controlResult(status: Status, effect: string): Result {
  const isIdle = status.running && !status.workerPolling && !status.paused;
  const idle = isIdle ? ` No worker is polling: ${runCommandFor(status)} carries on.` : '';
  return { json: status, text: () => `${titleOf(status)} ${effect}.${idle}` };
}
