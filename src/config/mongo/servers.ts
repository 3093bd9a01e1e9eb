import { ConnectionString } from 'mongodb-connection-string-url';
import { spellingsOf } from '../../messages/redaction.js';
import type { ServerSecret } from '../../spec/config.js';
import type { ServerSpec } from '../../spec/mongo-spec.js';
import { type Findings, Invalid } from '../input/findings.js';
import type { ServerSettings } from './schema.js';

export interface Server {
  spec: ServerSpec;
  secret: ServerSecret;
}

interface Connection extends ServerSecret {
  address: string;
  credentials: string[];
}

const HOST = /^(\[[\da-f:.]+\]|[\p{L}\d_.-]+)(?::(\d{1,5}))?$/iu;
const SECRET_OPTION = /password|secret|token/i;
/** An `@` in any other option is the end of a password that was not escaped. */
const OPTION_WITH_AT_SIGN = /^(appName|authMechanismProperties|tls\w+|proxy\w+)$/i;

/** Also adds the server's credentials to `findings.sensitive`. */
export function resolveServer(label: string, settings: ServerSettings, findings: Findings): Server {
  const url = settings.url.trim();
  const type = settings.type ?? (/^(https?:|AccountEndpoint=)/i.test(url) ? 'COSMOSDB' : 'MONGODB');
  const connection = findings.attempt(['servers', label, 'url'], () => {
    return type === 'MONGODB' ? mongoConnection(url) : cosmosConnection(url);
  });
  const key = settings.key?.trim() || connection?.key;
  findings.sensitive.push(...[key ?? '', ...(connection?.credentials ?? [])].flatMap(spellingsOf));
  if (key && type === 'MONGODB') {
    findings.warn(['servers', label, 'key'], "has no effect: a MONGODB server's credentials are in its URL.");
  }
  return {
    spec: { type, name: settings.name ?? label, address: connection?.address ?? '' },
    secret: { url: connection?.url ?? '', ...(key && type === 'COSMOSDB' ? { key } : {}) },
  };
}

function mongoConnection(pasted: string): Connection {
  if (!/^mongodb(\+srv)?:\/\//i.test(pasted)) {
    throw new Invalid('is not a MongoDB connection string.', 'Start it with mongodb:// or mongodb+srv://.');
  }
  if (/<\w*(user|username|password)>/i.test(pasted)) {
    throw new Invalid('still holds a placeholder in < >.', 'Put the user name and password there.');
  }
  const url = asDriverNeedsIt(pasted);
  const parsed = parseConnectionString(url);
  const options = [...parsed.searchParams];
  const hasStrayAtSign =
    `${parsed.pathname}${parsed.hash}`.includes('@') ||
    options.some(([name, value]) => `${name}${value}`.includes('@') && !OPTION_WITH_AT_SIGN.test(name));
  if (hasStrayAtSign) throw malformedUrl();

  const hosts = parsed.hosts.map((host) => hostAndPort(host, parsed.isSRV));
  const properties = (parsed.searchParams.get('authMechanismProperties') ?? '').split(',');
  const credentials = [
    /^[^/]*\/\/[^:@/]*:([^@]*)@/.exec(url)?.[1] ?? '',
    parsed.password,
    ...[...url.matchAll(/[?&](\w+)=([^&]*)/g)].map(([, name = '', value = '']) => secretOption(name, value)),
    ...options.map(([name, value]) => secretOption(name, value)),
    ...properties.map((property) => secretOption(property.replace(/:.*/s, ''), property.replace(/^[^:]*:/, ''))),
  ];
  return { url, address: [...new Set(hosts)].sort().join(','), credentials };
}

function secretOption(name: string, value: string): string {
  return SECRET_OPTION.test(name) && name !== 'TOKEN_RESOURCE' ? value : '';
}

/** Azure's portal escapes neither the `/` in an account key nor the `@` in `appName`. */
function asDriverNeedsIt(pasted: string): string {
  const url = pasted
    .replace(/^[^:]+/, (scheme) => scheme.toLowerCase())
    .replace(/(?<=^[^/]+\/\/[\w-]+:)[A-Za-z\d+/]{86}==(?=@)/, (key) => key.replaceAll('/', '%2F'));
  const hasUser = /^[^/]+\/\/[^/?]*@/.test(url);
  return hasUser ? url : url.replace(/[?&]appName=[^&]*/i, (option) => option.replaceAll('@', '%40'));
}

function parseConnectionString(url: string): ConnectionString {
  if (/[\r\n]/.test(url)) throw new Invalid('has a line break.', 'Join it into one line.');
  try {
    return new ConnectionString(url);
  } catch (error) {
    // The library's messages can quote credentials.
    if (!(error as Error).message.startsWith('mongodb+srv URI')) throw malformedUrl();
    throw new Invalid('has a port or several hosts after mongodb+srv://.', 'Give one host name, or use mongodb://.');
  }
}

function hostAndPort(host: string, isSrv: boolean): string {
  if (/^%2f.*\.sock$/i.test(host)) return host;
  const [, name, port = '27017'] = HOST.exec(host) ?? [];
  if (name === undefined || Number(port) < 1 || Number(port) > 65_535) throw malformedUrl();
  return isSrv ? name.toLowerCase() : `${name.toLowerCase()}:${Number(port)}`;
}

function malformedUrl(): Invalid {
  return new Invalid(
    'is not a valid connection string.',
    'Check its hosts and ports, and percent-encode any of : / ? # [ ] @ % in the user name and password.',
  );
}

/** An endpoint, or the portal's `AccountEndpoint=…;AccountKey=…;`. */
function cosmosConnection(pasted: string): Connection {
  const url = /(?:^|;)\s*AccountEndpoint=([^;]*)/i.exec(pasted)?.[1] ?? pasted;
  const key = /(?:^|;)\s*AccountKey=([^;]+)/i.exec(pasted)?.[1];
  const parsed = /^https?:\/\/[^@?;]+$/i.test(url) && URL.canParse(url) ? new URL(url) : null;
  if (!parsed) {
    throw new Invalid(
      'is not the endpoint of a Cosmos DB for NoSQL account.',
      'Write https://ACCOUNT.documents.azure.com:443/. Cosmos DB for MongoDB has the type MONGODB.',
    );
  }
  const port = parsed.port || (parsed.protocol === 'https:' ? '443' : '80');
  return { url, key, address: `${parsed.hostname}:${port}`, credentials: [key ?? ''] };
}
