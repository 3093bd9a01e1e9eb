/** Asks one server who it is, for a config whose address differs from the one on record. */
import type { ServerIdentity } from '../job/seed-lists.js';
import type { Secrets } from '../spec/config.js';
import type { MongoSpec } from '../spec/mongo-spec.js';
import { factsOf, membersOf } from './catalog/deployment.js';
import type { Server } from './connection/server.js';
import { connectServers } from './platforms/connect.js';

interface Access {
  spec: MongoSpec;
  secrets: Secrets;
}

export function probeIdentity(access: Access, label: string): Promise<ServerIdentity> {
  const isDirect = optionsOf(access, label).some((option) => /^directConnection=true$/i.test(option));
  return ask(access, label, async (server) => {
    const [facts, { members, me }] = await Promise.all([factsOf(server), membersOf(server)]);
    // Otherwise the driver has found the primary by the name that the set gives it.
    return { facts, members, byName: !isDirect || me === server.address };
  });
}

/**
 * A set that was restored from a snapshot keeps its id. It shows as a copy while the original still answers at the
 * earlier seed list, with members of its own.
 */
export async function isCopy(
  access: Access,
  label: string,
  earlier: string,
  identity: ServerIdentity,
): Promise<boolean> {
  const isShared = (hosts: string[]): boolean => hosts.some((host) => identity.members.includes(host));
  const hosts = earlier.split(',').filter((host) => /:\d+$/.test(host));
  if (identity.members.length === 0 || isShared(hosts)) return false;
  // A handshake needs no credentials, and these hosts are no longer in the config.
  const transport = optionsOf(access, label).filter((option) => /^(tls|ssl|proxy)/i.test(option));
  const answers = hosts.map((host) => {
    const url = `mongodb://${host}/?${['directConnection=true', ...transport].join('&')}`;
    const secrets = { ...access.secrets, servers: { [label]: { url } } };
    return ask({ spec: access.spec, secrets }, label, membersOf).catch(() => null);
  });
  return (await Promise.all(answers)).some((it) => it !== null && it.members.length > 0 && !isShared(it.members));
}

function optionsOf({ secrets }: Access, label: string): string[] {
  return secrets.servers[label]?.url.split('?')[1]?.split('&') ?? [];
}

async function ask<Answer>(
  { spec, secrets }: Access,
  label: string,
  question: (server: Server) => Promise<Answer>,
): Promise<Answer> {
  const servers = await connectServers([label], spec, secrets);
  return question(servers.get(label)).finally(() => servers.close());
}
