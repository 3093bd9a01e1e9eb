/** Refusing everything would keep every promise. So while nothing has gone wrong, docferry must succeed. */
import { Fault } from './fault.js';
import type { Job } from './jobs.js';
import { isUnsafe, type Situation } from './situation.js';
import type { Act, Answer, Command } from './steps.js';

const HARMLESS = ['run', 'cutover', 'status', 'compare', 'undo'];

export class CleanRun {
  private isUndisturbed = true;

  disturb(): void {
    this.isUndisturbed = false;
  }

  isClean(situation: Situation): boolean {
    const { holds, neighbours, existingDocuments } = situation;
    const callsOthersACopy = (holds || neighbours) && existingDocuments === 'earlier-copy';
    return this.isUndisturbed && !isUnsafe(situation) && holds !== 'an earlier copy' && !callsOthersACopy;
  }

  /** The application may write to the source before a migration, and while its changes are captured. */
  acted({ side, action }: Act, migration: Job): void {
    const isExpected = migration.state === 'none' || migration.captures;
    if (side === 'destination' || action === 'drop' || action === 'recreate' || !isExpected) this.disturb();
  }

  /** Whether the command had to exit 0. `migration` is as it was before. */
  judge(command: Command, { code }: Answer, situation: Situation, migration: Job): boolean {
    const { name, flags } = command;
    if (!HARMLESS.includes(name) || (name !== 'cutover' && flags.length > 0)) this.disturb();
    const mustSucceed = name === 'run' || (name === 'cutover' && migration.captures && command.isBesideWorker);
    if (!this.isClean(situation) || !mustSucceed || code === null) return false;
    if (code === 0) return true;
    throw new Fault(
      code === 2 ? 'Config not accepted' : 'Refused',
      `nothing has gone wrong, but ${name} exits ${code}.`,
    );
  }
}
