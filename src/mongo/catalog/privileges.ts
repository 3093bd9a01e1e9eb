import { BUCKETS_PREFIX, type Namespace } from '../connection/namespace.js';
import type { Server } from '../connection/server.js';
import type { Privilege, Resource } from './accounts.js';

/** A right on every collection of every database, as readAnyDatabase gives, leaves these out. */
const INTERNAL_DATABASES = ['config', 'local'];

/** What the connected user may do. Where the server does not say, everything counts as allowed. */
export class Privileges {
  private constructor(private readonly granted: Privilege[] | null) {}

  static async of(server: Server): Promise<Privileges> {
    if (!server.capabilities.listsPrivileges) return new Privileges(null);
    type Reply = { authInfo?: { authenticatedUsers?: unknown[]; authenticatedUserPrivileges?: Privilege[] } };
    const reply = await server.command<Reply>('admin', { connectionStatus: 1, showPrivileges: true }).catch(() => null);
    const { authenticatedUsers = [], authenticatedUserPrivileges = null } = reply?.authInfo ?? {};
    return new Privileges(authenticatedUsers.length > 0 ? authenticatedUserPrivileges : null);
  }

  /** Those of the actions that the user may not take. An empty name stands for all databases or collections. */
  lacking(target: Namespace | 'cluster', actions: string[]): string[] {
    const { granted } = this;
    if (!granted) return [];
    const allowed = granted
      .filter(({ resource }) => covers(resource, target))
      .flatMap((privilege) => privilege.actions);
    return allowed.includes('anyAction') ? [] : actions.filter((action) => !allowed.includes(action));
  }
}

function covers(resource: Resource, target: Namespace | 'cluster'): boolean {
  if (resource.anyResource) return true;
  if (target === 'cluster' || resource.cluster) return target === 'cluster' && resource.cluster === true;
  // The right to the buckets of all databases names none.
  if (resource.db && resource.db !== target.database) return false;
  if (target.collection.startsWith(BUCKETS_PREFIX) && resource.system_buckets !== undefined) {
    return resource.system_buckets === '' || BUCKETS_PREFIX + resource.system_buckets === target.collection;
  }
  if (resource.db === '' && resource.collection === '' && INTERNAL_DATABASES.includes(target.database)) return false;
  return (
    resource.collection === target.collection ||
    (resource.collection === '' && !target.collection.startsWith('system.'))
  );
}
