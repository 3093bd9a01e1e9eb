import type { Db } from 'mongodb';
import { COLLECTIONS, documentsOf, isPlain, NEIGHBOURS, write } from './data.js';
import { renamed } from './shaping.js';
import type { Situation } from './situation.js';
import type { ConfigName, Side } from './steps.js';

const SOURCE_KEYS = [0, 1, 2, 3, 4];
/** No act draws these for the source. */
const OTHERS_KEYS = [50, 51];

/** Fills both sides as the situation says. An earlier copy is a dump: neither filtered nor masked. */
export async function writeFirstData(config: ConfigName, situation: Situation, dbs: Record<Side, Db>): Promise<void> {
  const { holds, mode, neighbours } = situation;
  const first = (side: Side, collection: string, keys: number[]) =>
    documentsOf({ type: 'act', config, side, collection, action: 'insert', keys, stamp: 0 }, situation);
  const fill = async (name: string) => {
    const originals = first('source', name, SOURCE_KEYS);
    await write(dbs.source, name, originals);
    // A copy into a capped collection or a time series that holds documents is refused.
    if (holds === 'an earlier copy' && (isPlain(name) || mode === 'stream only')) {
      const dump = originals.map((it) => renamed(situation, 'destination', it) ?? it);
      await write(dbs.destination, name, dump);
    }
    if (holds === "others' documents" && isPlain(name))
      await write(dbs.destination, name, first('destination', name, OTHERS_KEYS));
  };
  await Promise.all(Object.keys(COLLECTIONS).map(fill));
  if (neighbours) for (const name of NEIGHBOURS) await write(dbs.destination, name, first('destination', name, [50]));
}
