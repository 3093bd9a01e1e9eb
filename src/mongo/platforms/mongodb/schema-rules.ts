/** What an older MongoDB lacks of a newer one's schema. */
import { elementsOf, fieldOf, isContainer, type RawValue } from '../../../bson/elements.js';
import type { Settings } from '../../catalog/settings.js';
import { isShardKeyIndex, shardPathsOf } from '../../mapping/shard-key.js';
import { type Feature, featuresOf } from '../../platform/features.js';
import type { IndexLayout, IndexObjections, SchemaRules } from '../../platform/schema-rules.js';
import { incompatibilityOf, shapeOf } from '../../platform/schema-rules.js';

const FEATURES_SINCE: Record<string, Release> = {
  recordPreImages: 'v4_4',
  timeseries: 'v5_0',
  clustered: 'v6_0',
  changeStreamPreAndPostImages: 'v6_0',
};

/** Stages and operators in views and validators, by the release that brought them. */
const OPERATORS_SINCE: [Release, string][] = [
  ['v4_2', '$set $unset $replaceWith $regexMatch $regexFind $regexFindAll $round $sin $cos $tan'],
  ['v4_4', '$unionWith $function $accumulator $replaceAll $replaceOne $isNumber $binarySize $bsonSize $rand'],
  ['v5_0', '$setWindowFields $dateAdd $dateDiff $dateSubtract $dateTrunc $getField $setField $unsetField'],
  ['v6_0', '$densify $fill $documents $sortArray $top $topN $bottom $bottomN $firstN $lastN $maxN $minN $tsSecond'],
  ['v7_0', '$median $percentile $bitAnd $bitOr $bitXor $bitNot'],
];

/** Gives the words for a release that the server is older than, and false for any other. */
type Needs = (release: Release | undefined) => string | false;

export function schemaRulesOf(wireVersion: number): SchemaRules {
  const needs: Needs = (release) =>
    release !== undefined && wireVersion < WIRE_VERSION[release] && `needs ${releaseName(release)}`;
  return {
    unsupportedFeatures: (options) =>
      featuresOf(options.keys()).flatMap((feature) => {
        const lack = lackOf(feature, options, needs);
        return lack ? [{ ...feature, noun: `${feature.noun}${lack}` }] : [];
      }),
    indexIncompatibility: (index, layout) => incompatibilityOf(index, objectionsTo(index, layout, needs)),
    isImplicitIndex: (index, { shardPattern }) => shardPattern !== undefined && isShardKeyIndex(index, shardPattern),
    removedIndexTypes: needs('v5_0') ? [] : ['geoHaystack'],
  };
}

/** Continues the feature's noun. */
function lackOf({ name }: Feature, options: Settings, needs: Needs): string | null {
  const whole = needs(Object.hasOwn(FEATURES_SINCE, name) ? FEATURES_SINCE[name] : undefined);
  if (whole) return `, which ${whole}`;
  const used = namesIn(options.get(name === 'view' ? 'pipeline' : name));
  if (name === 'timeseries' && used.includes('bucketRoundingSeconds') && needs('v7_0')) {
    return ` with bucketRoundingSeconds, which ${needs('v7_0')}`;
  }
  for (const [release, operators] of OPERATORS_SINCE.toReversed()) {
    const operator = needs(release) && operators.split(' ').find((it) => used.includes(it));
    if (operator) return ` with ${operator}, which ${needs(release)}`;
  }
  return null;
}

function objectionsTo(index: Buffer, layout: IndexLayout, needs: Needs): IndexObjections {
  const { paths, kinds } = shapeOf(index);
  const since = (release: Release, applies: boolean, what: string): string | false =>
    applies && needs(release) && `${what} ${needs(release)}`;
  const isWildcard = paths.some((path) => path.endsWith('$**'));
  const filter = namesIn(fieldOf(index, 'partialFilterExpression'));
  const shardPaths = shardPathsOf(layout);
  const spansShards =
    paths[0] !== '_id' &&
    shardPaths.some((path, at) => paths[at] !== path) &&
    `a unique index must start with the shard key ${shardPaths.join(', ')}`;
  return {
    impossible: [
      since('v4_2', isWildcard, 'a wildcard index'),
      since('v7_0', isWildcard && paths.length > 1, 'a compound wildcard index'),
      since('v4_4', kinds.includes('hashed') && paths.length > 1, 'a compound hashed index'),
      since('v6_0', filter.includes('$in') || filter.includes('$or'), 'a partial filter with $in or $or'),
    ],
    settings: {
      hidden: since('v4_4', true, 'a hidden index'),
      prepareUnique: since('v6_0', true, 'prepareUnique') || spansShards,
      unique: spansShards,
    },
  };
}

/** The field names at any depth, apart from those in constants. */
function namesIn(value: RawValue | null | undefined): string[] {
  if (!value || !isContainer(value)) return [];
  return elementsOf(value.bytes).flatMap((it) => (it.name === '$literal' ? [] : [it.name, ...namesIn(it.value)]));
}

/** The `maxWireVersion` in the handshake of each release. */
export const WIRE_VERSION = { v4_0: 7, v4_2: 8, v4_4: 9, v5_0: 13, v6_0: 17, v7_0: 21, v8_0: 25, v9_0: 29 };

export type Release = keyof typeof WIRE_VERSION;

function releaseName(release: Release): string {
  return `MongoDB ${release.slice(1).replace('_', '.')}`;
}
