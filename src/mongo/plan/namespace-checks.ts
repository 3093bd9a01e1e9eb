import { distance } from 'fastest-levenshtein';
import { fieldAt, textOf } from '../../bson/elements.js';
import { problem, type Problem } from '../../engine/assessment.js';
import { listDatabases } from '../catalog/collections.js';
import type { CatalogCache, JobTopology } from '../job/context.js';
import type { ListedMapping } from '../mapping/scope.js';

const STATE_OPTIONS = ['escCollection', 'eccCollection', 'ecocCollection'];

export async function absentSources({ spec, servers }: JobTopology, catalogs: CatalogCache): Promise<Problem[]> {
  const problems: Problem[] = [];
  const absent = (subject: string, noun: string, name: string, server: string, names: string[]): void => {
    const near = names.find((other) => distance(other.toLowerCase(), name.toLowerCase()) <= 2);
    const remedy = near ? `Did you mean "${near}"?` : 'Check the name, which is case-sensitive.';
    problems.push(problem('error', subject, `The ${noun} ${subject} does not exist on ${server}.`, remedy));
  };
  for (const { source } of spec.tasks) {
    for (const database of source.databases) {
      const names = [...(await catalogs.of(source.server, database)).keys()];
      if (names.length === 0 && source.collections.length === 0) {
        absent(
          database,
          'database',
          database,
          source.server,
          await listDatabases(servers.get(source.server)).catch(() => []),
        );
      }
      for (const name of source.collections.filter((it) => !names.includes(it))) {
        absent(`${database}.${name}`, 'collection', name, source.server, names);
      }
    }
  }
  return problems;
}

/** Those with the usual names are excluded with their collection. Any other name is known only to its options. */
export async function strayEncryptionState(catalogs: CatalogCache, found: ListedMapping[]): Promise<Problem[]> {
  const idOf = (server: string, database: string, collection = ''): string => `${server}/${database}.${collection}`;
  const mappings = found.map(({ mapping }) => mapping);
  const covered = new Set(mappings.map((it) => idOf(it.sourceServer, it.source.database, it.source.collection)));
  const onePerDatabase = new Map(mappings.map((it) => [idOf(it.sourceServer, it.source.database), it]));
  const problems: Problem[] = [];
  for (const { sourceServer, source } of onePerDatabase.values()) {
    const isCovered = (name: string): boolean => covered.has(idOf(sourceServer, source.database, name));
    for (const { name, options } of (await catalogs.of(sourceServer, source.database)).values()) {
      const named = STATE_OPTIONS.flatMap((option) => fieldAt(options, 'encryptedFields', option) ?? []).map(textOf);
      for (const state of isCovered(name) ? [] : named.filter(isCovered)) {
        const message = `It holds the Queryable Encryption state of ${name}, which is left out. It moves all the same, since a task names it or its name is not the usual one.`;
        const remedy = `Exclude it too: its state would not fit a new ${name} at the destination.`;
        problems.push(problem('warning', `${source.database}.${state}`, message, remedy));
      }
    }
  }
  return problems;
}
