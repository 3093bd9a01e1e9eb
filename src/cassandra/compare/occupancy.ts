/**
 * What a target table held before the migration first wrote to it. Afterwards nothing could tell other people's rows
 * from those of an earlier copy, so the answer outlasts `--restart`, for as long as the table is the same one.
 */
import { createHash } from 'node:crypto';
import type { CollectionWork } from '../../engine/work.js';
import type { Range } from '../../job/stages.js';
import { DocferryError } from '../../messages/errors.js';
import { digestOf } from '../../store/digest.js';
import { fateOf, type TableIdentity } from '../catalog/identity.js';
import type { Details, EngineContext } from '../job/context.js';
import { loadTablePair } from '../job/table-pair.js';
import { lossProblem, type LossWording } from '../mapping/losses.js';
import { scanOf } from '../mapping/selection.js';
import type { Sought } from '../read/originals.js';
import { ringScan, walkAlone } from '../read/walk.js';
import { Owners } from './owners.js';

/** Of the migration's job. Starting afresh does not clear it. */
const PARTITION = 'occupancy';
const SAVE_EVERY_MS = 5000;
const SHARED_KEYS: LossWording = {
  part: 'shared-keys',
  what: 'The target’s rows are declared to be other people’s, and some have a key of the origin. The copy would overwrite their older cells.',
  then: 'Of such rows, the newest cell of each column is kept.',
  remedy: 'Give those rows other keys, or copy into another table.',
};

interface Occupancy {
  target: TableIdentity | null;
  /** The rows of other people. None if the table held a key of the origin: it was an earlier copy then. */
  others: number;
  othersChecksum?: number;
  /** The checkpoint of a count that has not ended. */
  counting?: Range;
}

export async function readOccupancy(
  context: EngineContext,
  work: CollectionWork<Details>,
): Promise<Pick<Details, 'othersAtStart' | 'othersChecksum' | 'wasEmpty'>> {
  const { spec, kind, jobStore } = context;
  const { collection, job } = work;
  const records = jobStore.sibling({ name: job.name, kind: 'migrate' });
  const id = `${collection.id}.${digestOf(JSON.stringify(spec.constants), 16)}`;
  const target = collection.details.identities?.target ?? null;
  const stored = await records.read<Occupancy>(PARTITION, id);
  const earlier = stored && fateOf(stored.target, target) === null ? stored : null;
  const known = earlier && !earlier.counting ? earlier.others : null;
  if (kind !== 'migrate') return { othersAtStart: known ?? 0, othersChecksum: earlier?.othersChecksum };

  const { mapping } = await loadTablePair(context, collection);
  const owners = await Owners.of(context, work, mapping);
  const isOpen = known === null && spec.existingDocuments !== 'earlier-copy';
  let savedAt = performance.now();
  const { tally } = await walkAlone(
    ringScan(context.target, scanOf(owners.selection, null), { paced: isOpen }),
    work,
    async (rows) => {
      const sorted = isOpen ? await owners.sort(rows.all()) : null;
      return {
        tally: {
          read: rows.length,
          matched: sorted?.matched.length,
          unknown: sorted?.unknown.length,
          checksum: checksumOf(sorted?.unknown ?? []),
        },
        flagged: [],
      };
    },
    {
      from: isOpen ? earlier?.counting : undefined,
      isEnough: async (range) => {
        const { read = 0, matched = 0 } = range.tally;
        if (matched > 0 || (!isOpen && read > 0)) return true;
        if (isOpen && performance.now() - savedAt > SAVE_EVERY_MS) {
          await records.write<Occupancy>(PARTITION, id, { target, others: 0, counting: range });
          savedAt = performance.now();
        }
        return false;
      },
    },
  );
  const { read = 0, matched = 0, unknown = 0, unreadable = 0 } = tally;
  const clash = lossProblem(spec, mapping.origin, SHARED_KEYS);
  if (matched > 0 && spec.existingDocuments === 'others' && clash.severity === 'error')
    throw new DocferryError('refused', clash.message, clash.remedy);
  const others = known ?? (matched > 0 ? 0 : unknown);
  const othersChecksum = known === null ? tally.checksum : earlier?.othersChecksum;
  if (known === null) await records.write<Occupancy>(PARTITION, id, { target, others, othersChecksum });
  return { othersAtStart: others, othersChecksum, wasEmpty: read + unreadable === 0 };
}

/** Of keys, in any order and in any number of parts. It shows when one row has taken another's place in a count. */
export function checksumOf(rows: Sought[]): number {
  return rows.reduce((sum, { trace }) => sum + createHash('md5').update(trace).digest().readUIntBE(0, 3), 0);
}

/** Whether a row that the origin lacks is someone else's, and no finding. */
export function holdsOthersRows({ spec }: Pick<EngineContext, 'spec'>, { othersAtStart = 0 }: Details): boolean {
  return spec.existingDocuments === null ? othersAtStart > 0 : spec.existingDocuments === 'others';
}
