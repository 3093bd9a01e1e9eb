/** What a destination has refused. It is kept on the collection's record, since a failed build may have taken hours. */
import type { Loss } from '../../engine/losses.js';
import { digestOf } from '../../store/digest.js';
import { indexName } from '../catalog/collections.js';
import { documentOfSettings, type Settings } from '../catalog/settings.js';
import type { SchemaTarget } from '../job/schema-target.js';
import type { Refusal } from '../mapping/details.js';
import { type Feature, featuresOf } from '../platform/features.js';
import { lossNamed } from './losses.js';

/** An index or a feature, as the source defines it now. */
export interface SchemaPart extends Omit<Refusal, 'reason'> {
  noun: string;
  then: string;
}

export function indexPart(index: Buffer): SchemaPart {
  const name = indexName(index);
  return { part: `index:${name}`, digest: digestOf(index, 12), noun: `the index ${name}`, then: 'It is not built.' };
}

export function featurePart({ name, noun, then, options }: Feature, wanted: Settings): SchemaPart {
  const definition = documentOfSettings(new Map([...wanted].filter(([option]) => options.includes(option))));
  return { part: name, digest: digestOf(definition, 12), noun: noun.replace(/^a /, 'the '), then };
}

/** The feature that the option belongs to, also if the source no longer has the option. */
export function optionPart(option: string, wanted: Settings): SchemaPart {
  const feature = featuresOf(new Set([...wanted.keys(), option])).find(({ options }) => options.includes(option));
  return featurePart(feature as Feature, wanted);
}

export function refusedLoss(target: SchemaTarget, { part, noun, then }: SchemaPart, reason: string): Loss {
  return lossNamed(target, part, `The destination refused ${noun}: ${reason}.`, then);
}

export class Refusals {
  private readonly byPart: Map<string, Refusal>;

  /** With `asksAgain`, a refusal that is not accepted is put to the test: its cause may have been fixed. */
  constructor(
    private readonly target: SchemaTarget,
    private readonly asksAgain = false,
  ) {
    this.byPart = new Map(target.details.refusals?.map((refusal) => [refusal.part, refusal]));
  }

  /** Null unless this very definition has been refused. */
  lossOf(part: SchemaPart): Loss | null {
    const refusal = this.byPart.get(part.part);
    return refusal?.digest === part.digest ? refusedLoss(this.target, part, refusal.reason) : null;
  }

  /** Whether to ask the destination for the part. If so, what it said before is forgotten. */
  mayAskFor(part: SchemaPart): boolean {
    const loss = this.lossOf(part);
    if (loss && (loss.accepted || !this.asksAgain)) return false;
    this.byPart.delete(part.part);
    return true;
  }

  add({ part, digest }: SchemaPart, reason: string): void {
    this.byPart.set(part, { part, digest, reason });
  }

  all(): Refusal[] {
    return [...this.byPart.values()];
  }
}
