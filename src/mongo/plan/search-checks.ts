import { problem, type Problem } from '../../engine/assessment.js';
import { synonymCollectionsOf } from '../catalog/search-definition.js';
import { listSearchIndexes, type SearchIndex } from '../catalog/search-indexes.js';
import { nameOf } from '../connection/namespace.js';
import { schemaTargetOf } from '../job/schema-target.js';
import { compareSearchIndexes, SearchEquality, sharedNote } from '../schema/search-comparison.js';
import { movesSearchIndexes } from '../schema/search-indexes.js';
import type { CheckInput } from './check-input.js';
import { lossProblem } from './platform-checks.js';

/** Which search and vector indexes of a collection move, and which are known to be lost. */
export async function searchProblems(input: CheckInput): Promise<Problem[]> {
  const { context, mapping, source, plan } = input;
  const target = schemaTargetOf(context, plan.details);
  if (!movesSearchIndexes(target.task)) return [];
  const listed = await listSearchIndexes(context.servers.get(mapping.sourceServer), mapping.source, source.kind);
  if (listed === 'unsupported') return [];
  if (!Array.isArray(listed)) {
    const message = `Its search indexes cannot be listed, because ${listed.unknown}.`;
    return [
      problem('warning', mapping.sourceServer, message, 'If it has any, create them at the destination by hand.'),
    ];
  }
  const shared = listed.filter(({ owner }) => owner === 'shared');
  const own = listed.filter((index) => !shared.includes(index));
  return [
    ...(shared.length > 0 ? [problem('note', plan.source, sharedNote(shared))] : []),
    ...own.flatMap((index) => synonymProblems(input, index)),
    ...(own.length > 0 ? await destinationProblems(input, own) : []),
  ];
}

/** A definition names the collection of its synonyms, which mongot looks for in the index's own database. */
function synonymProblems({ context, mapping, plan }: CheckInput, { name, definition }: SearchIndex): Problem[] {
  const arrives = (collection: string): boolean =>
    context.scope
      .mappingsInto({ ...mapping, destination: { ...mapping.destination, collection } })
      .some(
        (it) =>
          it.sourceServer === mapping.sourceServer && nameOf(it.source) === nameOf({ ...mapping.source, collection }),
      );
  return synonymCollectionsOf(definition)
    .filter((collection) => !arrives(collection))
    .map((collection) =>
      problem(
        'warning',
        plan.source,
        `The search index ${name} takes synonyms from ${collection}, which is not migrated to ${nameOf({ ...mapping.destination, collection })}.`,
        'Migrate it there under that name, or queries will miss the synonyms.',
      ),
    );
}

async function destinationProblems({ context, mapping, plan }: CheckInput, listed: SearchIndex[]): Promise<Problem[]> {
  const target = schemaTargetOf(context, plan.details);
  const server = context.servers.get(mapping.destinationServer);
  const present = await listSearchIndexes(server, mapping.destination, plan.details.destinationKind);
  // What is merely missing there will be built.
  const coming = Array.isArray(present) ? listed.filter(({ name }) => !present.some((it) => it.name === name)) : [];
  const { losses } = await compareSearchIndexes(
    target,
    listed.filter((index) => !coming.includes(index)),
    present,
    { equality: new SearchEquality(context.migrationStore) },
  );
  const problems = losses.map((loss) => lossProblem(plan.source, loss));
  if (coming.length === 0) return problems;
  const names = coming.map(({ name }) => name).join(', ');
  problems.push(problem('note', plan.source, `These search indexes are built after the copy: ${names}.`));
  return problems;
}
