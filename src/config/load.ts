import { parse as parsePath } from 'node:path';
import { DocferryError } from '../messages/errors.js';
import type { ExistingDocuments } from '../spec/common-spec.js';
import type { LoadedConfig } from '../spec/config.js';
import { cdmConfig } from './cassandra/cdm-config.js';
import { Findings } from './input/findings.js';
import { decodeText, readBytes } from './input/read-text.js';
import { treeOfText, treeOfValue } from './input/tree.js';
import type { Environment } from './input/variables.js';
import { mongoConfig } from './mongo/mongo-config.js';
import type { MigrationConfig } from './mongo/schema.js';

export interface LoadOptions {
  /** Where `${NAME}` is looked up. Default: the process's environment. */
  env?: Environment;
  /** `key=value` texts from `--conf`, for .properties files. */
  overrides?: string[];
}

export interface ParseOptions {
  /** Holds in for the file's stem: it names the migration unless the config has a `name`. */
  name: string;
  env?: Environment;
}

export interface UrlOptions {
  from: string;
  to: string;
  /** None moves the whole server. */
  databases: string[];
  online: boolean;
  existingDocuments?: ExistingDocuments;
  name?: string;
}

interface ConfigFile {
  stem: string;
  bytes: Buffer;
  findings: Findings;
}

type Format = (file: ConfigFile, options: Required<LoadOptions>) => LoadedConfig | Promise<LoadedConfig>;

/** By lower-case file extension. Any other file is JSON. */
const FORMATS = new Map<string, Format>([
  [
    '.properties',
    ({ stem, bytes, findings }, options) =>
      cdmConfig({ stem, text: decodeText(bytes, findings), ...options }, findings),
  ],
]);

export async function loadConfig(
  path: string,
  { env = process.env, overrides = [] }: LoadOptions = {},
): Promise<LoadedConfig> {
  const findings = new Findings(path);
  const { name: stem, ext } = parsePath(path);
  const format = FORMATS.get(ext.toLowerCase()) ?? loadJson;
  return format({ stem, bytes: await readBytes(path, findings), findings }, { env, overrides });
}

function loadJson({ stem, bytes, findings }: ConfigFile, { env, overrides }: Required<LoadOptions>): LoadedConfig {
  if (overrides.length > 0) {
    throw new DocferryError(
      'usage',
      '--conf does not apply to a JSON config.',
      'Edit the file, or write "${NAME}" in it and set that environment variable.',
    );
  }
  return mongoConfig(treeOfText(decodeText(bytes, findings), findings), stem, env, findings);
}

/** Checks a `MigrationConfig`, or any value that should be one. */
export function parseConfig(value: unknown, { name, env = process.env }: ParseOptions): LoadedConfig {
  const findings = new Findings('config');
  const tree = findings.attempt([], () => treeOfValue(value)) ?? treeOfValue(null);
  return mongoConfig(tree, name, env, findings);
}

const FLAG_NAMES = new Map([
  ['name', '--name'],
  ['servers.source.url', '--from'],
  ['servers.destination.url', '--to'],
  ['tasks[0].source.databases', '--db'],
]);

export function configFromUrls({
  from,
  to,
  databases: given,
  online,
  name,
  existingDocuments,
}: UrlOptions): LoadedConfig {
  // Sorted, so that the same flags in another order carry on the same migration.
  const databases = [...new Set(given)].sort();
  const config: MigrationConfig = {
    name,
    mode: online ? 'online' : 'offline',
    servers: { source: { type: 'MONGODB', url: from }, destination: { type: 'MONGODB', url: to } },
    tasks: [
      {
        migrationUnit: databases.length > 0 ? 'DATABASE' : 'SERVER',
        source: { serverName: 'source', databases },
        destination: { serverName: 'destination' },
        existingDocuments,
      },
    ],
  };
  return mongoConfig(treeOfValue(config), databases.join('-') || 'migration', null, new Findings(null, FLAG_NAMES));
}
