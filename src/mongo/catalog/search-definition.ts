/** The definition of a search index: as a user would write it, and in the one form that is compared. */
import { documentOf, elementBytes, type EncodableFields, rawArray, rawDocument, toRaw } from '../../bson/build.js';
import { BsonType, elementsOf, fieldOf, type RawValue, textAt } from '../../bson/elements.js';
import { identityOf } from '../../bson/keys.js';
import { digestOf } from '../../store/digest.js';

/** What mongot adds for itself, and some releases list. */
const INTERNAL = [
  ...['type', 'indexID', 'name', 'database', 'lastObservedCollectionName', 'collectionUUID', 'indexFeatureVersion'],
  ...['definitionVersion', 'definitionVersionCreatedAt', 'indexIDAtCreationTime', 'autoEmbeddingDefinitionVersion'],
  'materializedViewNameFormatVersion',
];

/** Some servers fill these in, and others list a definition as it was sent. */
const INDEX_DEFAULTS: EncodableFields = { numPartitions: 1, analyzers: [], storedSource: false };
const DOCUMENT_DEFAULTS: EncodableFields = { dynamic: false, fields: {} };
const FIELD_DEFAULTS = new Map<string, EncodableFields>([
  ['string', { indexOptions: 'offsets', store: true, norms: 'include' }],
  ['document', DOCUMENT_DEFAULTS],
  ['embeddedDocuments', DOCUMENT_DEFAULTS],
  ['vector', { quantization: 'none', indexingMethod: 'hnsw' }],
]);

export function isInternal(listed: RawValue): boolean {
  return fieldOf(listed.bytes, 'indexID') !== null;
}

/** A view is never part of it: the server takes that from the command's namespace. */
export function usersDefinition(listed: RawValue): RawValue {
  const foreign = ['view', ...(isInternal(listed) ? INTERNAL : [])];
  const kept = elementsOf(listed.bytes).filter(({ name }) => !foreign.includes(name));
  return rawDocument(documentOf(kept.map(({ bytes }) => bytes)));
}

/** The same whatever the order of fields, the types of numbers, and the known defaults that are spelt out. */
export function definitionDigest({ name, definition }: { name: string; definition: RawValue }): string {
  const canonical = tidied(definition, INDEX_DEFAULTS, (key, value) => {
    if (key === 'mappings') return tidied(value, DOCUMENT_DEFAULTS, fieldSetting);
    return key === 'fields' ? field(value) : sorted(value);
  });
  return digestOf(`${name}\0${identityOf(canonical)}`, 16);
}

export function synonymCollectionsOf(definition: RawValue): string[] {
  const synonyms = fieldOf(definition.bytes, 'synonyms');
  const mappings = synonyms?.type === BsonType.array ? elementsOf(synonyms.bytes) : [];
  const documents = mappings.filter(({ value }) => value.type === BsonType.document);
  return [...new Set(documents.map(({ value }) => textAt(value.bytes, 'source', 'collection')))].filter(Boolean);
}

/** One field's definition, or a list of them. */
function field(value: RawValue): RawValue {
  if (value.type === BsonType.array) return rawArray(elementsOf(value.bytes).map((it) => field(it.value)));
  if (value.type !== BsonType.document) return value;
  return tidied(value, FIELD_DEFAULTS.get(textAt(value.bytes, 'type')) ?? {}, fieldSetting);
}

/** The keys within `fields` and `multi` are the user's names, so none of them is a default. */
function fieldSetting(key: string, value: RawValue): RawValue {
  return key === 'fields' || key === 'multi' ? tidied(value, {}, (_, it) => field(it)) : sorted(value);
}

function sorted(value: RawValue): RawValue {
  if (value.type === BsonType.array) return rawArray(elementsOf(value.bytes).map((it) => sorted(it.value)));
  return tidied(value, {}, (_, it) => sorted(it));
}

function tidied(
  value: RawValue,
  defaults: EncodableFields,
  tidy: (key: string, value: RawValue) => RawValue,
): RawValue {
  if (value.type !== BsonType.document) return value;
  const usual = toRaw(defaults).bytes;
  const kept = elementsOf(value.bytes).filter((it) => {
    const fallback = fieldOf(usual, it.name);
    return !fallback || identityOf(fallback) !== identityOf(it.value);
  });
  kept.sort((a, b) => (a.name < b.name ? -1 : 1));
  return rawDocument(documentOf(kept.map((it) => elementBytes(it.name, tidy(it.name, it.value)))));
}
