import { rawDocument } from '../../bson/build.js';
import { showKey, unpackKey } from '../../bson/keys.js';
import type { Restoration } from '../../engine/engine.js';
import type { Work } from '../../engine/work.js';
import { UndoLog } from '../../store/undo-log.js';
import { indexName, readSchema, type Schema } from '../catalog/collections.js';
import { creatableOptions, optionsOf } from '../catalog/options.js';
import { Privileges } from '../catalog/privileges.js';
import { classifyMongoError, Code, unless } from '../connection/errors.js';
import { collectionPair } from '../job/collection-pair.js';
import type { EngineContext } from '../job/context.js';
import type { Details } from '../mapping/details.js';
import { createOnMajority } from '../schema/requests.js';
import { Gate } from '../write/gate.js';
import { WriteGuard } from '../write/write-guard.js';
import { batchesOf, headroomIn, Restorer } from './restorer.js';

const LISTED_KEYS = 1000;

/** Puts back what one repair, recopy or rollback has saved. Doing it again changes nothing more. */
export async function undo(context: EngineContext, work: Work, undoId: string): Promise<Restoration> {
  const log = new UndoLog<Details>(context.jobStore.store, work.job.name);
  const records = await log.collections(undoId);
  const result: Restoration = { restored: 0, spared: 0, sparedKeys: [] };
  // A saved document goes back also where the rollback's version no longer matches the migration's filter.
  const tasks = context.spec.tasks.map((task) => ({ ...task, destinationFilter: null }));
  const unfiltered = { ...context, spec: { ...context.spec, tasks } };
  for (const record of records) {
    const details = record.details;
    const server = context.servers.get(details.destinationServer);
    const { database, collection } = details.destination;
    const spare = (key: string, reason: string): void => {
      if (++result.spared <= LISTED_KEYS) result.sparedKeys.push({ collection: record.destination, key, reason });
    };
    const saved = await log.schemas(undoId, record.id);
    const dropped = saved.find(({ kind }) => kind === 'collection');
    let schema: Schema | null = await readSchema(server, details.destination);
    if (!schema && dropped) {
      const options = Object.fromEntries(creatableOptions(Buffer.from(dropped.definition, 'base64')));
      // The request is repeated if its reply is lost.
      await unless([Code.namespaceExists], server.change(database, { create: collection, ...options }));
      schema = await readSchema(server, details.destination);
    }
    const isSame = schema && (dropped || !details.destinationUuid || details.destinationUuid === schema.uuid);
    if (!schema || !isSame) {
      for await (const page of log.pages(undoId, record.id)) {
        for (const { value } of page) spare(showKey(unpackKey(value.rawKey)), 'its collection has been dropped since');
      }
      continue;
    }

    const found = { ...details, kind: schema.kind, destinationKind: schema.kind, destinationUuid: schema.uuid };
    const pair = collectionPair(unfiltered, work.job, { ...record, details: found });
    const mayBypass =
      optionsOf(schema).has('validator') &&
      (await Privileges.of(server)).lacking(details.destination, ['bypassDocumentValidation']).length === 0;
    const lease = { jobStore: log.partitions, name: `undo.${record.id}`, work, exclusive: false };
    await WriteGuard.hold(lease, async (guard) => {
      const gate = new Gate(pair, guard, work);
      // What was saved was there before, whatever a validator says of it.
      gate.writer.bypassValidator(mayBypass);
      const restorer = new Restorer(pair, gate, { log, undoId }, await headroomIn(pair, work), (key, why) =>
        spare(showKey(key), why),
      );
      result.restored += await restorer.restore(batchesOf(log, undoId, pair));
    });
    const present = new Set(schema.indexes.map(indexName));
    for (const { name, definition } of saved.filter((it) => it.kind === 'index' && !present.has(it.name))) {
      const indexes = [rawDocument(Buffer.from(definition, 'base64'))];
      await createOnMajority(server, database, { createIndexes: collection, indexes }).catch((error: unknown) => {
        const { passing, message } = classifyMongoError(error);
        if (passing) throw error;
        spare(`index ${name}`, message);
      });
    }
  }
  return result;
}
