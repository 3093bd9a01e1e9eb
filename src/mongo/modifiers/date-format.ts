import { type TimeZone, timeZoneOf } from './time-zone.js';

const DAY = 86_400_000;
const MONTHS = 'January February March April May June July August September October November December'.split(' ');
const WEEKDAYS = 'Sunday Monday Tuesday Wednesday Thursday Friday Saturday'.split(' ');

// Days are counted from 1970-01-01. Like Java's, the calendar is Julian before 1582-10-15.
const FIRST_GREGORIAN_DAY = -141_427;
const JULIAN_MARCH_OF_YEAR_ZERO = -719_470;

interface CalendarDate {
  /** 0 is 1 BC. */
  year: number;
  /** 0 is January. */
  month: number;
  dayOfMonth: number;
}

interface Moment extends CalendarDate {
  instant: number;
  zone: TimeZone;
  offset: number;
  day: number;
  /** Milliseconds since local midnight. */
  time: number;
}

/** Writes a pattern letter that occurs `count` times in a row. */
type Letter = (moment: Moment, count: number) => string;

const number =
  (valueOf: (moment: Moment) => number): Letter =>
  (moment, count) =>
    padded(valueOf(moment), count);

const hour = ({ time }: Moment): number => Math.floor(time / 3_600_000);
const month: Letter = (moment, count) =>
  count < 3 ? padded(moment.month + 1, count) : word(MONTHS[moment.month], count);

/** As in the US locale: weeks start on Sunday, and week 1 is the one with 1 January. */
const LETTERS: Record<string, Letter> = {
  G: ({ year }) => (year > 0 ? 'AD' : 'BC'),
  y: ({ year }, count) => yearText(year > 0 ? year : 1 - year, count),
  Y: ({ day }, count) => yearText(dateOf(saturdayOf(day)).year, count),
  M: month,
  L: month,
  w: number(({ day }) => Math.floor((saturdayOf(day) - newYearsDay(dateOf(saturdayOf(day)).year)) / 7) + 1),
  W: number(({ day, dayOfMonth }) => Math.floor((dayOfMonth + 5 - weekdayOf(day)) / 7) + 1),
  D: number(({ day, year }) => day - newYearsDay(year) + 1),
  d: number(({ dayOfMonth }) => dayOfMonth),
  F: number(({ dayOfMonth }) => Math.ceil(dayOfMonth / 7)),
  E: ({ day }, count) => word(WEEKDAYS[weekdayOf(day)], count),
  u: number(({ day }) => weekdayOf(day) || 7),
  a: (moment) => (hour(moment) < 12 ? 'AM' : 'PM'),
  H: number(hour),
  k: number((moment) => hour(moment) || 24),
  K: number((moment) => hour(moment) % 12),
  h: number((moment) => hour(moment) % 12 || 12),
  m: number(({ time }) => Math.floor(time / 60_000) % 60),
  s: number(({ time }) => Math.floor(time / 1000) % 60),
  S: number(({ time }) => time % 1000),
  z: ({ zone, instant }, count) => zone.nameAt(instant, count < 4 ? 'short' : 'long'),
  Z: ({ offset }) => offsetText(offset, 2),
  X: ({ offset }, count) => (offset === 0 ? 'Z' : offsetText(offset, count)),
};

/** Formats milliseconds since 1970 as Java's SimpleDateFormat does. The config has checked the pattern. */
export function compileDateFormat(pattern: string, timeZone: string): (instant: number) => string {
  const zone = timeZoneOf(timeZone);
  const tokens = [...pattern.matchAll(/([A-Za-z])\1*|''|'((?:[^']|'')*)'|[^A-Za-z']+/g)];
  const parts = tokens.map(([token, letter, quotation]): ((moment: Moment) => string) => {
    if (letter === undefined) {
      const text = (quotation ?? token).replaceAll("''", "'");
      return () => text;
    }
    const write = LETTERS[letter];
    if (!write) throw new Error(`SimpleDateFormat has no pattern letter ${letter}`);
    return (moment) => write(moment, token.length);
  });
  return (instant) => {
    const offset = zone.offsetAt(instant);
    const day = Math.floor((instant + offset) / DAY);
    const { year, month, dayOfMonth } = dateOf(day);
    const moment = { year, month, dayOfMonth, instant, zone, offset, day, time: instant + offset - day * DAY };
    let text = '';
    for (const part of parts) text += part(moment);
    return text;
  };
}

function dateOf(day: number): CalendarDate {
  if (day >= FIRST_GREGORIAN_DAY) {
    const date = new Date(day * DAY);
    return { year: date.getUTCFullYear(), month: date.getUTCMonth(), dayOfMonth: date.getUTCDate() };
  }
  // In years that start in March, the leap day comes last, and every five months have 153 days.
  const days = day - JULIAN_MARCH_OF_YEAR_ZERO;
  const marchYear = Math.floor((4 * days + 3) / 1461);
  const dayOfYear = days - Math.floor((1461 * marchYear) / 4);
  const months = Math.floor((5 * dayOfYear + 2) / 153);
  return {
    year: months < 10 ? marchYear : marchYear + 1,
    month: (months + 2) % 12,
    dayOfMonth: dayOfYear - Math.floor((153 * months + 2) / 5) + 1,
  };
}

function newYearsDay(year: number): number {
  if (year > 1582) return Date.UTC(year, 0, 1) / DAY;
  return JULIAN_MARCH_OF_YEAR_ZERO + Math.floor((1461 * (year - 1)) / 4) + 306;
}

/** 0 is Sunday. */
function weekdayOf(day: number): number {
  return (((day + 4) % 7) + 7) % 7;
}

function saturdayOf(day: number): number {
  return day + 6 - weekdayOf(day);
}

function padded(value: number, digits: number): string {
  return (value < 0 ? '-' : '') + String(Math.abs(value)).padStart(digits, '0');
}

function yearText(year: number, count: number): string {
  return padded(count === 2 ? year % 100 : year, count);
}

function word(name: string | undefined, count: number): string {
  return (name ?? '').slice(0, count < 4 ? 3 : undefined);
}

function offsetText(offset: number, count: number): string {
  const minutes = Math.trunc(Math.abs(offset) / 60_000);
  const hours = `${offset < 0 && minutes > 0 ? '-' : '+'}${padded(Math.floor(minutes / 60), 2)}`;
  return count === 1 ? hours : `${hours}${count === 3 ? ':' : ''}${padded(minutes % 60, 2)}`;
}
