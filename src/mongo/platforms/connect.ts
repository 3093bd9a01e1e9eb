import { DocferryError } from '../../messages/errors.js';
import type { Secrets } from '../../spec/config.js';
import type { MongoSpec } from '../../spec/mongo-spec.js';
import type { Hello } from '../connection/capabilities.js';
import type { Command } from '../connection/driver.js';
import { type Identify, Server } from '../connection/server.js';
import type { Platform } from '../platform/platform.js';
import { type Connected, Servers } from '../platform/servers.js';
import { COSMOS_RU } from './cosmos-ru/platform.js';
import { COSMOS_VCORE } from './cosmos-vcore/platform.js';
import { MONGODB } from './mongodb/platform.js';

/** The first that is evident wins, so MongoDB, whose handshake the others imitate, comes last. */
const PLATFORMS: Platform[] = [COSMOS_VCORE, COSMOS_RU, MONGODB];

export async function connectServers(labels: string[], spec: MongoSpec, secrets: Secrets): Promise<Servers> {
  const attempts = await Promise.allSettled([...new Set(labels)].map((label) => connect(label, spec, secrets)));
  const servers = new Servers(attempts.flatMap((attempt) => (attempt.status === 'fulfilled' ? [attempt.value] : [])));
  const failed = attempts.find((attempt) => attempt.status === 'rejected');
  if (!failed) return servers;
  await servers.close();
  throw failed.reason;
}

export function evidentPlatform(hello: Hello, address: string): Platform | undefined {
  return PLATFORMS.find((platform) => platform.isEvident(hello, address));
}

async function connect(label: string, spec: MongoSpec, secrets: Secrets): Promise<Connected> {
  const configured = Object.hasOwn(spec.servers, label) ? spec.servers[label] : undefined;
  if (configured?.type !== 'MONGODB') {
    throw new DocferryError('usage', `"${label}" is not a MONGODB server of this config.`, 'Add it to "servers".');
  }
  const { address } = configured;
  let platform = MONGODB;
  const identify: Identify = async (hello, ask) => {
    platform = declaredPlatform(spec, label) ?? evidentPlatform(hello, address) ?? (await probedPlatform(ask));
    const { explainError, indexSpelling } = platform;
    return { capabilities: platform.capabilities(hello), explainError, indexSpelling };
  };
  const server = await Server.connect(
    { label, title: `${roleOf(spec, label)} (${address})`, address, compression: spec.compression },
    secrets,
    identify,
  );
  return { server, platform: platform.attach(server) };
}

/** A rollback reads what the user knows as the destination. */
function roleOf({ tasks }: MongoSpec, label: string): string {
  const isRollback = tasks.some((task) => 'forward' in task);
  const isRead = tasks.some(({ source }) => source.server === label);
  const isWritten = tasks.some(({ destination }) => destination.server === label);
  if (isRead === isWritten) return `the server ${label}`;
  if (isRollback) return isRead ? 'the destination' : 'the old source';
  return isRead ? 'the source' : 'the destination';
}

function declaredPlatform({ tasks }: MongoSpec, label: string): Platform | undefined {
  const declared = tasks
    .flatMap(({ source, sourceType, destination }) => [
      source.server === label ? sourceType : null,
      destination.server === label ? destination.provisioning.mongoType : null,
    ])
    .find((type) => type !== null);
  return declared && PLATFORMS.find(({ declaredAs }) => declaredAs === declared);
}

async function probedPlatform(ask: (command: Command) => Promise<unknown>): Promise<Platform> {
  for (const platform of PLATFORMS) if (await platform.probe?.(ask)) return platform;
  return MONGODB;
}
