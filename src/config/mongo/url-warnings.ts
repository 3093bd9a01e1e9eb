/** A connection string from an application says things that docferry decides otherwise. None may pass in silence. */
import { ConnectionString } from 'mongodb-connection-string-url';
import type { Endpoint, MongoSpec } from '../../spec/mongo-spec.js';
import { type Findings, quoted } from '../input/findings.js';
import { RESERVED_DATABASES } from './endpoints.js';

/** Where users log in, and never where their data is. */
const LOGIN_DATABASES = [...RESERVED_DATABASES, '$external'];
const NAMES_SHOWN = 3;

/** What the tasks do on one server. An empty list of databases stands for all. */
interface Use {
  reads: string[][];
  writes: string[][];
}

export function warnAboutUrl(spec: MongoSpec, label: string, url: string, findings: Findings): void {
  const parsed = new ConnectionString(url);
  const options = new Map([...parsed.searchParams].map(([name, value]) => [name.toLowerCase(), value]));
  const use = useOf(spec, label);
  // Flags have no keys to set, so their remedies differ.
  const inFile = findings.isFromFile;
  const warnings = [
    databaseWarning(databaseOf(parsed), options.get('authsource'), use, inFile),
    readPreferenceWarning(options, spec, use, inFile),
    concernWarning(options),
  ];
  for (const text of warnings) if (text) findings.warn(['servers', label, 'url'], text);
}

function useOf({ tasks }: MongoSpec, label: string): Use {
  const written = (endpoint: Endpoint | null, source: Endpoint): string[][] => {
    if (endpoint?.server !== label) return [];
    return [endpoint.databases.length > 0 ? endpoint.databases : source.databases];
  };
  return {
    reads: tasks.filter(({ source }) => source.server === label).map(({ source }) => source.databases),
    writes: tasks.flatMap(({ source, destination, rollback }) =>
      [destination, rollback].flatMap((endpoint) => written(endpoint, source)),
    ),
  };
}

function databaseOf({ pathname }: ConnectionString): string {
  try {
    return decodeURIComponent(pathname.slice(1));
  } catch {
    return pathname.slice(1);
  }
}

function databaseWarning(name: string, authSource: string | undefined, use: Use, inFile: boolean): string | null {
  const lists = [...use.reads, ...use.writes];
  if (name === '' || LOGIN_DATABASES.includes(name) || lists.length === 0 || lists.flat().includes(name)) return null;
  const isSource = use.reads.length > 0;
  const own = isSource ? use.reads : use.writes;
  const isAll = own.some((list) => list.length === 0);
  // Beside a list of what moves, this one is plainly there for the login.
  if (authSource === name && !isAll) return null;
  const shown = quoted(name);
  const login = `If it is only where the user logs in, write it as authSource.`;
  if (isSource) {
    const moves = isAll ? 'the whole server moves' : `docferry moves ${listed(own.flat())}`;
    const remedy = inFile ? 'list it in the source\'s "databases" of a DATABASE task' : 'name it with --db';
    return `names the database ${shown}, which does not choose what moves: ${moves}. To move ${isAll ? 'only ' : ''}that one, ${remedy}. ${login}`;
  }
  const goes = isAll ? 'each database keeps its name' : `docferry writes to ${listed(own.flat())}`;
  const remedy = `list it in the destination's "databases" of a DATABASE task${inFile ? '' : ' in a config file (docferry init)'}`;
  return `names the database ${shown}, which does not choose where the data goes: ${goes}. To write to that one, ${remedy}. ${login}`;
}

function listed(names: string[]): string {
  const distinct = [...new Set(names)];
  const more = distinct.length - NAMES_SHOWN;
  return distinct.slice(0, NAMES_SHOWN).map(quoted).join(', ') + (more > 0 ? ` and ${more} more` : '');
}

function readPreferenceWarning(
  options: Map<string, string>,
  { readPreference }: MongoSpec,
  use: Use,
  inFile: boolean,
): string | null {
  const actual = use.reads.length > 0 ? readPreference : 'primary';
  const mode = options.get('readpreference') ?? actual;
  const unheeded = [
    ...(mode.toLowerCase() === actual.toLowerCase() ? [] : ['readPreference']),
    ...['readPreferenceTags', 'maxStalenessSeconds'].filter((name) => options.has(name.toLowerCase())),
  ];
  if (unheeded.length === 0) return null;
  const lead = notHeeded(unheeded);
  if (use.reads.length === 0)
    return `${lead}: docferry reads this server's primary, to see its own writes. No setting changes that.`;
  if (actual === 'secondaryPreferred') {
    return `${lead}: the config's "readPreference" decides, so the copy reads any secondary, or else the primary.`;
  }
  const place = inFile ? 'at the top of the config' : 'in a config file (docferry init)';
  return `${lead}: docferry reads the primary. To copy from any secondary, set "readPreference": "secondaryPreferred" ${place}.`;
}

/** Options that ask for what docferry does anyway, as Atlas's `w=majority` does, need no word. */
function concernWarning(options: Map<string, string>): string | null {
  const usual = {
    w: 'majority',
    journal: 'true',
    j: 'true',
    wtimeoutMS: '0',
    wtimeout: '0',
    readConcernLevel: 'majority',
  };
  const unheeded = Object.entries(usual)
    .filter(([name, value]) => (options.get(name.toLowerCase()) ?? value).toLowerCase() !== value)
    .map(([name]) => name);
  if (unheeded.length === 0) return null;
  return `${notHeeded(unheeded)}: docferry writes with w=majority and sets its own read concern and time limits, since its checkpoints rest on them. No setting changes that.`;
}

function notHeeded(names: string[]): string {
  return `has ${names.join(', ')}, which ${names.length > 1 ? 'are' : 'is'} not heeded`;
}
