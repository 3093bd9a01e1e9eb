import type { JobStore } from '../../store/job-store.js';
import { definitionDigest } from '../catalog/search-definition.js';
import type { SearchIndex } from '../catalog/search-indexes.js';

/**
 * Whether two search indexes are defined alike. No list of defaults is complete, so what a destination has listed for a
 * definition of ours equals it too. That is kept with the migration, where a comparison or rollback finds it.
 */
export class SearchEquality {
  constructor(private readonly migrationStore: Pick<JobStore, 'read' | 'write'>) {}

  async holds(a: SearchIndex, b: SearchIndex): Promise<boolean> {
    if (a.type !== b.type) return false;
    return (
      definitionDigest(a) === definitionDigest(b) || (await this.migrationStore.read('followed', idOf(a, b))) !== null
    );
  }

  async learn(sent: SearchIndex, listed: SearchIndex): Promise<void> {
    if (!(await this.holds(sent, listed)))
      await this.migrationStore.write('followed', idOf(sent, listed), { equal: true });
  }
}

function idOf(a: SearchIndex, b: SearchIndex): string {
  return ['search', ...[a, b].map(definitionDigest).sort()].join('-');
}
