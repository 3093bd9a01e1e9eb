import type { Option } from 'commander';
import type { Docferry } from '../../client.js';
import type { Status } from '../../client/follow.js';
import type { Selector } from '../../client/selection.js';
import type { DocferryError, ExitCode } from '../../messages/errors.js';
import type { Colors, Terminal } from '../render/terminal.js';

export interface Invocation<Flags> {
  docferry: Docferry;
  terminal: Terminal;
  /** The command's argument, with the flags that say where its config is. */
  target: Selector;
  flags: Flags;
  /** Draws progress. */
  onStatus: (status: Status) => void;
  /** Fires on Ctrl-C. Its reason is the signal's name. */
  signal: AbortSignal;
}

export interface Result {
  json: object;
  text(colors: Colors): string;
  /** Lines for scripts, after the text; on stderr beside JSON. */
  closingLines?: string[];
  exitCode?: ExitCode;
  /** Shown after the result, and decides the exit code. */
  error?: DocferryError;
}

export interface CliCommand<Flags = never> {
  name: string;
  group: string;
  /** One line, for the list of commands. */
  summary: string;
  description: string;
  /** `config` must be named; `migration` may be left out when the state folder knows only one. */
  argument: 'config' | 'migration' | 'file' | null;
  options: Option[];
  examples: string[];
  /** Null means that the command has written its own output. */
  action(invocation: Invocation<Flags>): Promise<Result | null>;
}

export const GROUPS = {
  prepare: 'Prepare:',
  migrate: 'Migrate:',
  steer: 'Steer a running migration:',
  check: 'Check and record:',
};
