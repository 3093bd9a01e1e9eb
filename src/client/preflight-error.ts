import type { Problem } from '../engine/assessment.js';
import type { JobKind } from '../job/job.js';
import { DocferryError } from '../messages/errors.js';

/** A refusal with several causes, each with its own remedy. */
export class PreflightError extends DocferryError {
  constructor(
    readonly problems: Problem[],
    kind: JobKind = 'migrate',
  ) {
    const lines = problems.map(({ subject, message, remedy }) => `${subject}: ${message}${remedy ? ` ${remedy}` : ''}`);
    super(
      'refused',
      ['Nothing was started, because of this:', ...lines].join('\n'),
      // `plan` assesses the migration, and knows nothing of what blocks another job.
      kind === 'migrate' ? 'docferry plan shows the whole picture.' : 'Fix that, then give the same command again.',
    );
  }
}
