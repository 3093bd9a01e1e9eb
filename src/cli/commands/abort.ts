import type { JobChoice } from '../../client/controls.js';
import { DocferryError } from '../../messages/errors.js';
import type { CliCommand } from './command.js';
import { GROUPS } from './command.js';
import { OPTIONS } from './options.js';
import { statusResult } from './results.js';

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
