import { documentOf, elementBytes } from '../../bson/build.js';
import { valueDifference } from '../../bson/difference.js';
import { BsonType, elementsOf, type RawValue } from '../../bson/elements.js';
import { exactNumber } from '../../bson/numbers.js';

export const EXPIRY = 'expireAfterSeconds';

/** The top-level fields of a collection's options or of an index, in order. */
export type Settings = Map<string, RawValue>;

export function settingsOf(document: Buffer, without: readonly string[] = []): Settings {
  const fields = elementsOf(document).filter(({ name }) => !without.includes(name));
  return new Map(fields.map(({ name, value }) => [name, value]));
}

export function documentOfSettings(settings: Settings): Buffer {
  return documentOf([...settings].map(([name, value]) => elementBytes(name, value)));
}

/** Old servers keep a flag as it was typed. Only `false`, 0 and null are off: even the text "false" is on. */
export function isOn(flag: RawValue | null | undefined): boolean {
  if (!flag || flag.type === BsonType.null || flag.type === BsonType.undefined) return false;
  return flag.type === BsonType.boolean ? flag.bytes[0] !== 0 : exactNumber(flag) !== '0';
}

/** Number types never matter in a schema. Field order matters only where `ordered` says so. */
export function differingSettings(a: Settings, b: Settings, ordered: readonly string[]): string[] {
  return [...new Set([...a.keys(), ...b.keys()])].filter((name) => {
    const [ours, theirs] = [a.get(name), b.get(name)];
    if (!ours || !theirs) return true;
    return (
      valueDifference(ours, theirs, ordered.includes(name) ? ['number-type'] : ['number-type', 'field-order']) !== null
    );
  });
}
