import { checkQueueOf, movesData, taskQueueOf } from '../job/job.js';
import { runCommandFor, titleOf } from './job-names.js';
import type { Operation } from './operation.js';
import type { Start } from './start-decision.js';

/**
 * The queue that a command works on. A worker takes all that is on its queue, so a check that finds a migration
 * interrupted uses another: looking at the destination must not begin to write there.
 */
export async function taskQueueFor(operation: Operation, { decision, input, others }: Start): Promise<string> {
  const shared = taskQueueOf(input.name);
  const joined = decision.action === 'join' ? decision.running.workflow.taskQueue : null;
  const move = others.find(({ workflow }) => movesData(workflow.job));
  if (!move || (await operation.until(move.workflow.insist(move.snapshot)))) return joined ?? shared;
  const unfinished = `${titleOf(move.workflow.job)} is unfinished`;
  if (joined === shared) operation.warn(`${unfinished}, and carries on too: this job was begun on its task queue.`);
  else operation.say(`${unfinished}, and stays so. ${runCommandFor(move.workflow.job)} carries on with it.`);
  return joined ?? checkQueueOf(input.name);
}
