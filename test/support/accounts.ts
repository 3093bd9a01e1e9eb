/** Looks at users and roles as an application and its administrator would. */
import type { Db, Document, MongoClient } from 'mongodb';
import { clientFor, type Deployment } from './mongod.js';

export const everywhere = (...roles: string[]) => roles.map((role) => ({ role, db: 'admin' }));

/** What docs/users.md asks for, besides the runbook's roles. */
export const ACCOUNT_ROLES = {
  source: everywhere('backup'),
  destination: everywhere('userAdminAnyDatabase', 'restore'),
};

/** Logs in, and gives `use` the connection. */
export async function asUser<Result>(
  { url }: Deployment,
  login: { username: string; password: string; authSource: string; authMechanism?: 'SCRAM-SHA-1' | 'SCRAM-SHA-256' },
  use: (client: MongoClient) => Promise<Result>,
): Promise<Result> {
  const { username, password, ...options } = login;
  const client = clientFor(undefined, url.replace(/\/\/[^@]*@/, '//'), { auth: { username, password }, ...options });
  return client
    .connect()
    .then(use)
    .finally(() => client.close());
}

export async function userNames(db: Db): Promise<string[]> {
  return (await db.command({ usersInfo: 1 })).users.map(({ user }: Document) => user).sort();
}

export async function roleNames(db: Db): Promise<string[]> {
  return (await db.command({ rolesInfo: 1 })).roles.map(({ role }: Document) => role).sort();
}

/** Every salt and key of the server's users. */
export async function hashesOn({ client }: Deployment): Promise<string[]> {
  const users = await client.db('admin').collection('system.users').find().toArray();
  const credentials = users.flatMap((user) => Object.values<any>(user.credentials));
  return credentials.flatMap(({ salt, storedKey, serverKey }) => [salt, storedKey, serverKey]).filter(Boolean);
}
