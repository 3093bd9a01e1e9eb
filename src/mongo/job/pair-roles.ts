/** The parts of a `CollectionPair` that each kind of work may use. */
import type { CollectionPair } from './collection-pair.js';

export type PairSides = Pick<CollectionPair, 'details' | 'source' | 'destination'>;

/** Enough to tell whose a document at the destination is. */
export type OwnershipPair = PairSides &
  Pick<CollectionPair, 'id' | 'job' | 'task' | 'siblings' | 'streamed' | 'claims'>;

/** Enough to read and compare both sides, and not to write. */
export type ComparedPair = OwnershipPair &
  Pick<CollectionPair, 'transform' | 'rewritesKeys' | 'tolerate' | 'size' | 'budget'>;

/** Enough to send writes to the destination, through the gate. */
export type WrittenPair = PairSides &
  Pick<CollectionPair, 'id' | 'names' | 'job' | 'task' | 'dedicated' | 'ordered' | 'meteredSender' | 'undo' | 'claims'>;

/** Enough to bring the destination's options and indexes in line. */
export type SchemaPair = OwnershipPair &
  Pick<
    CollectionPair,
    | 'names'
    | 'schemaTarget'
    | 'provisioner'
    | 'dedicated'
    | 'finishedBefore'
    | 'repairs'
    | 'permit'
    | 'jobStore'
    | 'undo'
  >;

/** Enough to compare documents, write them, and record what became of them. */
export type ReplicatedPair = ComparedPair &
  WrittenPair &
  Pick<CollectionPair, 'permit' | 'finishedBefore' | 'comparedAtCutover' | 'findings' | 'receipts' | 'changeLog'>;
