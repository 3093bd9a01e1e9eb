/** Whose the documents at the destination are, from who was seen to write them and from what the config declares. */
import type { Snapshot } from './data.js';
import type { Situation } from './situation.js';

type Declared = Situation['existingDocuments'];

class History {
  /** There when a migration began, and not written since. */
  readonly earlier = new Set<number>();
  /** There before docferry wrote or kept any record, under keys that the source did not have. */
  readonly unexplained = new Set<number>();
  readonly others = new Set<number>();
  /** What docferry has written since its records began. */
  readonly copies = new Set<number>();
  wasCopiedInto = false;
  /** Other people had it first, or have kept it while the source had none. */
  isShared = false;
  /** It was there when the migration began, and the source has not had it since. */
  isUnrelated = false;

  forget(key: number): void {
    for (const keys of [this.earlier, this.unexplained, this.others, this.copies]) keys.delete(key);
  }
}

export class Residents {
  private readonly collections = new Map<string, History>();

  /** What a job that begins now finds. With no key in common and no earlier copy on record, it is other people's. */
  survey({ source, destination }: Snapshot, { isFirst }: { isFirst: boolean }): void {
    for (const [name, { documents }] of destination) {
      const history = this.of(name);
      const keys = [...documents.keys()];
      const alone = keys.filter((key) => !source.get(name)?.documents.has(key));
      history.isUnrelated = !source.has(name);
      for (const key of keys) history.earlier.add(key);
      if (history.wasCopiedInto) continue;
      if (isFirst) for (const key of alone) history.unexplained.add(key);
      if (keys.length === 0 || alone.length < keys.length) continue;
      history.isShared = true;
      for (const key of keys) history.others.add(key);
    }
  }

  /** `isFirstThere` if docferry may not have begun with the collection, and will then find it occupied. */
  writtenByOthers(collection: string, key: number, isFirstThere: boolean): void {
    const history = this.of(collection);
    history.forget(key);
    history.others.add(key);
    history.isShared ||= isFirstThere;
  }

  writtenByDocferry(collection: string, key: number): void {
    const history = this.of(collection);
    history.forget(key);
    history.copies.add(key);
    history.wasCopiedInto = true;
  }

  /** Without a key, the collection was dropped. */
  removed(collection: string, key?: number): void {
    if (key === undefined) this.collections.delete(collection);
    else this.of(collection).forget(key);
  }

  /** What other people have written there outlives the source's collection, and is found by its successor. */
  droppedAtSource(collection: string): void {
    const history = this.of(collection);
    history.isShared ||= history.others.size > 0;
  }

  recordsRemoved(): void {
    this.collections.clear();
  }

  /** Whether a verified destination may hold this document although the source does not. */
  mayRemain(collection: string, key: number, declared: Declared): boolean {
    const { earlier, others, isShared } = this.of(collection);
    if (declared) return declared === 'others' && (earlier.has(key) || others.has(key));
    return isShared && others.has(key);
  }

  /** Whether it may be other people's, so that consent to delete extra documents does not cover it. */
  mayBeOthers(collection: string, key: number, declared: Declared): boolean {
    return declared !== 'earlier-copy' && this.of(collection).unexplained.has(key);
  }

  isCopy(collection: string, key: number): boolean {
    return this.of(collection).copies.has(key);
  }

  isUnrelated(collection: string): boolean {
    return this.of(collection).isUnrelated;
  }

  private of(collection: string): History {
    if (!this.collections.has(collection)) this.collections.set(collection, new History());
    return this.collections.get(collection)!;
  }
}
