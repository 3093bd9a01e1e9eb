/** What every engine's spec has. A spec is fully defaulted and holds no credentials. */
export interface CommonSpec {
  name: string;
  /** Ranges of one collection that run at once; null lets docferry choose. */
  parallelRanges: number | null;
  /** Large collections that run at once; null lets docferry choose. */
  parallelCollections: number | null;
  /** The starting rate limit for the whole migration; `throttle` replaces it. */
  docsPerSecond: number | null;
}

/** Which parts of a migration a task takes: the three `start*` flags. Offline is `copy` alone. */
export interface Flow {
  copy: boolean;
  capture: boolean;
  apply: boolean;
}

export const DEFAULT_PARALLEL_COLLECTIONS = 2;

export const EXISTING_DOCUMENTS = ['earlier-copy', 'others'] as const;

/** What the documents or rows are that a destination holds before the job. */
export type ExistingDocuments = (typeof EXISTING_DOCUMENTS)[number];
