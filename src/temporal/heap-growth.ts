import { setFlagsFromString } from 'node:v8';

/**
 * With much RAM, V8 lets garbage grow to three times the live heap, so a long job would seem to need more memory than a
 * short one. This is for docferry's own processes: the library leaves its host alone.
 */
export function limitHeapGrowth(): void {
  setFlagsFromString('--heap-growing-percent=50');
}
