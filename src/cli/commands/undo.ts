import { Option } from 'commander';
import type { Undone, UndoOptions } from '../../client/undo.js';
import { EXIT_CODES } from '../../messages/errors.js';
import { counted, formatTime } from '../render/format.js';
import { renderSentences } from '../render/status.js';
import { paragraphs } from '../render/table.js';
import type { Colors } from '../render/terminal.js';
import type { CliCommand } from './command.js';
import { GROUPS } from './command.js';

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
