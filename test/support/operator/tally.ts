/** Named counts, which add up over seeds and over the processes of a soak. */
export class Tally {
  private readonly counts = new Map<string, number>();

  add(name: string, count = 1): void {
    this.counts.set(name, this.of(name) + count);
  }

  of(name: string): number {
    return this.counts.get(name) ?? 0;
  }

  include(other: Tally): void {
    for (const [name, count] of other.counts) this.add(name, count);
  }

  /** One line for each: the count, a tab and the name. */
  toString(): string {
    return [...this.counts.keys()]
      .sort()
      .map((name) => `${this.of(name)}\t${name}`)
      .join('\n');
  }
}
