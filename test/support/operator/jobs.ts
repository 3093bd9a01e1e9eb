/** What an operator knows of a config's jobs from the answers of commands. docferry's store is never read. */

/** The keys that were changed, and the collections that were dropped, on one side. */
export class Changes {
  private readonly keys = new Map<string, Set<number>>();
  private readonly dropped = new Set<string>();

  /** Without a key, the collection was dropped. */
  add(collection: string, key?: number): void {
    if (key === undefined) this.dropped.add(collection);
    else this.keys.set(collection, (this.keys.get(collection) ?? new Set<number>()).add(key));
  }

  /** Without a key, whether anything in the collection was changed. */
  cover(collection: string, key?: number): boolean {
    const keys = this.keys.get(collection);
    return this.dropped.has(collection) || (keys !== undefined && (key === undefined || keys.has(key)));
  }
}

export interface Cutover {
  /** What the application has written since, on the side that it has moved to. A drop is not among them. */
  writes: Changes;
  dropped: Set<string>;
  /** The documents that docferry had replaced there by then, each as its place and its bytes. */
  superseded: Set<string>;
  /** Whether the side that the application has left has changed since. */
  isOutrun: boolean;
}

export class Job {
  state: 'none' | 'open' | 'completed' | 'aborted' = 'none';
  online = false;
  verdict: string | null = null;
  /** Its command failed without a status, or was killed offline: another command's worker may complete it unseen. */
  inDoubt = false;
  /** On the side that it reads: since it began, or for a rollback since the migration completed. */
  changes = new Changes();
  cutover: Cutover | null = null;
  /** The last command was an `undo` that changed the side which this job wrote. */
  wasUndone = false;

  get captures(): boolean {
    return this.state === 'open' && this.online;
  }
}
