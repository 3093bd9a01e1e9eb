import type { Shelf, Store } from './store.js';
import { CHANGE_LOG_KIND } from './store.js';

/** A store that keeps the change log in one place and everything else in another. */
export function dividedStore(records: Store, changeLog: Store): Store {
  const holder = (shelf: Shelf): Store => (shelf.kind === CHANGE_LOG_KIND ? changeLog : records);
  return {
    get: (shelf, id) => holder(shelf).get(shelf, id),
    getMany: (shelf, ids) => holder(shelf).getMany(shelf, ids),
    put: (shelf, entries) => holder(shelf).put(shelf, entries),
    putIfAbsent: (shelf, entries) => holder(shelf).putIfAbsent(shelf, entries),
    swap: (shelf, entry, version) => holder(shelf).swap(shelf, entry, version),
    list: (shelf, listing) => holder(shelf).list(shelf, listing),
    listIds: (shelf, listing) => holder(shelf).listIds(shelf, listing),
    count: (shelf, prefix) => holder(shelf).count(shelf, prefix),
    delete: (shelf, ids) => holder(shelf).delete(shelf, ids),
    clear: (shelf, prefix) => holder(shelf).clear(shelf, prefix),
    erase: async (job) => {
      await changeLog.erase(job);
      await records.erase(job);
    },
    close: async () => {
      await Promise.all([records.close(), changeLog.close()]);
    },
  };
}
