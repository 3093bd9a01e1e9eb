/** Following a drop where no audit could show that the destination holds only docferry's documents. */
import type { Permit } from '../../job/permit.js';
import { shellWord } from '../../messages/wording.js';
import { FOLLOWED_DROP } from '../../store/undo-log.js';
import type { CollectionInfo } from '../catalog/collections.js';
import { readSize } from '../catalog/collections.js';
import type { CollectionPair } from '../job/collection-pair.js';

/** The applier waits for the saving, and an RU account's store has little throughput. */
const MOST_SAVED = { documents: 5000, bytes: 16 * 1024 * 1024 };

/** One that saves all that it destroys. Null if there is too much of it. */
export async function permitForUnauditedDrop(
  {
    destination,
    details,
    job,
    jobStore,
    record,
  }: Pick<CollectionPair, 'destination' | 'details' | 'job' | 'jobStore' | 'record'>,
  captured: Permit,
  info: CollectionInfo,
): Promise<Permit | null> {
  const [{ bytes }, documents] = await Promise.all([
    readSize(destination.server, details.destination.database, info),
    destination.estimatedCount(),
  ]);
  if (documents > MOST_SAVED.documents || bytes > MOST_SAVED.bytes) return null;
  await jobStore.updateJob((it) => ({ ...it, recopied: true }));
  return { ...captured, undoId: `${FOLLOWED_DROP}${job.generation}-${record.id}-${record.startedAt}-${record.step}` };
}

export function tooLargeToSave({
  names,
  job,
}: Pick<CollectionPair, 'job' | 'names'>): [message: string, remedy: string] {
  return [
    `${names.source} has been dropped or replaced at the source, and the destination does not show whether someone else has written to ${names.destination}.`,
    `Drop it there yourself, then run docferry retry. Or have it saved for undo and dropped: docferry retry ${job.name} --recopy ${shellWord(names.source)}`,
  ];
}
