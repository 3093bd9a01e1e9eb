import type { RawValue } from '../../bson/elements.js';
import { identityOf, showKey } from '../../bson/keys.js';
import type { Finding } from '../../job/findings.js';
import type { Reason } from '../../job/permit.js';
import { DocferryError } from '../../messages/errors.js';
import { shellWord } from '../../messages/wording.js';
import { FOREIGN } from '../../store/claims.js';
import { type Match, matchAll } from '../compare/matching.js';
import type { CollectionPair } from '../job/collection-pair.js';
import { findingAbout, type MappedDocument, mayRelocate, relocated, relocatedKey } from '../job/mapped-document.js';
import type { OwnershipPair } from '../job/pair-roles.js';
import type { Details } from '../mapping/details.js';
import { existingOf } from '../mapping/existing-documents.js';
import { noteSourceKeyFound } from '../ownership/existing.js';

/** Fewer documents cost the server less time than a round trip may take. */
const WORTH_A_LOOK = 200;

export interface Placement {
  inserts: MappedDocument[];
  replacements: MappedDocument[];
  /** They are at the destination already. */
  equal: MappedDocument[];
  /** Conflicts that the config says to pass over, and differences that may not be overwritten. */
  findings: Finding[];
}

/** Whether, given a reason, a document at the destination may be replaced without asking whose it is. */
export function overwritesFreely({ ownership }: Details): boolean {
  return ownership !== 'shared';
}

/**
 * A shared destination's documents are claimed where it must be known later which are ours: to stream changes to them,
 * or to tell those that the source has deleted since from other people's.
 */
function keepsClaims({ details, streamed, task }: Pick<CollectionPair, 'details' | 'streamed' | 'task'>): boolean {
  const mayHoldOthers =
    task.existingDocuments === 'others' || (details.foreignDocuments > 0 && details.existing !== 'own-copy');
  return details.ownership === 'shared' && (streamed || mayHoldOthers);
}

/** Decides for each document, by what is under its key: nothing to do, insert, replace, or a conflict. */
export async function place(
  pair: OwnershipPair & Pick<CollectionPair, 'finishedBefore' | 'names' | 'tolerate'>,
  mappedDocuments: MappedDocument[],
  reason: Reason | null,
): Promise<Placement> {
  const matches = await matchAll(pair, mappedDocuments);
  // A repair or recopy says in words that it overwrites, where no conflict policy says otherwise.
  const overwrites =
    reason?.reason === 'consent' && !reason.sparesForeignWrites && pair.task.conflictPolicy === 'NOTHING';
  const ours = await whichAreOurs(pair, matches, overwrites);
  const placement: Placement = { inserts: [], replacements: [], equal: [], findings: [] };
  const taken = new Set<string>();
  for (const [index, { mapped, found, difference }] of matches.entries()) {
    if (found && !difference) {
      placement.equal.push(mapped);
      continue;
    }
    const identity = identityOf(mapped.key);
    if (ours[index] && !taken.has(identity)) {
      if (difference && !reason) placement.findings.push(findingAbout('different', mapped.sourceKey, difference));
      else (found ? placement.replacements : placement.inserts).push(mapped);
      taken.add(identity);
    } else if (pair.task.conflictPolicy === 'RANDOM_ID') {
      placement.inserts.push(relocated(pair, mapped));
    } else if (pair.task.conflictPolicy === 'IGNORE') {
      const reason = 'the destination holds a different document under this key';
      placement.findings.push(findingAbout('rejected', mapped.sourceKey, { reason, ignored: true }));
    } else if (difference && pair.siblings.length === 0 && existingOf(pair) === 'earlier-copy') {
      placement.findings.push(findingAbout('different', mapped.sourceKey, difference));
    } else {
      throw new DocferryError(
        'failed',
        `${pair.names.destination} on ${pair.destination.server.title} already holds a different document with the key ${showKey(mapped.key)}.`,
        `${pair.task.existingDocuments === 'others' ? 'Remove' : 'If the destination is an earlier copy, set "existingDocuments": "earlier-copy" in the task. Otherwise remove'} that document, or set uniqueConstraintViolationHandling to IGNORE or RANDOM_ID. Then run again. To replace it with the source's document: docferry retry ${pair.job.name} --recopy ${shellWord(pair.names.source)}`,
      );
    }
  }
  return placement;
}

/**
 * For documents that may replace whatever is there. Behind a fence a server inserts five times as fast as it upserts,
 * so in a large batch it pays to ask which keys are new.
 */
export async function placeUncompared(
  { destination, details, ordered }: Pick<CollectionPair, 'destination' | 'details' | 'ordered'>,
  mappedDocuments: MappedDocument[],
): Promise<Placement> {
  const placement: Placement = { inserts: [], replacements: [], equal: [], findings: [] };
  const isPlain = details.kind === 'collection' && !ordered && details.collations.destination === null;
  if (!isPlain || !destination.server.capabilities.fence || mappedDocuments.length < WORTH_A_LOOK) {
    return { ...placement, replacements: mappedDocuments };
  }
  const existing = await destination.unfiltered().existing(mappedDocuments.map(({ key }) => key));
  for (const mapped of mappedDocuments) {
    (existing.has(identityOf(mapped.key)) ? placement.replacements : placement.inserts).push(mapped);
  }
  return placement;
}

/** The destination's keys that must go when these keys have left the source. */
export async function removable(pair: OwnershipPair, keys: RawValue[]): Promise<RawValue[]> {
  if (overwritesFreely(pair.details)) return keys;
  const owners = await pair.claims.owners(keys.map(identityOf));
  const moved = mayRelocate(pair) ? keys.map((key) => relocatedKey(pair.job.name, pair.id, key)) : [];
  return [...keys.filter((_, index) => owners[index] === pair.id), ...moved];
}

/** For keys that were removed, or whose first write was refused. */
export async function giveUpClaims(
  pair: Pick<CollectionPair, 'claims' | 'details' | 'streamed' | 'task'>,
  keys: RawValue[],
): Promise<void> {
  if (keys.length > 0 && keepsClaims(pair)) await pair.claims.giveUp(keys.map(identityOf));
}

async function whichAreOurs(
  pair: OwnershipPair & Pick<CollectionPair, 'finishedBefore'>,
  matches: Match[],
  overwrites: boolean,
): Promise<boolean[]> {
  if (overwritesFreely(pair.details)) return matches.map(() => true);
  if (keepsClaims(pair)) return claim(pair, matches, overwrites);
  // Two sources must not take turns at one key.
  const contested = new Set<string>();
  const differing = matches.filter(({ difference }) => difference).map(({ mapped }) => mapped.key);
  for (const sibling of overwrites ? pair.siblings : []) {
    for (const identity of await sibling.source.existing(differing)) contested.add(identity);
  }
  return matches.map(
    ({ mapped, found, moved }) => !found || moved || (overwrites && !contested.has(identityOf(mapped.key))),
  );
}

/** A key becomes ours, before it is written, if it is free, holds our bytes already, or may be overwritten. */
async function claim(
  pair: Pick<CollectionPair, 'claims' | 'details' | 'finishedBefore' | 'id'>,
  matches: Match[],
  overwrites: boolean,
): Promise<boolean[]> {
  const { claims, id } = pair;
  const identities = matches.map(({ mapped }) => identityOf(mapped.key));
  const before = await claims.owners(identities);
  // A claim precedes each write, so a document without one was there before.
  const wasThere = matches.some(({ found, moved }, index) => found && !moved && before[index] === undefined);
  if (wasThere && pair.details.existing === 'unrelated' && !pair.finishedBefore) await noteSourceKeyFound(claims, id);
  const available = (owner: string | undefined): string[] =>
    identities.filter(
      (_, index) => before[index] === owner && (overwrites || !matches[index]?.difference) && !matches[index]?.moved,
    );
  const [unclaimed, vacated] = [available(undefined), available(FOREIGN)];
  await claims.stake(unclaimed, id);
  await claims.takeOver(vacated, id);
  // Another source may have staked the same key a moment earlier.
  const owners = unclaimed.length + vacated.length > 0 ? await claims.owners(identities) : before;
  return matches.map(({ moved }, index) => moved || owners[index] === id);
}
