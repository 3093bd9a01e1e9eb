/** Finds, before anything is written, the ways in which a field to be deleted or randomised would arrive as it is. */
import { mapConcurrently } from '../../batching/concurrency.js';
import { encode } from '../../bson/build.js';
import type { RawValue } from '../../bson/elements.js';
import { detached, keyOf } from '../../bson/keys.js';
import { problem, type Problem } from '../../engine/assessment.js';
import type { Loss } from '../../engine/losses.js';
import type { Flow } from '../../spec/common-spec.js';
import type { Modifiers } from '../../spec/mongo-spec.js';
import { pagesOf } from '../connection/cursor.js';
import { sourceOf } from '../job/collection-pair.js';
import { CATALOG_READS_AT_ONCE, type JobTopology } from '../job/context.js';
import type { MongoPlan } from '../mapping/details.js';
import type { LossTerms } from '../modifiers/index.js';
import {
  absentFieldLoss,
  acceptance,
  compileFieldSearch,
  exposureLoss,
  exposuresOf,
  hiddenFields,
  originsOf,
  otherSpellingLoss,
} from '../modifiers/index.js';

const SAMPLE = 200;
const DOCUMENTS_PER_PAGE = 200;

/** `plans` are the collections that may be read. */
export async function maskProblems(context: JobTopology, plans: MongoPlan[], flows: Flow[]): Promise<Problem[]> {
  const problems: Problem[] = [];
  for (const [index, { modifiers, acceptLoss }] of context.spec.tasks.entries()) {
    if (!modifiers || hiddenFields(modifiers).length === 0) continue;
    const own = plans.filter(({ task, details }) => task === index && !['view', 'timeseries'].includes(details.kind));
    const check = new MaskCheck(context, `tasks[${index}]`, modifiers, acceptLoss, own);
    problems.push(...(await check.problems(flows[index]?.capture ?? false)));
  }
  return problems;
}

class MaskCheck {
  /** The hidden fields that some document has, in whatever spelling. */
  private readonly seen = new Set<string>();
  private hasDocuments = false;
  private readonly fieldsFoundIn: ReturnType<typeof compileFieldSearch>;

  constructor(
    private readonly context: JobTopology,
    private readonly subject: string,
    private readonly modifiers: Modifiers,
    private readonly acceptLoss: string[],
    private readonly plans: MongoPlan[],
  ) {
    this.fieldsFoundIn = compileFieldSearch(modifiers);
  }

  async problems(isStreamed: boolean): Promise<Problem[]> {
    const exposures = exposuresOf(this.modifiers);
    const problems = exposures.map((exposure) =>
      lossProblem(
        this.subject,
        this.lossOfTask((terms) => exposureLoss(terms, exposure)),
        `Randomise or delete "${exposure.place}" too.`,
      ),
    );
    const misspelt = await mapConcurrently(this.plans, CATALOG_READS_AT_ONCE, (plan) => this.sample(plan));
    problems.push(...misspelt.flat());
    // Without documents an offline copy has nothing to leak, while a stream may bring some at any time.
    if (!this.hasDocuments && !isStreamed) return problems;
    for (const field of hiddenFields(this.modifiers)) {
      if (this.seen.has(field) || exposures.some((it) => it.field === field)) continue;
      const loss = this.lossOfTask((terms) => absentFieldLoss(terms, field));
      if (!loss.accepted && !(await this.occursAnywhere(field)))
        problems.push(lossProblem(this.subject, loss, 'Correct its name. A nested field needs its whole path.'));
    }
    return problems;
  }

  /** A document with another spelling that the sample lacks is rejected when its turn comes. */
  private async sample({ details, source: owner }: MongoPlan): Promise<Problem[]> {
    const source = sourceOf(this.context, details);
    const misspelt = new Map<string, { field: string; spelling: string; keys: RawValue[] }>();
    for await (const page of pagesOf(source.unfiltered().find({ limit: SAMPLE }), DOCUMENTS_PER_PAGE)) {
      for (const document of page.documents()) {
        this.hasDocuments = true;
        for (const { field, spelling } of this.fieldsFoundIn(document)) {
          this.seen.add(field);
          if (spelling === null) continue;
          const entry = misspelt.get(spelling) ?? { field, spelling, keys: [] };
          misspelt.set(spelling, entry);
          entry.keys.push(detached(keyOf(document)));
        }
      }
    }
    const problems: Problem[] = [];
    for (const { field, spelling, keys } of misspelt.values()) {
      // What the filter leaves out leaks nothing.
      if (source.filtered && (await source.existing(keys)).size === 0) continue;
      const loss = otherSpellingLoss({ owner, acceptLoss: this.acceptLoss }, field, spelling);
      problems.push(lossProblem(owner, loss, `Name "${spelling}" in the modifier.`));
    }
    return problems;
  }

  /** The server searches, and stops at the first match. Only a name that is wrong costs it a pass over everything. */
  private async occursAnywhere(field: string): Promise<boolean> {
    const origins = originsOf(this.modifiers, field);
    // A query would take such a name for an operator.
    const isQueryable = origins.every((path) => path.split('.').every((name) => /^[^$]/.test(name)));
    const filter = isQueryable ? encode({ $or: origins.map((path) => ({ [path]: { $exists: true } })) }) : null;
    for (const { details } of this.plans.toSorted((a, b) => a.estimatedBytes - b.estimatedBytes)) {
      const source = sourceOf(this.context, details).unfiltered().where(filter);
      for await (const page of pagesOf(source.find({ filter: source.matching() }), filter ? 1 : DOCUMENTS_PER_PAGE)) {
        if (page.documents().some((document) => this.fieldsFoundIn(document).some((it) => it.field === field)))
          return true;
      }
    }
    return false;
  }

  /** It is accepted for the task as a whole, or for each of its collections. */
  private lossOfTask(lossOf: (terms: LossTerms) => Loss): Loss {
    const { acceptLoss, plans } = this;
    const loss = lossOf({ owner: '*', acceptLoss });
    const byEach = plans.length > 0 && plans.every(({ source }) => lossOf({ owner: source, acceptLoss }).accepted);
    return { ...loss, accepted: loss.accepted || byEach };
  }
}

function lossProblem(subject: string, loss: Loss, remedy: string): Problem {
  return loss.accepted
    ? problem('note', subject, `Accepted loss ${loss.name}. ${loss.then}`)
    : { ...problem('error', subject, loss.what, `${remedy} ${acceptance(loss)}`), loss: loss.name };
}
