import { cleanup, compare, report, ui, undo } from './check.js';
import type { CliCommand } from './command.js';
import { rollback, run, start, worker } from './migrate.js';
import { guardrail, init, plan, validate } from './prepare.js';
import { abort, cutover, pause, resume, retry, status, throttle } from './steer.js';

/** In the order of the help text. */
export const COMMANDS: CliCommand[] = [
  init,
  validate,
  plan,
  guardrail,
  run,
  start,
  worker,
  rollback,
  status,
  pause,
  resume,
  throttle,
  retry,
  cutover,
  abort,
  compare,
  undo,
  report,
  ui,
  cleanup,
];
