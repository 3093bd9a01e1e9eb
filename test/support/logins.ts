/** Users who hold what docs/how-to/runbook.md asks for, and nothing more. */
import type { Scene } from './migration.js';
import type { Deployment } from './mongod.js';

export type Role = { role: string; db: string };

/** For `MongodOptions.auth`. The tests themselves stay this user. */
export const ROOT = { user: 'root', password: 'made-up' };

export const RUNBOOK_ROLES = {
  source: (db: string): Role[] => [{ role: 'read', db }],
  optionalAtSource: (): Role[] => [
    { role: 'clusterMonitor', db: 'admin' },
    { role: 'read', db: 'local' },
  ],
  destination: (db: string): Role[] => [
    { role: 'readWrite', db },
    { role: 'dbAdmin', db },
    { role: 'readWrite', db: '_docferry' },
  ],
};

let created = 0;

/** Makes a new user, and returns the server's URL for it. */
export async function loginWith(server: Deployment, roles: Role[]): Promise<string> {
  const user = `user${++created}`;
  await server.client.db('admin').command({ createUser: user, pwd: ROOT.password, roles });
  return server.url.replace(/\/\/[^@]*@/, `//${user}:${ROOT.password}@`);
}

/** Makes a role with this one privilege. */
export async function roleWith(server: Deployment, privilege: { resource: object; actions: string[] }): Promise<Role> {
  const role = `role${++created}`;
  await server.client.db('admin').command({ createRole: role, privileges: [privilege], roles: [] });
  return { role, db: 'admin' };
}

/** The config's `servers` block for new users with the runbook's roles, and any more. */
export async function runbookLogins(
  stage: Record<'source' | 'destination', Deployment>,
  { name }: Pick<Scene, 'name'>,
  more: { source?: Role[]; destination?: Role[] } = {},
): Promise<{ servers: Record<'old' | 'new', { url: string }> }> {
  const urlOf = async (side: 'source' | 'destination') => ({
    url: await loginWith(stage[side], [...RUNBOOK_ROLES[side](name), ...(more[side] ?? [])]),
  });
  return { servers: { old: await urlOf('source'), new: await urlOf('destination') } };
}
