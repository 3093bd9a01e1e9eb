// The figures behind a verdict, as plain text.
import { type Balance, type DestinationBalance, isWholeCopy, unaccountedFor } from '../../job/balance.js';
import type { NameList } from '../../job/scope.js';
import type { CollectionStatus, JobStatus } from '../../job/status.js';
import { counted, formatNumber } from './format.js';
import { type Column, type Table, tableOf } from './table.js';

type Side = 'source' | 'destination';
type Balanced = CollectionStatus & { balance: Balance };

const PARTS: [title: string, figure: Exclude<keyof DestinationBalance, 'held'>][] = [
  ['Left out', 'leftOut'],
  ['Expired', 'expired'],
  ['Arrived', 'arrived'],
  ['Not compared', 'notCompared'],
  ['Other sources', 'otherSources'],
  ["Others'", 'others'],
  ['Findings', 'findings'],
];

/** One for each side. In each row the other figures add up to the first. */
export function balanceTables(collections: CollectionStatus[]): [source: Table, destination: Table] {
  const balanced = collections.filter((it): it is Balanced => it.balance !== undefined);
  return [tableOf(balanced, columnsOf('source')), tableOf(balanced, columnsOf('destination'))];
}

function columnsOf(side: Side): Column<Balanced>[] {
  const figure = (title: string, of: (balance: Balance) => number, always = false): Column<Balanced> => ({
    title,
    numeric: true,
    cell: ({ balance }) => formatNumber(of(balance)),
    when: ({ balance }) => always || of(balance) !== 0,
  });
  const partOf = (figures: Partial<DestinationBalance>, name: keyof DestinationBalance): number => figures[name] ?? 0;
  return [
    { title: `At the ${side}`, cell: (collection) => collection[side] },
    {
      title: 'Held',
      numeric: true,
      cell: ({ balance }) => `${balance.exact ? '' : 'about '}${formatNumber(balance[side].held)}`,
    },
    ...PARTS.map(([title, name]) => figure(title, (it) => partOf(it[side], name), name === 'arrived')),
    figure('Unaccounted', (it) => unaccountedFor(it[side])),
  ];
}

/** The collections that have no part in the tables. */
export function otherCollectionsOf({ excluded, onlyAtDestination }: JobStatus, most = Infinity): string[] {
  const sentence = (title: string, list: NameList | undefined): string[] => {
    if (!list) return [];
    const names = list.names.slice(0, most);
    const rest = list.count > names.length ? `, and ${formatNumber(list.count - names.length)} more` : '';
    return [`${title}: ${names.join(', ')}${rest}.`];
  };
  return [
    ...sentence('Left out by an exclusion', excluded),
    ...sentence('Only at the destination, and left alone', onlyAtDestination),
  ];
}

/** Whether nothing was left out or changed, and the destination holds nothing else. */
export function areSidesEqual({ collections, scope, onlyAtDestination }: JobStatus): boolean {
  const isUnshaped = !scope || (scope.rules.length === 0 && !scope.rulesOmitted);
  return isUnshaped && !onlyAtDestination && collections.every(({ balance }) => !balance || isWholeCopy(balance));
}

/** What a good verdict does not say by itself. */
export function remaindersOf({ collections }: JobStatus): string[] {
  const leftOut = collections.reduce((sum, { balance }) => sum + (balance?.source.leftOut ?? 0), 0);
  // Sources that are merged each report the same destination.
  const byDestination = new Map(collections.map((it) => [it.destination, it.balance?.destination.others ?? 0]));
  const others = [...byDestination.values()].reduce((sum, count) => sum + count, 0);
  const about = collections.some(({ balance }) => balance?.exact === false) ? 'about ' : '';
  return [
    ...(leftOut > 0 ? [`A filter left out ${about}${counted(leftOut, 'document')}.`] : []),
    ...(others > 0 ? [`The destination also holds ${about}${counted(others, 'document')} of other origin.`] : []),
  ];
}
