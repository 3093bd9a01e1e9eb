import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, isAbsolute, relative, resolve, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Option } from 'commander';
import type { HostingOptions } from '../../client/hosting.js';
import { starterConfig } from '../../config/mongo/starter.js';
import { isOnline } from '../../job/job.js';
import { DocferryError } from '../../messages/errors.js';
import { counted } from '../render/format.js';
import { inert, inertJson } from '../render/inert.js';
import { renderPlan, renderPreviews, renderRehearsal } from '../render/plan.js';
import { type CliCommand, GROUPS } from './command.js';
import { HOSTING_OPTIONS, OPTIONS, parseNumber, parseSize } from './options.js';
import { jobResult } from './results.js';

const SCHEMA = new URL('../../../docferry.schema.json', import.meta.url);

export const init: CliCommand<object> = {
  name: 'init',
  group: GROUPS.prepare,
  summary: 'write a starter config',
  description: 'Writes a commented config whose $schema line gives an editor completion. It never overwrites a file.',
  argument: 'file',
  options: [],
  examples: ['docferry init shop.json'],
  action({ target: { migration: file = 'migration.json' } }) {
    writeNew(file, starterConfig(schemaReference(dirname(resolve(file)))));
    const next = `Name your databases in it, set SOURCE_URL and DESTINATION_URL, then: docferry plan ${inert(file)}`;
    return Promise.resolve({ json: { file: resolve(file) }, text: () => `Wrote ${inert(file)}.\n${next}` });
  },
};

/** Relative where docferry is installed beside the config, so that the line works in every checkout. */
function schemaReference(folder: string): string {
  const path = relative(folder, fileURLToPath(SCHEMA));
  return path.startsWith('..') || isAbsolute(path) ? SCHEMA.href : `./${path.split(sep).join('/')}`;
}

function writeNew(file: string, text: string): void {
  try {
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, text, { flag: 'wx' });
  } catch (error) {
    const { code, syscall } = error as NodeJS.ErrnoException;
    const cause = code === 'EEXIST' && syscall === 'open' ? 'exists already' : `cannot be written (${code})`;
    throw new DocferryError('usage', `${file} ${cause}.`, 'Name another file.');
  }
}

export const validate: CliCommand<object> = {
  name: 'validate',
  group: GROUPS.prepare,
  summary: 'check a config without connecting',
  description: 'Checks a config without connecting to anything. An error names its line and its remedy.',
  argument: 'config',
  options: [OPTIONS.online],
  examples: ['docferry validate shop.json'],
  async action({ docferry, target }) {
    const { spec, flows, warnings } = await docferry.validate(target);
    const online = isOnline(flows);
    return {
      json: { valid: true, name: spec.name, engine: spec.engine, online, tasks: flows.length, warnings },
      text: ({ green }) =>
        `${green('The config is valid:')} ${online ? 'online' : 'offline'} migration ${spec.name}, ${counted(flows.length, 'task')}.`,
    };
  },
};

export const plan: CliCommand<{
  workflowInput?: boolean;
  failUnlessVerified?: boolean;
  preview?: number;
  rehearse?: boolean;
}> = {
  name: 'plan',
  group: GROUPS.prepare,
  summary: 'show what would move, and what is in the way',
  description:
    'Connects and, without --rehearse, writes nothing. Lists what would move, what would not, and each problem with its remedy. Exits 3 when a problem would stop the migration.',
  argument: 'config',
  options: [
    OPTIONS.online,
    new Option(
      '--preview <n>',
      'also show n documents of each collection, before and after the modifiers; never as JSON',
    ).argParser(parseNumber),
    new Option(
      '--rehearse',
      'also try the schema and sample documents in a scratch database at the destination, and remove it; exits 3 on a refusal',
    ).conflicts('workflowInput'),
    new Option('--workflow-input', 'print only the input for `temporal workflow start`').conflicts('preview'),
    new Option('--fail-unless-verified', 'with --workflow-input: the workflow fails unless it ends verified'),
  ],
  examples: [
    'docferry plan shop.json',
    'docferry plan shop.json --rehearse',
    'docferry plan shop.json --preview 2',
    'docferry plan shop.json --workflow-input > input.json',
  ],
  async action({ docferry, terminal, target, flags }) {
    if (flags.preview !== undefined && terminal.json) {
      throw new DocferryError(
        'usage',
        '--preview shows documents, which stay out of JSON output.',
        'Leave out --json or --preview.',
      );
    }
    if (flags.failUnlessVerified && !flags.workflowInput) {
      throw new DocferryError(
        'usage',
        '--fail-unless-verified needs --workflow-input.',
        'docferry run says so by its exit code.',
      );
    }
    const config = await docferry.validate(target);
    // Its warnings have been shown.
    const loaded = { ...config, warnings: [] };
    const previews = flags.preview === undefined ? [] : await docferry.preview(loaded, flags.preview);
    if (flags.workflowInput) {
      const input = {
        ...(await docferry.workflowInput(loaded)),
        ...(flags.failUnlessVerified && { failUnlessVerified: true }),
      };
      return { json: input, text: () => inertJson(input, 2) };
    }
    const rehearsed = flags.rehearse ? await docferry.rehearse(loaded) : null;
    const assessment = rehearsed ?? (await docferry.plan(loaded));
    const errors = assessment.problems.filter(({ severity }) => severity === 'error').length;
    return {
      json: assessment,
      text: (colors) => {
        const rehearsal = rehearsed ? renderRehearsal(rehearsed.rehearsal, colors) : undefined;
        return [renderPlan(assessment, colors, rehearsal), ...renderPreviews(previews, colors)].join('\n\n');
      },
      error:
        errors > 0
          ? new DocferryError('refused', `${counted(errors, 'problem')} would stop this migration.`)
          : undefined,
    };
  },
};

export const guardrail: CliCommand<{ limit?: number } & HostingOptions> = {
  name: 'guardrail',
  group: GROUPS.prepare,
  summary: 'find documents too large for the destination',
  description:
    'Reads the source and lists the documents, or cells, that are over a size limit. It copies nothing. Exits 4 when it finds any.',
  argument: 'config',
  options: [
    new Option(
      '--limit <size>',
      "such as 2MB or 512KB, in powers of 1024 (default: the destination's limit)",
    ).argParser(parseSize),
    ...HOSTING_OPTIONS,
  ],
  examples: ['docferry guardrail shop.json --limit 2MB'],
  action: async ({ docferry, target, flags, onStatus }) =>
    jobResult(await docferry.guardrail(target, { ...flags, limitBytes: flags.limit, onStatus })),
};
