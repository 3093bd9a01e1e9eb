import { setTimeout as sleep } from 'node:timers/promises';
import { chunked } from '../../../batching/chunks.js';
import { mapConcurrently } from '../../../batching/concurrency.js';
import { differenceOf } from '../../../bson/difference.js';
import { identityOf, keyOf } from '../../../bson/keys.js';
import type { Work } from '../../../engine/work.js';
import { Code } from '../../connection/errors.js';
import { backOffMs, PATIENCE_MS } from '../../connection/retry.js';
import type { Server, Verb, WriteFailure, WriteReply } from '../../connection/server.js';
import type { MeteredCollection, MeteredSender, Statement, Transmit } from '../../platform/metering.js';
import { unwrapped } from '../cosmos-common/errors.js';
import { type Outcome, outcomeOfError, outcomeOfReply } from './batch-outcome.js';
import type { Budget } from './budget.js';
import { weightOf } from './prices.js';

/** A batch is this much of the process's budget, which bounds what one throttle can turn away. */
const BATCH_SECONDS = 0.1;
/** Well under the smallest message limit that an account reports. */
const BATCH_BYTES = 1024 * 1024;
const BATCHES_AT_ONCE = 3;
const MOST_ROUNDS_IN_VAIN = 5;

/** Sends statements to an RU account within its budget, and again until each has taken effect or is refused. */
export class RuSender implements MeteredSender {
  constructor(
    private readonly collection: MeteredCollection,
    private readonly budget: Budget,
    private readonly work: Work,
    private readonly transmit: Transmit,
  ) {}

  async send(verb: Verb, statements: Statement[], batchLimit: number): Promise<WriteFailure[]> {
    // The limit counts JSON, which only the server measures exactly, and which can be shorter than BSON.
    const most = 1.5 * (this.collection.record.details.layout?.maxDocumentBytes ?? Infinity);
    const hopeless = statements.filter(({ documentBytes }) => documentBytes > most);
    const sendable = statements.filter(({ documentBytes }) => documentBytes <= most);
    const failures = await this.sendUntilSettled(verb, sendable, batchLimit);
    return [
      ...hopeless.map(({ index }) => ({ index, code: Code.requestTooLarge, errmsg: '' })),
      // The name of a violated index stands in the wrapping.
      ...failures.map((it) => (it.code === Code.duplicateKey ? it : { ...it, errmsg: unwrapped(it.errmsg) })),
    ];
  }

  private async sendUntilSettled(verb: Verb, statements: Statement[], batchLimit: number): Promise<WriteFailure[]> {
    const failures: WriteFailure[] = [];
    let progress = { at: performance.now(), roundsAgo: 0 };
    for (let pending = statements, most = batchLimit; pending.length > 0;) {
      const left: Statement[] = [];
      const setbacks: NonNullable<Outcome['setback']>[] = [];
      const sendBatch = async (batch: Statement[]): Promise<void> => {
        const outcome = await this.attempt(verb, batch);
        if (!outcome) {
          for (const alone of batch) await sendBatch([alone]);
          return;
        }
        const at = (places: number[]): Statement[] => places.flatMap((place) => batch[place] ?? []);
        failures.push(...outcome.failures.map((it) => ({ ...it, index: batch[it.index]?.index ?? 0 })));
        // Replacing and deleting twice does no harm, while a second insert is charged only to be refused.
        const doubtful = verb === 'insert' ? await this.notArrived(at(outcome.unknown)) : at(outcome.unknown);
        left.push(...at(outcome.unwritten), ...doubtful);
        if (outcome.setback) setbacks.push(outcome.setback);
        // A batch that always breaks off at the same place would never get past it.
        if (doubtful.length === batch.length) most = Math.min(most, Math.ceil(batch.length / 2));
      };
      await mapConcurrently(this.batchesOf(verb, pending, most), BATCHES_AT_ONCE, sendBatch);

      const roundsAgo = left.length < pending.length ? 0 : progress.roundsAgo + 1;
      progress = { at: roundsAgo === 0 ? performance.now() : progress.at, roundsAgo };
      const failing = setbacks.find(({ throttled }) => !throttled);
      if (failing && roundsAgo >= MOST_ROUNDS_IN_VAIN) throw failing.error;
      if (setbacks[0] && performance.now() - progress.at > 2 * PATIENCE_MS) throw setbacks[0].error;
      if (failing) await sleep(backOffMs('', 2 * roundsAgo), undefined, { signal: this.work.signal });
      pending = left;
    }
    return failures;
  }

  private batchesOf(verb: Verb, statements: Statement[], most: number): Statement[][] {
    const weight = (this.budget.share() * BATCH_SECONDS) / this.budget.price(verb).value;
    return chunked(statements, most, { weight, of: ({ statement }) => weightOf(statement.length) }).flatMap((some) =>
      chunked(some, most, { weight: BATCH_BYTES, of: ({ statement }) => statement.length }),
    );
  }

  /** All waiting comes before `transmit`, which looks at the lease last. */
  private async attempt(verb: Verb, batch: Statement[]): Promise<Outcome | null> {
    const { budget, work } = this;
    const { server } = this.collection.destination;
    const price = budget.price(verb);
    const weight = batch.reduce((sum, { statement }) => sum + weightOf(statement.length), 0);
    const charge = weight * price.value;
    await budget.ceiling?.admit(charge, work);
    const ticket = await budget.provisioned.admit(charge, work);

    const bytes = batch.map(({ statement }) => statement);
    const measure = async (alone: Server): Promise<WriteReply> => {
      const reply = await this.transmit(alone, verb, bytes);
      if (!reply.writeErrors) price.saw(await lastCharge(alone, verb), weight);
      return reply;
    };
    const sent = (price.due ? server.onOwnConnection(measure) : null) ?? this.transmit(server, verb, bytes);
    const outcome = await sent.then(
      (reply) => outcomeOfReply(reply, batch.length, verb !== 'delete'),
      (error: unknown) => outcomeOfError(error, batch.length),
    );
    if (outcome?.setback?.throttled) {
      const accepted = outcome.accepted === null ? batch.length / 2 : outcome.accepted + outcome.failures.length;
      work.count('throttles', Math.max(1, Math.round(batch.length - accepted)));
      budget.provisioned.throttled(ticket, (charge * accepted) / batch.length, outcome.setback.retryAfterMs, work);
    } else {
      budget.provisioned.passed(ticket);
    }
    return outcome;
  }

  /** Another document under the same key is no arrival: the second insert then gets the server's own answer. */
  private async notArrived(inserts: Statement[]): Promise<Statement[]> {
    const keys = inserts.map(({ statement }) => keyOf(statement));
    const stored = await this.collection.destination.unfiltered().byIdentity(keys);
    return inserts.filter(({ statement }) => {
      const found = stored.get(identityOf(keyOf(statement)));
      return !found || differenceOf(statement, found, ['field-order', 'number-type']) !== null;
    });
  }
}

async function lastCharge(server: Server, verb: Verb): Promise<number | null> {
  type Statistics = { CommandName?: string; RequestCharge?: number };
  const last = await server.once<Statistics>('admin', { getLastRequestStatistics: 1 }).catch(() => null);
  return last?.CommandName?.toLowerCase() === verb ? Number(last.RequestCharge) : null;
}
