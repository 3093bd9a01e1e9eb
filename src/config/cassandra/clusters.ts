import { isIPv6 } from 'node:net';
import { resolve } from 'node:path';
import { spellingsOf } from '../../messages/redaction.js';
import { type ClusterSpec, type Credential, credentialLabel, type Side } from '../../spec/cassandra-spec.js';
import type { Secrets } from '../../spec/config.js';
import { Invalid } from '../input/findings.js';
import { type Environment, expandVariables } from '../input/variables.js';
import type { Settings } from './settings.js';

const DEFAULT_LOGIN = 'cassandra';
const DEFAULT_PORT = 9042;
const GET_A_BUNDLE = 'Download the secure connect bundle, and name it in the scb property.';

/** Reads one side's `connect.*` properties, and adds its credentials to `secrets`. */
export function readCluster(settings: Settings, side: Side, environment: Environment, secrets: Secrets): ClusterSpec {
  const key = (name: string): string => `connect.${side}.${name}`;
  const expanded = <Value>(name: string, parse: (text: string) => Value): Value | undefined =>
    settings.read(key(name), (text) => parse(expandVariables(text, environment)));
  const path = (name: string): string | null =>
    expanded(name, (text) => resolve(text.replace(/^file:(\/\/)?/, ''))) ?? null;
  const keep = (credential: Credential, fallback?: string): void => {
    const value = expanded(credential, String) ?? fallback;
    if (value === undefined) return;
    secrets.servers[credentialLabel(side, credential)] = { url: '', key: value };
    // Masking the well-known default would only garble messages.
    if (credential !== 'username' && value !== DEFAULT_LOGIN) secrets.sensitive.push(...spellingsOf(value));
  };
  keep('username', DEFAULT_LOGIN);
  keep('password', DEFAULT_LOGIN);
  keep('tls.trustStore.password');
  keep('tls.keyStore.password');

  const port = settings.integer(key('port'), 1, 65_535) ?? DEFAULT_PORT;
  const hosts = expanded('host', (text) => text.split(',').map((host) => contactPoint(host.trim(), port)));
  const bundle = path('scb');
  for (const name of ['type', 'region', 'custom.domain']) settings.text(key(`astra.scb.${name}`));
  if (settings.text(key('astra.database.id')) && !bundle) {
    settings.problem(key('astra.database.id'), 'is not supported: docferry does not call Astra’s API.', GET_A_BUNDLE);
  }
  if (settings.flag(key('tls.isAstra'))) settings.problem(key('tls.isAstra'), 'is not supported.', GET_A_BUNDLE);

  // A store's format is told by its content.
  settings.choice(key('tls.trustStore.type'), ['JKS', 'PKCS12', 'PEM']);
  const tls = {
    trustStore: path('tls.trustStore.path'),
    keyStore: path('tls.keyStore.path'),
    ciphers: settings.list(key('tls.enabledAlgorithms')),
  };
  const enabled = settings.choice(key('tls.enabled'), ['true', 'false']);
  const usesTls = enabled === 'true';
  if (!usesTls && !bundle && (tls.trustStore ?? tls.keyStore)) {
    const unused = 'so the stores are unused and the connection is not encrypted.';
    if (enabled) settings.warn(key('tls.enabled'), `is false, ${unused}`);
    else settings.problem(key('tls.enabled'), `is not set, ${unused}`, 'Set it to true, or to false if that is meant.');
  }
  return { contactPoints: hosts ?? [`localhost:${port}`], bundle, tls: usesTls ? tls : null };
}

function contactPoint(text: string, fallbackPort: number): string {
  if (isIPv6(text)) return `[${text}]:${fallbackPort}`;
  const [, host, port = fallbackPort] = /^([\w.-]+|\[[\da-f:.]+\])(?::(\d{1,5}))?$/i.exec(text) ?? [];
  if (host === undefined || Number(port) < 1 || Number(port) > 65_535) {
    throw new Invalid('is not a list of hosts.', 'Write host or host:port, with commas between several.');
  }
  return `${host}:${port}`;
}
