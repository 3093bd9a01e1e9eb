/** Holds the figures of a verdict against the test's own counts. */
import type { Snapshot } from './data.js';
import { Fault } from './fault.js';
import type { Situation } from './situation.js';
import { opposite, type Side } from './steps.js';
import { accountOf } from './verdicts.js';

/** `reported` is one of a status's `collections`, for data that went to `to`. */
export function judgeBalance(reported: any, snapshot: Snapshot, situation: Situation, to: Side): void {
  const name = reported.source.split('.')[1];
  const { arrived, leftOut, missing, different, surplus } = accountOf(snapshot, situation, to, name);
  const held = (side: Side) => snapshot[side].get(name)?.keys.length ?? 0;
  const { source, destination, exact } = reported.balance;
  const isVerified = reported.verdict === 'verified';
  const filtered = (side: Side) => (side === 'source' ? leftOut.length : 0);
  const sum = ({ held: _, ...parts }: Record<string, number>) => Object.values(parts).reduce((a, b) => a + b);

  const figures: [string, unknown, unknown][] = [
    ['exact', exact, true],
    ['source.held', source.held, held(opposite(to))],
    ['source.leftOut', source.leftOut, filtered(opposite(to))],
    ['destination.held', destination.held, held(to)],
  ];
  // Figures that do not add up are allowed only beside a problem, which says so.
  if (isVerified || reported.problems.length === 0)
    figures.push(
      ['source.arrived', source.arrived, arrived.length],
      ['source.findings', source.findings, missing.length + different.length],
      ['destination.arrived', destination.arrived, arrived.length],
      ["the sum of the source's figures", sum(source), source.held],
      ["the sum of the destination's figures", sum(destination), destination.held],
    );
  if (isVerified)
    figures.push(
      ['destination.leftOut', destination.leftOut, filtered(to)],
      ['destination.others', destination.others, surplus.length],
    );
  const wrong = figures.filter(([, said, counted]) => said !== counted);
  if (wrong.length === 0) return;
  const texts = wrong.map(([figure, said, counted]) => `${figure} is ${said}, and should be ${counted}`);
  throw new Fault('Balance', `for ${reported.source}, ${texts.join('; ')}: ${JSON.stringify(reported.balance)}`);
}
