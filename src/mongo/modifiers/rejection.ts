import { BsonType } from '../../bson/elements.js';

/** One document that the modifiers cannot handle. The message names a field and a type, never a value. */
export class ModifierRejection extends Error {
  override readonly name = 'ModifierRejection';
}

export function wrongType(field: string, type: number, reason: string): ModifierRejection {
  const name = Object.entries(BsonType).find(([, code]) => code === type)?.[0] ?? String(type);
  return new ModifierRejection(`Field "${field}" has type ${name}, ${reason}`);
}
