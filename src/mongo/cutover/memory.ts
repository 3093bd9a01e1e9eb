import { firstTimes, type PatienceTimes } from '../../pipeline/patience.js';
import type { Burst } from '../../store/write-times.js';
import type { Position } from '../connection/position.js';
import type { WriteCounts } from './counted-writes.js';

/** What each step of a cut-over hands to the next, through Temporal. The steps change it in place. */
export type CutoverMemory = {
  times: PatienceTimes;
  /** The application's writes that the cut-over has met itself, and the last counts of write commands. */
  writes: Burst[];
  writeCounts: WriteCounts | null;
  /** Whether a write has spoilt the checks of an earlier pass. */
  wasDisturbed: boolean;
  /** When the sources were blocked, and from which position on by label. */
  block: { at: number; positions: Record<string, Position> } | null;
  /** The blocks that docferry has set itself, so that they can be lifted without the store. */
  ownBlocks: Record<string, Position | null>;
  /** Ids of the collections that were compared whole, because their destination has no history to read. */
  compared: string[];
  /** By collection id: the count of a source whose streams may leave deletes out, from before it was compared. */
  sourceCounts: Record<string, number>;
  /** Labels of the sources whose oplog cannot be read. */
  withoutOplog: string[];
};

export function firstMemory(): CutoverMemory {
  return {
    times: firstTimes(),
    writes: [],
    writeCounts: null,
    wasDisturbed: false,
    block: null,
    ownBlocks: {},
    compared: [],
    sourceCounts: {},
    withoutOplog: [],
  };
}
