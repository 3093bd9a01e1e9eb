import { Option } from 'commander';
import { commandFor, runCommandFor } from '../../client/job-names.js';
import { DocferryError } from '../../messages/errors.js';
import { renderStatus } from '../render/status.js';
import type { CliCommand } from './command.js';
import { GROUPS } from './command.js';
import { parseSeconds } from './options.js';
import { jobResult } from './results.js';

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
        `${state} Unless the application has moved already, leave it where it is and try again.`,
      ),
    };
  },
};
