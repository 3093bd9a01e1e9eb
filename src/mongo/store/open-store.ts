import type { Secrets } from '../../spec/config.js';
import { type MongoSpec, type StoreLocation, storeLocations } from '../../spec/mongo-spec.js';
import { MongoStore } from '../../store/mongo-store.js';
import { dividedStore, type Store } from '../../store/store.js';
import type { Servers } from '../platform/servers.js';
import { connectServers } from '../platforms/connect.js';
import { isNoSql, openNoSqlStore, StatusMirror } from './nosql-store.js';
import { storeDatabase } from './store-database.js';

/** Connects to the store's servers and to any others that are named. `close` ends all those connections. */
export async function connectStore(
  spec: MongoSpec,
  secrets: Secrets,
  otherServers: string[] = [],
  forWork = false,
): Promise<{ store: Store; servers: Servers; mirror: StatusMirror; close: () => Promise<void> }> {
  const onMongo = storeLocations(spec).filter((location) => !isNoSql(spec, location));
  const servers = await connectServers([...otherServers, ...onMongo.map(({ server }) => server)], spec, secrets);
  try {
    const mirror = new StatusMirror(spec, secrets);
    const store = mirror.erasedWith(await openStore(spec, secrets, servers, forWork));
    const close = async (): Promise<void> => {
      await Promise.all([store.close(), mirror.close()]).finally(() => servers.close());
    };
    return { store, servers, mirror, close };
  } catch (error) {
    await servers.close();
    throw error;
  }
}

async function openStore(spec: MongoSpec, secrets: Secrets, servers: Servers, forWork: boolean): Promise<Store> {
  const open = async (location: StoreLocation): Promise<Store> =>
    isNoSql(spec, location)
      ? openNoSqlStore(location, secrets)
      : new MongoStore(
          storeDatabase(servers, location),
          location.collection,
          forWork && servers.get(location.server).capabilities.readsMayLag === true,
        );
  const { status, changeLog } = spec.store;
  return changeLog ? dividedStore(await open(status), await open(changeLog)) : open(status);
}
