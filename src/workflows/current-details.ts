import { movesData } from '../job/job.js';
import { type PackedStatus, waitInWords } from '../job/status.js';
import { inertMarkdown } from './activity-calls.js';

const MOST_LINES = 10;
/** Outside a code span, the Web UI turns two hyphens into a dash and makes quotes curly. */
const TO_PASTE = /(?<=\s)--[a-z-]+|"[^"]*"(: "[^"]*")?/g;

/** What only the workflow knows. */
interface Doing {
  /** Of the cut-over that is under way. */
  step: string | null;
  isAborting: boolean;
}

/** What the Web UI shows as the workflow's current details, in Markdown. */
export function detailsOf(status: PackedStatus, doing: Doing): string {
  const { phase, collections, collectionsOmitted, lagSeconds, backlog, lastCutover } = status;
  const hasEnded = phase === 'completed' || phase === 'aborted';
  const total = (counter: 'copied' | 'checked' | 'estimatedDocuments'): number =>
    collections.reduce((sum, collection) => sum + collection[counter], 0);
  const done = collections.filter((it) => it.phase === 'completed' || it.phase === 'streaming').length;
  const among = collectionsOmitted > 0 ? ` In the ${collections.length} busiest collections:` : '';
  const copied = movesData(status) ? `${total('copied')} copied and ` : '';
  const faults = [{ ...status, source: null }, ...collections].flatMap(({ source, fault }) =>
    fault ? `${source ? `${source}: ` : ''}${fault.message} ${fault.remedy ?? ''}` : [],
  );
  const waits = (status.waits ?? []).map(waitInWords).filter((it) => !status.cutoverBlockers.includes(it));
  const lag = `**Lag:** ${lagSeconds === null ? 'not known' : `${lagSeconds} s`}, ${backlog} changes waiting`;
  const time = `${new Date(status.observedAt).toISOString().slice(0, 19)}Z`;
  return [
    headline(status, doing),
    ...section('The last cut-over was refused', hasEnded || doing.step ? [] : (lastCutover?.reasons ?? [])),
    `**Progress:**${among} ${copied}${total('checked')} checked of about ${total('estimatedDocuments')} documents; ${done} of ${collections.length} collections done`,
    ...(status.online && !hasEnded ? [lag] : []),
    ...section('Before cut-over', hasEnded ? [] : status.cutoverBlockers),
    ...section('Waiting for', hasEnded ? [] : waits),
    ...section('Errors', faults),
    ...section('Problems', [...(status.problems ?? []), ...(status.changedSinceVerdict ?? [])]),
    ...section('Notes', hasEnded ? status.notes : (status.ignoredSignals ?? [])),
    hasEnded
      ? `The full record: docferry report ${inertMarkdown(status.name)}`
      : `The figures are from ${time}${status.stale ? ', and out of date' : ''}. Newer ones are in the heartbeat of the pending activity watch.`,
  ].join('\n\n');
}

function headline(status: PackedStatus, { step, isAborting }: Doing): string {
  const { phase, verdict, paused, online, lastCutover } = status;
  if (phase === 'aborted') return '**Aborted.** No data was deleted.';
  if (phase === 'completed') return `**Verdict:** ${verdict}${online ? ', and cut over' : ''}`;
  if (isAborting) return '**Phase:** aborting';
  if (status.cuttingOver) return `**Phase:** cutting over${step ? `. ${step}.` : ''}`;
  const readiness = status.cutoverRequested
    ? ', and a cut-over has been requested'
    : lastCutover && !lastCutover.accepted
      ? ', after a refused cut-over'
      : status.canCutOver
        ? ', ready for cut-over'
        : '';
  return `**Phase:** ${phase}${paused ? ', paused' : ''}${readiness}`;
}

function section(title: string, sentences: string[]): string[] {
  const lines = sentences
    .flatMap((it) => it.split('\n'))
    .slice(0, MOST_LINES)
    .map((it) => `- ${inertMarkdown(it).replace(TO_PASTE, '`$&`')}`);
  return lines.length > 0 ? [`**${title}**\n\n${lines.join('\n')}`] : [];
}
