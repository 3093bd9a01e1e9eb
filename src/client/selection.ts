import { existsSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { DocferryError } from '../messages/errors.js';
import type { ExistingDocuments } from '../spec/common-spec.js';
import type { Fingerprint, LoadedConfig } from '../spec/config.js';
import { hideSecrets, redact } from '../temporal/log.js';
import { withOriginalAddresses } from './edited-seeds.js';
import type { Operation } from './operation.js';
import type { Remembered, UrlSource } from './state-folder.js';

const LOOKS_LIKE_FILE = /[\\/]|\.(jsonc?|properties|conf)$/i;
const SECRET_SETTING = /^[^=]*(password|secret)/i;
const SECRET_URL_OPTION = /password|authMechanismProperties/i;

export interface Selector {
  /** A config file or a migration's name. It may be left out when the state folder knows only one. */
  migration?: string;
  /** `key=value` texts that replace settings of a .properties file. */
  overrides?: string[];
  /** Connection strings, in place of a file. */
  from?: string;
  to?: string;
  databases?: string[];
  online?: boolean;
  existingDocuments?: ExistingDocuments;
  name?: string;
}

/** Which migration a call is about: a config file, a name, a `Selector`, or a config that is loaded already. */
export type Target = string | Selector | LoadedConfig;

export interface Configured {
  config: LoadedConfig;
  remembered: Remembered;
}

/** A migration whose config may be out of reach, as it is for a name on another machine. */
export interface Selected {
  name: string;
  /** The config, where the call gave one and not only a name. */
  given?: Configured;
  /** The fingerprint of its running workflow, once one has been found. It spares `load` a look at the store. */
  runsWith?: Fingerprint;
  load(): Promise<Configured>;
}

export async function selectConfigured(operation: Operation, target: Target): Promise<Configured> {
  const configured = await (await select(operation, target)).load();
  for (const warning of configured.config.warnings) operation.warn(warning);
  return configured;
}

/** For calls about a migration that exists. Its config loads with the fingerprint that it began with, if it may. */
export async function selectStarted(operation: Operation, target: Target): Promise<Selected> {
  const found = await findStarted(operation, target);
  const load = async (): Promise<Configured> => {
    const { config, remembered } = await found.load();
    return { config: await withOriginalAddresses(operation, config, started.runsWith ?? null), remembered };
  };
  let loading: Promise<Configured> | undefined;
  const started: Selected = { ...found, load: () => (loading ??= load()) };
  return started;
}

/** Connection strings alone also find the migration that was started from them. */
function findStarted(operation: Operation, target: Target): Promise<Selected> {
  if (typeof target === 'string' || 'spec' in target) return select(operation, target);
  const { from, to, migration = target.name ?? target.databases?.[0] } = target;
  if (migration !== undefined || from === undefined || to === undefined) return select(operation, target);
  const matches = operation.state.migrations().filter(({ source }) => {
    const urls = source && 'urls' in source ? source.urls : null;
    return urls?.from === withoutCredentials(from) && urls.to === withoutCredentials(to);
  });
  return select(operation, matches.length === 1 ? { ...target, migration: matches[0]?.name } : target);
}

async function select(operation: Operation, target: Target): Promise<Selected> {
  const found = await find(operation, target);
  operation.hints.note(found.name, found.given?.remembered ?? null);
  return found;
}

async function find(operation: Operation, target: Target): Promise<Selected> {
  if (typeof target === 'object' && 'spec' in target) {
    return selected(configured(target, () => ({ source: null, needsCredentials: true })));
  }
  const selector = typeof target === 'string' ? { migration: target } : target;
  if (selector.from !== undefined || selector.to !== undefined)
    return selected(await fromSelectorUrls(operation, selector));
  if (selector.databases?.length || selector.online || selector.existingDocuments || selector.name !== undefined) {
    throw new DocferryError(
      'usage',
      '--db, --online, --name and --existing-documents go with --from and --to.',
      'With a config file, set them in the file.',
    );
  }
  const { migration, overrides = [] } = selector;
  if (migration === undefined) return recalled(operation, onlyMigration(operation), overrides);
  if (migration.includes('://')) {
    throw new DocferryError(
      'usage',
      'A connection string is neither a config file nor a name.',
      'Give it as --from or --to.',
    );
  }
  const isFile = existsSync(migration) && !statSync(migration).isDirectory();
  const known = isFile ? null : operation.state.recall(migration);
  if (known) return recalled(operation, known, overrides);
  if (isFile || LOOKS_LIKE_FILE.test(migration)) return byFile(operation, migration, overrides);
  const unknown = new DocferryError(
    'usage',
    `${migration} is neither a config file nor a migration that ${operation.state.path} knows.`,
    knownNames(operation) ?? 'Give its config file, or --from and --to.',
  );
  return { name: migration, load: () => Promise.reject(unknown) };
}

function selected(loaded: Configured): Selected {
  return { name: loaded.config.spec.name, given: loaded, load: () => Promise.resolve(loaded) };
}

/** `describe` runs once the config's secrets are known to `redact`. */
function configured(config: LoadedConfig, describe: () => Omit<Remembered, 'name'>): Configured {
  hideSecrets(config.secrets.sensitive);
  return { config, remembered: { name: config.spec.name, ...describe() } };
}

/** A file that no longer loads, say for an unset variable, still names the migration that was started from it. */
async function byFile(operation: Operation, file: string, overrides: string[]): Promise<Selected> {
  try {
    return selected(await fromFile(operation, file, overrides));
  } catch (error) {
    const started = operation.state
      .migrations()
      .filter(({ source }) => source && 'file' in source && source.file === resolve(file));
    if (!(error instanceof DocferryError) || !started[0] || started.length > 1) throw error;
    return { name: started[0].name, load: () => Promise.reject(error) };
  }
}

async function fromFile(operation: Operation, file: string, overrides: string[]): Promise<Configured> {
  return configured(await loadUnderItsName(operation, file, overrides), () => {
    const harmless = overrides.filter((setting) => !SECRET_SETTING.test(setting) && redact(setting) === setting);
    return {
      source: { file: resolve(file), overrides: harmless },
      needsCredentials: harmless.length < overrides.length,
    };
  });
}

async function fromSelectorUrls(operation: Operation, selector: Selector): Promise<Configured> {
  const { migration, from, to, databases = [], online = false, name = migration } = selector;
  if (from === undefined || to === undefined) {
    throw new DocferryError(
      'usage',
      '--from and --to go together.',
      `Add ${from === undefined ? '--from' : '--to'} URI.`,
    );
  }
  if (selector.overrides?.length || (migration !== undefined && LOOKS_LIKE_FILE.test(migration))) {
    throw new DocferryError('usage', '--from and --to replace a config file.', 'Give one or the other.');
  }
  // A migration's name with its connection strings only adds the credentials that the state folder left out.
  const source = migration === undefined ? null : operation.state.recall(migration)?.source;
  const earlier = source && 'urls' in source ? source.urls : null;
  const scope = {
    databases: databases.length > 0 ? databases : (earlier?.databases ?? []),
    online: online || earlier?.online === true,
    existingDocuments: selector.existingDocuments ?? earlier?.existingDocuments,
  };
  return fromUrls({ from, to, ...scope }, name);
}

async function fromUrls(urls: UrlSource, name: string | undefined): Promise<Configured> {
  const { configFromUrls } = await import('../config/index.js');
  return configured(configFromUrls({ ...urls, name }), () => {
    const [from, to] = [withoutCredentials(urls.from), withoutCredentials(urls.to)];
    return { source: { urls: { ...urls, from, to } }, needsCredentials: from !== urls.from || to !== urls.to };
  });
}

export function withoutCredentials(url: string): string {
  const [base = '', query] = url.replace(/:\/\/[^/?]*@/, '://').split(/\?(.*)/s);
  const options = query?.split('&').filter((option) => !SECRET_URL_OPTION.test(option.split('=')[0] ?? '')) ?? [];
  return options.length > 0 ? `${base}?${options.join('&')}` : base;
}

function recalled(operation: Operation, known: Remembered, overrides: string[]): Selected {
  const { name, source, needsCredentials } = known;
  const load = async (): Promise<Configured> => {
    if (!source) throw new DocferryError('usage', `${name} was started without a config file.`, 'Give its config.');
    if (needsCredentials && ('urls' in source || overrides.length === 0)) {
      const flags = 'urls' in source ? '--from and --to' : 'the --conf options that hold them';
      throw new DocferryError('usage', `The credentials of ${name} are not kept.`, `Give its name with ${flags}.`);
    }
    if ('urls' in source) return fromUrls(source.urls, name);
    const loaded = await fromFile(operation, source.file, [...new Set([...source.overrides, ...overrides])]);
    if (loaded.config.spec.name === name) return loaded;
    throw new DocferryError(
      'usage',
      `${source.file} now describes ${loaded.config.spec.name}, not ${name}.`,
      `Give a config whose name is ${name}.`,
    );
  };
  let loading: Promise<Configured> | undefined;
  return { name, load: () => (loading ??= load()) };
}

function onlyMigration(operation: Operation): Remembered {
  const [only, ...others] = operation.state.migrations();
  if (only && others.length === 0) return only;
  throw new DocferryError(
    'usage',
    `${operation.state.path} knows ${only ? 'several migrations' : 'no migration'}.`,
    knownNames(operation) ?? 'Give a config file or a name, or start one with docferry run.',
  );
}

function knownNames({ state }: Operation): string | null {
  const names = state.migrations().map(({ name }) => name);
  return names.length > 0 ? `Give a config file, or one of these names: ${names.join(', ')}.` : null;
}

/** A table that `--conf` gives is part of a migration's name. One that began under the file's name alone keeps that. */
export async function loadUnderItsName(
  { env, state }: Pick<Operation, 'env' | 'state'>,
  file: string,
  overrides: string[],
): Promise<LoadedConfig> {
  const { loadConfig } = await import('../config/index.js');
  const config = await loadConfig(file, { env, overrides });
  const { spec, formerName: name } = config;
  const source = name && !state.recall(spec.name) ? state.recall(name)?.source : null;
  if (!name || !source || !('file' in source) || source.file !== resolve(file)) return config;
  const former = await loadConfig(file, { env, overrides: source.overrides }).catch(() => null);
  const tablesOf = (loaded: LoadedConfig | null): unknown => loaded?.spec.engine === 'cassandra' && loaded.spec.tables;
  return isDeepStrictEqual(tablesOf(former), tablesOf(config)) ? { ...config, spec: { ...spec, name } } : config;
}
