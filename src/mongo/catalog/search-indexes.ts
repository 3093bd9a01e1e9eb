/** Search and vector indexes. A process beside the server keeps them, so `listIndexes` shows none. */
import { toRaw } from '../../bson/build.js';
import { fieldOf, type RawValue, textAt } from '../../bson/elements.js';
import { allOf } from '../connection/cursor.js';
import { classifyMongoError, Code, codeOf, explained, textOfError } from '../connection/errors.js';
import { type Namespace, STORED_FUNCTIONS } from '../connection/namespace.js';
import { retrying } from '../connection/retry.js';
import type { Server } from '../connection/server.js';
import { type CollectionKind, readInfo } from './collections.js';
import { hostedService } from './deployment.js';
import { isInternal, usersDefinition } from './search-definition.js';
import { isOn } from './settings.js';

/** No such command or stage, or no search process: each release has its own code. */
const NO_SEARCH = [59, 115, 31082, 40324, 6047401];
/** An index stays listed for a while after it has been dropped. */
const GONE = ['DELETING', 'DOES_NOT_EXIST'];
/** The server's own limit. */
const MOST_NESTED_VIEWS = 20;

export interface SearchIndex {
  name: string;
  /** `search` or `vectorSearch`. */
  type: string;
  definition: RawValue;
  /** Such as `PENDING`, `BUILDING`, `READY` or `FAILED`. Empty where the server lists none. */
  status: string;
  /** That of its synonyms, which are built apart. Empty without any. */
  synonymStatus: string;
  /** Null where the server does not say. An index that is being rebuilt answers queries by its old definition. */
  isReady: boolean | null;
  /**
   * A collection and its views may share one listing.
   * - `stated`: the server says that the index is this namespace's.
   * - `unstated`: it does not say.
   * - `shared`: it does not say, and lists it for this view and for the view's collection.
   */
  owner: 'stated' | 'unstated' | 'shared';
}

/** `unknown` completes "…, because". */
export type SearchListing = SearchIndex[] | 'unsupported' | { unknown: string };

/** Asking again would cost a request for each collection. */
const withoutSearch = new WeakSet<Server>();

/** Without those that are known to belong to another view, or to the view's collection. */
export async function listSearchIndexes(
  server: Server,
  namespace: Namespace,
  kind: CollectionKind | null,
): Promise<SearchListing> {
  const listed = await listAll(server, namespace, kind);
  if (!Array.isArray(listed)) return listed;
  const view = kind === 'view' ? namespace.collection : '';
  const indexes = listed
    .filter((entry) => (viewOf(entry) ?? view) === view)
    .map(searchIndexOf)
    .filter(({ status }) => !GONE.includes(status));
  if (kind !== 'view' || indexes.every(({ owner }) => owner === 'stated')) return indexes;
  const ofBase = await listAll(server, await baseOf(server, namespace), 'collection');
  if (!Array.isArray(ofBase)) return ofBase;
  const names = ofBase.map((entry) => textAt(entry, 'name'));
  return indexes.map((it) => (it.owner === 'unstated' && names.includes(it.name) ? { ...it, owner: 'shared' } : it));
}

/** The names that cannot be given to a new index: also those of indexes that are still being dropped. */
export async function takenSearchNames(
  server: Server,
  namespace: Namespace,
  kind: CollectionKind | null,
): Promise<{ name: string; isLeaving: boolean }[]> {
  const listed = await listAll(server, namespace, kind);
  return (Array.isArray(listed) ? listed : [])
    .map(searchIndexOf)
    .filter(({ status }) => status !== 'DOES_NOT_EXIST')
    .map(({ name, status }) => ({ name, isLeaving: GONE.includes(status) }));
}

async function baseOf(server: Server, view: Namespace): Promise<Namespace> {
  let namespace = view;
  for (let depth = 0; depth < MOST_NESTED_VIEWS; depth++) {
    const info = await readInfo(server, namespace);
    if (info?.kind !== 'view') break;
    namespace = { ...view, collection: textAt(info.options, 'viewOn') };
  }
  return namespace;
}

async function listAll(
  server: Server,
  { database, collection }: Namespace,
  kind: CollectionKind | null,
): Promise<Buffer[] | Exclude<SearchListing, SearchIndex[]>> {
  if (kind === 'timeseries' || collection === STORED_FUNCTIONS) return [];
  if (!server.capabilities.searchCommands || withoutSearch.has(server)) {
    return hostedService(server) === 'Atlas'
      ? { unknown: 'this Atlas cluster has no command for them' }
      : 'unsupported';
  }
  try {
    const command = { aggregate: collection, pipeline: [{ $listSearchIndexes: {} }], cursor: {} };
    return await askSearchService(() => allOf(server.cursor(database, () => command)));
  } catch (error) {
    const code = codeOf(error);
    if (code === null || classifyMongoError(error).passing) throw error;
    // Only some releases index views, so a view's refusal says nothing about the server.
    const isAboutViews = kind === 'view' && ![Code.unauthorized, COMMAND_FAILED, ...NO_SEARCH].includes(code);
    if (code === Code.namespaceNotFound || isAboutViews) return [];
    if (code === Code.unauthorized) return { unknown: 'the user lacks the privilege listSearchIndexes' };
    if (!NO_SEARCH.includes(code))
      return { unknown: `the server refuses to list them: ${classifyMongoError(error).message}` };
    if (kind === 'view') return 'unsupported';
    withoutSearch.add(server);
    return listAll(server, { database, collection }, kind);
  }
}

function definitionIn(entry: Buffer): RawValue {
  return fieldOf(entry, 'latestDefinition') ?? toRaw({});
}

/** Empty for an index of the collection itself, and null where the server does not say. */
function viewOf(entry: Buffer): string | null {
  const definition = definitionIn(entry);
  // mongot's own definition always names the view, if there is one.
  return textAt(definition.bytes, 'view', 'name') || (isInternal(definition) ? '' : null);
}

function searchIndexOf(entry: Buffer): SearchIndex {
  const listed = definitionIn(entry);
  // The first releases list no type. Only a vector index has its fields at the top.
  const guessedType = fieldOf(listed.bytes, 'fields') ? 'vectorSearch' : 'search';
  const [status, queryable] = [textAt(entry, 'status'), fieldOf(entry, 'queryable')];
  return {
    name: textAt(entry, 'name'),
    type: textAt(entry, 'type') || textAt(listed.bytes, 'type') || guessedType,
    definition: usersDefinition(listed),
    status,
    synonymStatus: textAt(entry, 'synonymMappingStatus'),
    isReady: status || queryable ? ['READY', ''].includes(status) && (!queryable || isOn(queryable)) : null,
    owner: viewOf(entry) === null ? 'unstated' : 'stated',
  };
}

/** Both an outage of the search process and its refusal of a definition have this code. Only the text differs. */
const COMMAND_FAILED = 125;
const OUTAGE = /Error connecting to Search Index Management service\.|Error processing request\./;

/** Repeats a command for search indexes during an outage. One that lasts is thrown as a transient error. */
export function askSearchService<Reply>(send: () => Promise<Reply>, signal?: AbortSignal): Promise<Reply> {
  return retrying(async () => {
    try {
      return await send();
    } catch (error) {
      if (codeOf(error) !== COMMAND_FAILED || !OUTAGE.test(textOfError(error))) throw error;
      throw explained(error, (_, text) => ({ text: `The search process does not answer: ${text}`, passing: true }));
    }
  }, signal);
}
