export type FaultKind =
  | 'Lost'
  | 'Left over'
  | 'Leaked'
  | 'Spread'
  | 'Destroyed'
  | 'Undo'
  | 'Verdict'
  | 'Balance'
  | 'Refused'
  | 'Config not accepted';

/** A promise that docferry has broken. The soak counts the failed seeds by `kind`. */
export class Fault extends Error {
  constructor(
    readonly kind: FaultKind,
    what: string,
  ) {
    super(`${kind}: ${what}`);
  }
}
