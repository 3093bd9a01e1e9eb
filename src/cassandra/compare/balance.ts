/** A table's balance, from what the checks have read of both clusters. Nothing in it comes from the copy. */
import type { CollectionWork } from '../../engine/work.js';
import { type Balance, balanceOf } from '../../job/balance.js';
import { filtersRows } from '../../spec/cassandra-spec.js';
import type { Details, EngineContext } from '../job/context.js';
import type { TablePair } from '../job/table-pair.js';
import { filtersTokens, isSampled } from '../job/token-ranges.js';
import { type Count, countBriefly } from '../read/count.js';
import { expectedRows } from './method.js';

export async function balanceFor(
  context: EngineContext,
  work: CollectionWork<Details>,
  pair: TablePair,
): Promise<Balance> {
  const [source, destination] = await Promise.all([
    originFigures(context, work, pair),
    targetFigures(context, work, pair),
  ]);
  return balanceOf(source.figures, destination.figures, { exact: source.exact && destination.exact });
}

interface Side<Figures> {
  figures: Partial<Figures> & { held: number };
  exact: boolean;
}

async function originFigures(
  context: EngineContext,
  work: CollectionWork<Details>,
  { mapping }: TablePair,
): Promise<Side<Balance['source']>> {
  const { collection } = work;
  const { compare = {}, extras = {}, recheck } = collection.tallies;
  const { read = 0, leftOut = 0, expired = 0, arrived = 0, findings = 0 } = compare;
  const isCounted = collection.details.verification?.by === 'counts';
  // The comparison never sees the rows that a CQL condition leaves out, so those are counted apart.
  const inRanges = isCounted ? (extras.atOrigin ?? 0) : Math.max(read, extras.atOrigin ?? 0);
  const isSample = isSampled(work);
  const whole = isSample || filtersTokens(context) ? await countBriefly(context.origin, mapping.origin, work) : null;
  const { outside, exact } = beyond(inRanges, whole);
  const unread = isSample ? { notCompared: outside } : {};
  const filtered = isSample ? 0 : outside;
  const atTarget = (recheck ? recheck.matched : extras.read) ?? 0;
  const figures = isCounted
    ? { leftOut: filtered, arrived: Math.min(inRanges, atTarget) }
    : { leftOut: filtered + inRanges - read + leftOut, expired, arrived, findings };
  return { figures: { held: inRanges + outside, ...figures, ...unread }, exact: exact && !extras.unreadable };
}

async function targetFigures(
  context: EngineContext,
  work: CollectionWork<Details>,
  pair: TablePair,
): Promise<Side<Balance['destination']>> {
  const { spec } = context;
  const { tallies, details } = work.collection;
  const {
    read = 0,
    matched = read,
    extra = 0,
    expired = 0,
    otherSources = 0,
    ...rest
  } = tallies.recheck ?? tallies.extras ?? {};
  const { unequal = 0, mayVanish = 0, findings: unsettled = 0 } = tallies.compare ?? {};
  // Without the config's word, only the very rows that were there before the copy are other people's.
  const isWhole = !isSampled(work) && !(pair.keepsTokens && filtersTokens(context));
  const known = !isWhole || rest.othersChecksum === details.othersChecksum ? (details.othersAtStart ?? 0) : 0;
  const others =
    (rest.otherConstants ?? 0) + Math.min(rest.others ?? 0, spec.existingDocuments === 'others' ? Infinity : known);
  const expected = expectedRows(work.collection);
  const isSample = isSampled(work);
  const { mergesRows } = pair.mapping;
  // Where the tokens differ, a sample of the target has other rows than the origin's sample.
  const isSameRows = !isSample || pair.keepsTokens;
  const mayBeGone = mergesRows || details.verification?.by === 'counts' ? expected : mayVanish;
  const compared = isSameRows ? Math.max(Math.min(expected, matched), expected - mayBeGone) : expected;
  const different = Math.min(compared, mergesRows ? (await pair.findings.count()).different : unequal);
  const surplus = isSameRows ? Math.max(0, matched - compared) : 0;
  const leftOut = filtersRows(spec.filter) ? surplus : 0;
  // Such as the earlier copy of a row that cannot be converted now.
  const ofRejected = Math.min(surplus - leftOut, unsettled);
  const figures = {
    ...{ arrived: compared - different, leftOut, expired, otherSources, others },
    findings: different + extra + ofRejected,
  };
  const whole = isWhole ? null : await countBriefly(context.target, pair.mapping.target, work);
  const seen = isSameRows ? read : read - matched + expected;
  const { outside, exact } = beyond(seen, whole);
  return { figures: { held: seen + outside, ...figures, notCompared: outside }, exact };
}

/** The rows of the whole table that lie outside the ranges which were read. */
function beyond(seen: number, whole: Count | null): { outside: number; exact: boolean } {
  if (!whole) return { outside: 0, exact: true };
  return { outside: Math.max(0, whole.rows - seen), exact: whole.exact && whole.rows >= seen };
}
