import { abort } from './abort.js';
import { cleanup } from './cleanup.js';
import type { CliCommand } from './command.js';
import { compare } from './compare.js';
import { cutover } from './cutover.js';
import { guardrail } from './guardrail.js';
import { init } from './init.js';
import { pause } from './pause.js';
import { plan } from './plan.js';
import { report } from './report.js';
import { resume } from './resume.js';
import { retry } from './retry.js';
import { rollback } from './rollback.js';
import { run } from './run.js';
import { start } from './start.js';
import { status } from './status.js';
import { throttle } from './throttle.js';
import { ui } from './ui.js';
import { undo } from './undo.js';
import { validate } from './validate.js';
import { worker } from './worker.js';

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
