/** Where each document or row of the source has gone. All other figures add up to `held`. */
export interface SourceBalance {
  held: number;
  /** By a filter of the config. */
  leftOut: number;
  /** Past their lifetime, so that either side may have removed them already. */
  expired: number;
  arrived: number;
  /** Outside a sample, or outside the ranges of a tracked rerun. */
  notCompared: number;
  /** Rejected, missing or different. */
  findings: number;
}

/** Whose each document or row of the destination is. All other figures add up to `held`. */
export interface DestinationBalance {
  held: number;
  /** Not the source's `arrived` where the config makes several rows of one, or one of several. */
  arrived: number;
  /** Their originals are at the source, and a filter of the config leaves those out. */
  leftOut: number;
  expired: number;
  /** From the job's other sources of this destination. */
  otherSources: number;
  /** Other people's. */
  others: number;
  notCompared: number;
  /** Different or extra. */
  findings: number;
}

/** The figures behind one collection's verdict. Each `held` is the server's own count, and never a sum of the rest. */
export interface Balance {
  source: SourceBalance;
  destination: DestinationBalance;
  /** False if a `held` is the server's estimate. */
  exact: boolean;
}

type Figures<Side> = Partial<Side> & { held: number };

/** Figures that are not given are zero. */
export function balanceOf(
  source: Figures<SourceBalance>,
  destination: Figures<DestinationBalance>,
  { exact = true } = {},
): Balance {
  const none = { leftOut: 0, expired: 0, arrived: 0, notCompared: 0, findings: 0 };
  return {
    source: { ...none, ...source },
    destination: { ...none, otherSources: 0, others: 0, ...destination },
    exact,
  };
}

/** Negative if the figures name more than the side holds. */
export function unaccountedFor({ held, ...parts }: SourceBalance | DestinationBalance): number {
  return Object.values(parts).reduce((rest, part) => rest - part, held);
}

/** The problem of a balance that does not add up; empty for one that does. */
export function imbalanceOf(balance: Balance): string[] {
  const { source, destination } = balance;
  const expected = (['source', 'destination'] as const).flatMap((side) => {
    const { held, ...parts } = balance[side];
    const rest = unaccountedFor(balance[side]);
    return rest === 0 && Object.values(parts).every((part) => part >= 0) ? [] : [`${held - rest} at the ${side}`];
  });
  if (expected.length === 0) return [];
  return [
    `The source has ${source.held} documents and the destination ${destination.held}. The counts do not add up: docferry expected ${expected.join(' and ')}.`,
  ];
}

export function addsUp(balance: Balance): boolean {
  return imbalanceOf(balance).length === 0;
}

/** Both sides hold the same documents, and no others. */
export function isWholeCopy({ source, destination }: Balance): boolean {
  return (
    source.arrived + source.expired === source.held && destination.arrived + destination.expired === destination.held
  );
}
