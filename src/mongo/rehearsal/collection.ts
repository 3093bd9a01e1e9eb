import { unlessAborted } from '../../batching/time-limit.js';
import type { Loss } from '../../engine/losses.js';
import type { Work } from '../../engine/work.js';
import type { Finding } from '../../job/findings.js';
import { readSchema } from '../catalog/collections.js';
import { classifyError } from '../connection/errors.js';
import { nameOf } from '../connection/namespace.js';
import type { EngineContext } from '../job/context.js';
import type { MongoPlan } from '../mapping/details.js';
import { tryDocuments, type Written } from './documents.js';
import { SMALL_SAMPLE, takeSample, USUAL_SAMPLE } from './sample.js';
import { SchemaTrial } from './schema.js';
import type { ScratchDatabase } from './scratch-database.js';
import { leastProvisioning, standIn } from './stand-in.js';

/** What one collection's rehearsal has shown. It holds no document. */
export interface Trial {
  plan: MongoPlan;
  /** The size of each sampled document. */
  sizes: number[];
  searchedOnly: number | null;
  written: Written | null;
  findings: Finding[];
  losses: Loss[];
  /** Of the schema as it came back, a sentence each. */
  differences: string[];
  /** What ended it early, and would block the collection in `run`. */
  fault: string | null;
}

/** Creates, fills, reads back and drops one collection. */
export async function rehearseCollection(
  context: EngineContext,
  work: Work,
  plan: MongoPlan,
  scratch: ScratchDatabase,
): Promise<Trial> {
  const trial: Trial = {
    plan,
    sizes: [],
    searchedOnly: null,
    written: null,
    findings: [],
    losses: [],
    differences: [],
    fault: null,
  };
  const namespace = scratch.namespaceFor(plan.details.destination.collection);
  try {
    let pair = standIn(context, work, plan, namespace);
    const source = await readSchema(pair.source.server, plan.details.source);
    if (!source) return { ...trial, fault: 'It has been dropped at the source meanwhile.' };
    const schema = new SchemaTrial(pair, source);
    const learnt = await schema.create(pair, leastProvisioning(context, plan), work);
    // A scan goes to a secondary only with a position that it must have reached.
    const now = context.spec.readPreference === 'secondaryPreferred' ? await pair.source.server.now() : null;
    pair = standIn(context, work, plan, namespace, { ...learnt, notBefore: now?.position ?? null });
    if (pair.details.destinationKind !== null && source.kind !== 'view') {
      await schema.beforeDocuments(pair);
      const size = pair.meteredSender ? SMALL_SAMPLE : USUAL_SAMPLE;
      // Finding the largest may take long. A write is waited for, or it could land after the removal.
      const sample = await unlessAborted(work.signal, takeSample(pair.source, plan.estimatedDocuments, size));
      trial.sizes = sample.documents.map(({ length }) => length);
      trial.searchedOnly = sample.searchedOnly;
      Object.assign(trial, await tryDocuments(pair, work, sample.documents));
      await schema.afterDocuments(pair, scratch.gate);
    }
    Object.assign(trial, await schema.outcome(pair));
  } catch (error) {
    work.signal.throwIfAborted();
    await scratch.confirm();
    const { passing, message } = classifyError(error);
    if (passing) throw error;
    trial.fault = message;
  }
  await scratch.confirm();
  await scratch.gate.drop(namespace.collection);
  // A server's reason may name the collection, which the user knows by its real name.
  const losses = trial.losses.map((it) => ({ ...it, what: it.what.split(nameOf(namespace)).join(plan.destination) }));
  return { ...trial, losses };
}
