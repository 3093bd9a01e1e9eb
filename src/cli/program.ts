import { readFileSync } from 'node:fs';
import { Command, CommanderError } from 'commander';
import { Docferry } from '../client.js';
import { PreflightError } from '../client/preflight-error.js';
import type { Selector } from '../client/selection.js';
import { DocferryError, EXIT_CODES, type ExitCode } from '../messages/errors.js';
import { openLog, redact } from '../temporal/log.js';
import type { CliCommand, Result } from './commands/command.js';
import { COMMANDS } from './commands/index.js';
import { OPTIONS, sourceOptions } from './commands/options.js';
import { inertLines } from './render/inert.js';
import { progressDisplay } from './render/progress.js';
import type { Terminal } from './render/terminal.js';

export const ARGUMENTS = {
  config: ['[config]', 'a config file, or the name of a migration that was started here'],
  migration: ['[migration]', "a config file or a migration's name; not needed when the state folder knows only one"],
  file: ['[file]', 'the file to write (default: migration.json)'],
} as const;

interface CommonFlags {
  json?: boolean;
  stateDir?: string;
  from?: string;
  to?: string;
  db?: string[];
  name?: string;
  propertiesFile?: string;
  conf?: string[];
  online?: boolean;
  existingDocuments?: Selector['existingDocuments'];
}

interface Parsed {
  command: CliCommand;
  argument: string | undefined;
  flags: CommonFlags;
}

export function buildProgram(onCommand: (parsed: Parsed) => void = () => undefined): Command {
  const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8')) as {
    version: string;
  };
  const program = new Command('docferry')
    .description('Moves live databases on Temporal, and proves the result.')
    .version(version)
    .option('--json', 'print one JSON value on stdout')
    .option('--state-dir <folder>', 'the state folder (default: $DOCFERRY_STATE_DIR, else .docferry)')
    .configureHelp({ showGlobalOptions: true })
    .helpCommand(true)
    .exitOverride()
    .addHelpText(
      'after',
      '\nFirst steps:\n  docferry run --from mongodb://old-host --to mongodb://new-host --db shop\n  docferry init',
    );
  for (const command of COMMANDS) {
    const subcommand = program
      .command(command.name)
      .helpGroup(command.group)
      .summary(command.summary)
      .description(command.description)
      .addHelpText('after', ['\nExamples:', ...command.examples].join('\n  '))
      .action(() => onCommand({ command, argument: subcommand.args[0], flags: subcommand.optsWithGlobals() }));
    if (command.argument) subcommand.argument(ARGUMENTS[command.argument][0], ARGUMENTS[command.argument][1]);
    for (const option of command.options) subcommand.addOption(option);
    if (command.argument === 'file' || command.argument === null) continue;
    for (const option of sourceOptions()) subcommand.addOption(option.helpGroup('Where the config is:'));
  }
  return program;
}

export async function execute(args: string[], terminal: Terminal, signal: AbortSignal): Promise<ExitCode> {
  try {
    const parsed = parse(args);
    const result = 'command' in parsed ? await perform(parsed, terminal, signal) : parsed;
    if (!result) return EXIT_CODES.done;
    if (!terminal.json) await terminal.print(result.text(terminal.resultColors));
    else if (!result.error) await terminal.printJson(result.json);
    const closing = result.closingLines?.join('\n');
    if (closing && terminal.json) terminal.note(closing);
    else if (closing) await terminal.print(`\n${closing}`);
    return result.error ? await fail(terminal, result.error, result.json) : (result.exitCode ?? EXIT_CODES.done);
  } catch (error) {
    return fail(terminal, asDocferryError(error));
  }
}

/** Gives the command to run, or the answer to `--help` or `--version`. */
function parse(args: string[]): Parsed | Result {
  const found: Parsed[] = [];
  let written = '';
  const program = buildProgram((parsed) => found.push(parsed));
  const capture = (text: string): void => void (written += text);
  for (const command of [program, ...program.commands])
    command.configureOutput({ writeOut: capture, writeErr: capture });
  try {
    program.parse(args, { from: 'user' });
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    const text = written.trimEnd();
    if (error.code === 'commander.version') return { json: { version: text }, text: () => text };
    if (error.code.startsWith('commander.help')) {
      const missing = error.exitCode === 0 ? undefined : new DocferryError('usage', 'Give one of the commands.');
      return { json: { help: text }, text: () => text, error: missing };
    }
    const named = COMMANDS.find(({ name }) => name === program.args[0]);
    // Only an unknown option's name is repeated, since its value may be a password.
    const message = error.message
      .replace(/^error: (.)/, (_all, initial: string) => initial.toUpperCase())
      .replace(/^(Unknown option '[^=']*)=.*'/, "$1'");
    throw new DocferryError(
      'usage',
      message.replace('\n', ' '),
      `See docferry ${named ? `${named.name} ` : ''}--help.`,
    );
  }
  return found[0] ?? parse(['--help']);
}

async function perform(
  { command, argument: given, flags }: Parsed,
  terminal: Terminal,
  signal: AbortSignal,
): Promise<Result | null> {
  const { from, to, db: databases, name, conf: overrides, propertiesFile, existingDocuments } = flags;
  if (given !== undefined && propertiesFile !== undefined)
    throw new DocferryError('usage', 'The config is named twice.', 'Give it alone, or after --properties-file.');
  const argument = given ?? propertiesFile;
  if (command.argument === 'config' && argument === undefined && from === undefined && to === undefined) {
    throw new DocferryError(
      'usage',
      `docferry ${command.name} needs a config file, or --from and --to.`,
      'docferry init writes a config to start from.',
    );
  }
  // Anyone on the machine can read a process's arguments, until they are overwritten.
  if ([from, to].some((url) => url && redact(url) !== url) || overrides) process.title = `docferry ${command.name}`;
  const online = command.options.includes(OPTIONS.online) ? flags.online : undefined;
  const target: Selector = { migration: argument, from, to, databases, name, overrides, online, existingDocuments };
  const docferry = new Docferry({
    stateDir: flags.stateDir,
    signal,
    onMessage: (message) => terminal.message(message),
  });
  const guard = guardProcess(docferry.logFile);
  try {
    const onStatus = progressDisplay(terminal);
    const result = await Promise.race([
      command.action({ docferry, terminal, target, flags: flags as never, onStatus, signal }),
      guard.crash,
    ]);
    return result && { ...result, text: (colors) => docferry.spellOutHints(result.text(colors)) };
  } finally {
    await docferry.close();
    terminal.clearProgress();
    guard.end();
  }
}

async function fail(terminal: Terminal, error: DocferryError, result: object = {}): Promise<ExitCode> {
  const { kind } = error;
  const [message, remedy] = [redact(error.message), error.remedy && redact(error.remedy)];
  const { red, bold } = terminal.messageColors;
  const label = kind === 'interrupted' ? '' : `${bold(red(kind === 'refused' ? 'Refused:' : 'Error:'))} `;
  terminal.note([label + inertLines(message), ...(remedy ? [inertLines(remedy)] : [])].join('\n'));
  const problems = error instanceof PreflightError ? { problems: error.problems } : {};
  if (terminal.json) await terminal.printJson({ error: { kind, message, remedy }, ...problems, ...result });
  return error.exitCode;
}

function asDocferryError(error: unknown): DocferryError {
  return error instanceof DocferryError ? error : new DocferryError('failed', String(error));
}

/** Node prints warnings and uncaught errors as they are, credentials and all. Until `end`, they go to the log instead. */
function guardProcess(logFile: string): { crash: Promise<never>; end(): void } {
  const log = async (level: 'warn' | 'fatal', error: Error): Promise<void> =>
    (await openLog(logFile))[level]({ error });
  const onWarning = (warning: Error): void => void log('warn', warning);
  let fail: (error: DocferryError) => void;
  const crash = new Promise<never>((_resolve, reject) => (fail = reject));
  const onCrash = (error: Error): void => {
    const remedy = `Progress is saved: give the same command again. The log is ${logFile}.`;
    void log('fatal', error).finally(() =>
      fail(new DocferryError('failed', `Unexpected error: ${String(error)}`, remedy)),
    );
  };
  process.removeAllListeners('warning').on('warning', onWarning).on('uncaughtException', onCrash);
  return { crash, end: () => void process.off('warning', onWarning).off('uncaughtException', onCrash) };
}
