import type { EncodableFields } from '../bson/build.js';

/** The store's way to one database. It repeats a command after a transient error, and throws any other failure. */
export interface StoreDatabase {
  /** Requests for single records may be joined. Not where a server charges for them, or breaks a batch off. */
  readonly sharesRequests: boolean;
  /** Every document of a cursor command, as BSON. */
  read(command: EncodableFields): Promise<Buffer[]>;
  /**
   * Sends the statements with majority write concern. `duplicates` counts those refused for a duplicate key. With
   * `repeated`, the counts are those of the last try, and an earlier one may have taken effect.
   */
  write: (
    verb: 'insert' | 'update' | 'delete',
    collection: string,
    statements: EncodableFields[],
  ) => Promise<{ matched: number; duplicates: number; repeated?: boolean }>;
  count(collection: string, filter: EncodableFields): Promise<number>;
  dropEmpty(collection: string): Promise<void>;
  /** Adds to a document's field `barrier`, and gives the document as the primary has it; null if there is none. */
  touch: (collection: string, id: string, by: number) => Promise<Buffer | null>;
  /** Hears how long a read had to wait for a replica. */
  noteLag(milliseconds: number): void;
}
