/**
 * A listed collation names the version of the server's ICU library. MongoDB's own builds all carry one, but a
 * distribution's build has its system's, and a server refuses every version but its own.
 */
import { BsonType, fieldOf, RawValue, textOf } from '../../bson/elements.js';
import { documentOfSettings, type Settings, settingsOf } from './settings.js';

/** Of a collection's options or of an index. The server that is given them fills in its own version. */
export function withoutCollatorVersion(settings: Settings): Settings {
  const collation = settings.get('collation');
  if (collation?.type !== BsonType.document) return settings;
  const rules = documentOfSettings(settingsOf(collation.bytes, ['version']));
  return new Map(settings).set('collation', new RawValue(BsonType.document, rules));
}

/** Null where none of these options or indexes has a collation. */
export function collatorVersionIn(definitions: Buffer[]): string | null {
  for (const definition of definitions) {
    const collation = fieldOf(definition, 'collation');
    const version = collation?.type === BsonType.document ? fieldOf(collation.bytes, 'version') : null;
    if (version?.type === BsonType.string) return textOf(version);
  }
  return null;
}
