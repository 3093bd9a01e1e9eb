import type { Work } from '../../../engine/work.js';
import type { RangedStage } from '../../../job/stages.js';
import { nameOf } from '../../connection/namespace.js';
import type { Verb } from '../../connection/server.js';
import type { MongoPlan } from '../../mapping/details.js';
import type { MeteredCollection } from '../../platform/metering.js';
import { Governor, type Sender } from './governor.js';
import { PLANNED_READ_RU, PLANNED_WRITE_RU, Price, UNKNOWN_THROUGHPUT, weightOf } from './prices.js';

/** A page is this much of a process's budget. A dozen are under way, so each range checkpoints every few seconds. */
const PAGE_SECONDS = 0.4;
const LEAST_PAGE = 10;

/** The request units that one process may spend on one collection. */
export interface Budget {
  /** Follows the throughput of the collection, or of the database that it shares. */
  provisioned: Governor;
  /** `maxRuPerSecond`, for all collections of the task together. */
  ceiling: Governor | null;
  /** This process's RU/s. */
  share(): number;
  price(verb: Verb): Price;
}

/** What one process has learnt of an account's limits and prices. */
export class AccountBudgets {
  private readonly governors = new Map<string, Governor>();
  private readonly prices = new Map<string, Price>();

  of({ record, provisioning }: MeteredCollection, sender: Sender): Budget {
    const { layout, destination } = record.details;
    const copying = record.stage === 'copy' || record.stage === 'retry';
    const expected = (copying ? layout?.copyThroughput : layout?.throughput) ?? UNKNOWN_THROUGHPUT;
    const pool = layout?.shared ? destination.database : nameOf(destination);
    const provisioned = kept(this.governors, `${pool} ${expected}`, () => new Governor(expected));
    const most = provisioning.maxRuPerSecond;
    const ceiling = most === null ? null : kept(this.governors, `/${record.task}`, () => new Governor(most));
    return {
      provisioned,
      ceiling,
      share: () => Math.min(provisioned.share(sender), ceiling?.share(sender) ?? Infinity),
      price: (verb) => {
        const planned = verb === 'update' ? 2 * PLANNED_WRITE_RU : PLANNED_WRITE_RU;
        return kept(this.prices, `${verb} ${nameOf(destination)}`, () => new Price(planned));
      },
    };
  }
}

/** Fits a stage's pages to the destination's budget, and keeps its reads under `maxRuPerSecond`. */
export function withinBudget<Given extends Work>(
  plan: MongoPlan,
  budget: Budget,
  work: Given,
  stage: RangedStage,
): Given {
  if (stage === 'scan') return work;
  const weight = weightOf(plan.estimatedBytes / Math.max(1, plan.estimatedDocuments));
  const writes = stage === 'copy';
  const each = (): number => weight * (writes ? budget.price('insert').value : PLANNED_READ_RU);
  return {
    ...work,
    batchLimit: () =>
      Math.min(work.batchLimit(), Math.max(LEAST_PAGE, Math.floor((budget.share() * PAGE_SECONDS) / each()))),
    pace: async (documents) => {
      await work.pace(documents);
      if (!writes && documents > 0) await budget.ceiling?.admit(documents * each(), work);
    },
  };
}

function kept<Value>(known: Map<string, Value>, key: string, make: () => Value): Value {
  const value = known.get(key) ?? make();
  known.set(key, value);
  return value;
}
