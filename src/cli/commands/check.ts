import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { Option } from 'commander';
import type { CleanupOptions } from '../../client/cleanup.js';
import type { JobChoice } from '../../client/controls.js';
import type { HostingOptions } from '../../client/hosting.js';
import { JOB_NOUNS } from '../../client/job-names.js';
import type { CompareRequest } from '../../client/job-requests.js';
import type { Undone, UndoOptions } from '../../client/undo.js';
import { DocferryError, EXIT_CODES } from '../../messages/errors.js';
import { counted, formatTime } from '../render/format.js';
import { renderHtmlReport } from '../render/html-report.js';
import { inertJson } from '../render/inert.js';
import { renderReport } from '../render/report.js';
import { renderSentences } from '../render/status.js';
import { paragraphs } from '../render/table.js';
import type { Colors } from '../render/terminal.js';
import { type CliCommand, GROUPS } from './command.js';
import { HOSTING_OPTIONS, OPTIONS, parsePercent } from './options.js';
import { jobResult } from './results.js';

export const compare: CliCommand<Omit<CompareRequest, 'samplePercent'> & { sample?: number } & HostingOptions> = {
  name: 'compare',
  group: GROUPS.check,
  summary: 'compare both sides, and repair if asked',
  description:
    'Compares every document, index and option, also of data that another tool moved. Without --repair it writes no data; what a repair deletes or overwrites is saved for undo. Exits 4 on differences. An interrupted comparison carries on when it is given the same options.',
  argument: 'config',
  options: [
    new Option('--repair', 'copy missing and different documents, build missing indexes, and check them again'),
    new Option('--delete-extra', 'with --repair: delete documents that only the destination has'),
    new Option(
      '--overwrite-live-destination',
      'with --repair: repair also after a cut-over, over what the application has written since',
    ),
    new Option('--sample <percent>', 'compare only this share of the documents: quick, and no proof').argParser(
      parsePercent,
    ),
    ...HOSTING_OPTIONS,
  ],
  examples: ['docferry compare shop.json', 'docferry compare shop.json --repair --delete-extra'],
  action: async ({ docferry, target, flags, onStatus }) =>
    jobResult(await docferry.compare(target, { ...flags, samplePercent: flags.sample, onStatus })),
};

export const undo: CliCommand<UndoOptions> = {
  name: 'undo',
  group: GROUPS.check,
  summary: 'put back what a repair, recopy or rollback destroyed',
  description:
    'Puts back, byte for byte, the documents that the last repair, recopy or rollback deleted or overwrote, with the collections and indexes that it dropped. What that command only added stays. Documents that were changed again since are spared and named, and the exit code is then 4. Given again, it tries only those once more. It withdraws the verdict, and is refused after a cut-over.',
  argument: 'migration',
  options: [
    new Option('--earlier', 'go back to the newest one that has not been undone yet'),
    new Option('--overwrite-live-destination', 'undo although the application has been cut over'),
  ],
  examples: ['docferry undo shop'],
  async action({ docferry, target, flags }) {
    const result = await docferry.undo(target, flags);
    const exitCode = result.spared > 0 ? EXIT_CODES.differences : EXIT_CODES.done;
    const flag = flags.overwriteLiveDestination ? ' --overwrite-live-destination' : '';
    return { json: result, text: (colors) => render(result, flag, colors), exitCode };
  },
};

function render(
  { name, undone, alreadyUndone, restored, spared, sparedKeys, earlier }: Undone,
  flag: string,
  colors: Colors,
): string {
  if (!undone)
    return `Nothing is saved for ${name}: no repair, recopy or rollback has deleted or overwritten anything since the last cleanup.`;
  const what = `${undone.command} of ${formatTime(undone.at)}`;
  const outcome = alreadyUndone
    ? `The ${what} has been undone already, so nothing was changed.`
    : `Put back ${counted(restored, 'document')} that the ${what} had deleted or overwritten.${spared > 0 ? ` ${counted(spared, 'document')} spared.` : ''}`;
  return paragraphs(
    renderSentences(
      'Spared:',
      sparedKeys.map(({ collection, key, reason }) => `${collection} ${key}: ${reason}`),
      colors,
    ),
    [
      outcome,
      ...(alreadyUndone ? [] : ['No earlier verdict holds any more.']),
      ...(earlier > 0 ? [`To undo the one before it too: docferry undo ${name} --earlier${flag}`] : []),
    ],
  );
}

export const report: CliCommand<JobChoice & { html?: string; differences?: boolean; jsonl?: boolean }> = {
  name: 'report',
  group: GROUPS.check,
  summary: 'print the record, or write it as a web page',
  description:
    "Prints the record of the migration and of its latest rollback, comparison and guardrail scan: verdicts, counts, durations, and the first keys that need attention. It reads docferry's store, so it outlives Temporal's history.",
  argument: 'migration',
  options: [
    new Option('--html <file>', 'also write one self-contained page'),
    new Option(
      '--differences',
      'print every rejected, missing, different, extra or oversized document, as JSON Lines',
    ).conflicts(['html']),
    new Option('--jsonl', 'the same as --differences').conflicts(['html']),
    OPTIONS.job,
  ],
  examples: ['docferry report shop --html shop.html', 'docferry report shop --differences > differences.jsonl'],
  async action({ docferry, terminal, target, flags }) {
    if (flags.differences || flags.jsonl) {
      if (terminal.json)
        throw new DocferryError('usage', '--differences prints JSON Lines, and --json one value.', 'Leave out --json.');
      for await (const page of docferry.findings(target, flags)) {
        if (!(await terminal.print(page.map((finding) => inertJson(finding)).join('\n')))) break;
      }
      return null;
    }
    const record = await docferry.report(target, flags);
    if (flags.html !== undefined) {
      writePage(flags.html, renderHtmlReport(record));
      terminal.message({ level: 'info', text: `Wrote ${flags.html}.` });
    }
    return { json: record, text: (colors) => renderReport(record, colors) };
  },
};

function writePage(file: string, page: string): void {
  // `report --html shop.json` is an easy slip, and would overwrite the config.
  if (/\.(jsonc?|properties)$/i.test(file))
    throw new DocferryError(
      'usage',
      `--html names the page to write, and ${file} looks like a config.`,
      'Name a file such as report.html.',
    );
  try {
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, page);
  } catch (error) {
    throw new DocferryError(
      'usage',
      `${file} cannot be written (${(error as NodeJS.ErrnoException).code}).`,
      'Name another file.',
    );
  }
}

export const ui: CliCommand = {
  name: 'ui',
  group: GROUPS.check,
  summary: "open the Temporal Web UI on the state folder's history",
  description:
    'Prints the address of the Temporal Web UI for the state folder, and serves it on loopback until Ctrl-C, which ends it with exit code 0. It sets no migration going, and needs no database credentials. The history of a job is kept for 30 days after its end.',
  argument: null,
  options: [],
  examples: ['docferry ui', 'docferry ui --state-dir /var/lib/docferry'],
  action: ({ docferry, terminal }) =>
    docferry
      .ui(
        (url) =>
          void (terminal.json
            ? terminal.printJson({ url })
            : terminal.print(`Temporal Web UI: ${url}\nCtrl-C closes it.`)),
      )
      .catch((error: unknown) => {
        if (error instanceof DocferryError && error.kind === 'interrupted') return null;
        throw error;
      }),
};

export const cleanup: CliCommand<CleanupOptions> = {
  name: 'cleanup',
  group: GROUPS.check,
  summary: "remove docferry's own bookkeeping",
  description:
    "Lowers any throughput that docferry raised, lifts any write block that it set, and removes the migration's records. It touches no data, and is refused while a job runs. Save the report first: it goes too, as do the documents saved for undo, the proof that a rollback needs, and the record of the cut-over that guards against a repair.",
  argument: 'migration',
  options: [new Option('--other-config', 'remove the records under this name although another config has made them')],
  examples: ['docferry cleanup shop'],
  async action({ docferry, target, flags }) {
    const cleaned = await docferry.cleanup(target, flags);
    const { name, jobs, released, savedDocuments = 0 } = cleaned;
    const text =
      jobs.length === 0
        ? `The store holds no records of ${name}.`
        : `Removed the records of ${name} (${jobs.map((kind) => JOB_NOUNS[kind]).join(', ')}). No data was touched.` +
          (savedDocuments > 0 ? `\nRemoved ${counted(savedDocuments, 'document')} that had been saved for undo.` : '') +
          (released
            ? '\nIf docferry had blocked writes, or had raised the throughput of Cosmos DB, it has undone that.'
            : '');
    return { json: cleaned, text: () => text };
  },
};
