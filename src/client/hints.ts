import { relative } from 'node:path';
import type { JobStatus } from '../job/status.js';
import { shellWord } from '../messages/wording.js';
import type { Remembered, StateFolder } from './state-folder.js';

/** The commands that may load the config. The others find a running job by its name alone. */
const NEEDS_CONFIG =
  /\bdocferry (run|start|worker|compare|guardrail|rollback|retry|report|undo|cleanup) ([\w.-]*[\w-])/g;
const STARTS_MIGRATION = ['run', 'start', 'worker'];

/**
 * Messages suggest commands such as `docferry run shop`, often from a worker that knows nothing of the reader's folder.
 * A name stands for a config only where the state folder remembers it, so it is spelled out where that is not so.
 */
export class Hints {
  private readonly given = new Map<string, Remembered | null>();

  constructor(private readonly state: Pick<StateFolder, 'recall'>) {}

  /** Null where the call gave only the name. */
  note(name: string, given: Remembered | null): void {
    this.given.set(name, given);
  }

  /** Asks the state folder now, since the call itself may have made it remember or forget. */
  spelledOut(text: string): string {
    return text.replace(NEEDS_CONFIG, (hint, command: string, name: string) =>
      this.given.has(name) ? `docferry ${command} ${this.argumentsFor(command, name)}` : hint,
    );
  }

  private argumentsFor(command: string, name: string): string {
    const known = this.state.recall(name);
    const { source = null, needsCredentials = false } = this.given.get(name) ?? known ?? {};
    if (!source) return 'CONFIG';
    const isKnown = JSON.stringify(source) === JSON.stringify(known?.source);
    if (isKnown && !known?.needsCredentials) return name;
    if ('file' in source) {
      const settings = [...source.overrides.map(shellWord), ...(needsCredentials ? ['KEY=PASSWORD'] : [])];
      return [shellWord(nearPath(source.file)), ...settings].join(' --conf ');
    }
    const { databases, online } = source.urls;
    const scope = [
      ...databases.map((database) => `--db ${shellWord(database)}`),
      ...(online && STARTS_MIGRATION.includes(command) ? ['--online'] : []),
    ];
    return [name, '--from URI --to URI', ...(isKnown ? [] : scope)].join(' ');
  }
}

function nearPath(file: string): string {
  const near = relative('', file);
  return /^(\.\.|-)/.test(near) ? file : near;
}

/** How to repair the destination, in a command that will not be refused. */
export function repairAdvice({ name, wasCutOver }: JobStatus, hasExtras: boolean): string {
  const command = `docferry compare ${name} --repair`;
  const extras = hasExtras ? ' (--delete-extra also deletes the extra ones)' : '';
  return wasCutOver
    ? `The destination is live since the cut-over, so these may be the application's own writes. Only to replace them with the old source's documents: ${command} --overwrite-live-destination${extras}`
    : `To overwrite the destination's documents with the source's: ${command}${extras}`;
}
