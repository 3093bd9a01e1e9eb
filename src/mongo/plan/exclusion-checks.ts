/** Finds an exclusion that leaves nothing out, though it was plainly meant for something that would move. */
import { distance } from 'fastest-levenshtein';
import type { Problem } from '../../engine/assessment.js';
import { fitsWildcards, lossIn } from '../../engine/losses.js';
import type { NamePattern } from '../../spec/mongo-spec.js';
import { listDatabases } from '../catalog/collections.js';
import type { CatalogCache, JobTopology } from '../job/context.js';
import type { ListedMapping } from '../mapping/scope.js';
import { lossProblem } from './platform-checks.js';
import { patternText } from './setting-text.js';

/** Shorter names are often one letter apart by chance. */
const SHORTEST_MISSPELT = 5;

/** Something that moves. `spellings` are those by which a pattern may have been meant to name it. */
interface Moved {
  owner: string;
  spellings: string[];
}

export async function missedExclusions(
  { spec, servers }: JobTopology,
  catalogs: CatalogCache,
  found: ListedMapping[],
): Promise<Problem[]> {
  const problems: Problem[] = [];
  for (const [index, task] of spec.tasks.entries()) {
    const { server } = task.source;
    const sources = found.flatMap(({ mapping }) => (mapping.task === index ? mapping.source : []));
    const databases = [...new Set(sources.map(({ database }) => database))];
    const check = (key: string, patterns: NamePattern[], present: string[], moved: Moved[]): void => {
      for (const pattern of patterns.filter((it) => !present.some((name) => toRegExp(it).test(name)))) {
        const what = `It would move: "${patternText(pattern)}" in ${key} matches nothing, and nearly matches this name. A pattern is a regular expression for the whole name, without the database's before it. Letter case counts, and any text is .* and not *.`;
        for (const { owner } of moved.filter(({ spellings }) => spellings.some((it) => nearlyMatches(pattern, it))))
          problems.push(lossProblem(owner, lossIn(task, owner, 'not-excluded', what, 'It then moves.')));
      }
    };
    if (task.excludedDatabases.length > 0) {
      const moved = databases.map((name) => ({ owner: name, spellings: [name] }));
      check('excludedDatabases', task.excludedDatabases, await listDatabases(servers.get(server)), moved);
    }
    if (task.excludedCollections.length > 0) {
      const listings = await Promise.all(databases.map((database) => catalogs.of(server, database)));
      const moved = sources.map(({ database, collection }) => {
        const owner = `${database}.${collection}`;
        return { owner, spellings: [collection, owner] };
      });
      const present = listings.flatMap((listing) => [...listing.keys()]);
      check('excludedCollections', task.excludedCollections, present, moved);
    }
  }
  return problems;
}

function toRegExp({ source, flags }: NamePattern): RegExp {
  return new RegExp(source, flags);
}

/** It matches in another letter case, with other separators, as a shell reads it, or but for one letter. */
function nearlyMatches(pattern: NamePattern, name: string): boolean {
  const separated = (text: string): string => text.trim().toLowerCase().replace(/[\s-]/g, '_');
  const [meant = '', actual = ''] = [patternText(pattern), name].map((it) => separated(it).replaceAll('_', ''));
  // Names that differ in a digit are usually those of other years or tenants.
  const mostEdits = meant.length >= SHORTEST_MISSPELT && meant.replace(/\D/g, '') === actual.replace(/\D/g, '') ? 1 : 0;
  const isMisspelt = !meant.includes('*') && distance(meant, actual) <= mostEdits;
  return (
    isMisspelt ||
    fitsWildcards(separated(name), separated(patternText(pattern)).replaceAll('.*', '*')) ||
    toRegExp({ ...pattern, flags: `${pattern.flags}i` }).test(name)
  );
}
