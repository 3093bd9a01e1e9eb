export interface TimeZone {
  /** Milliseconds ahead of UTC. */
  offsetAt(instant: number): number;
  nameAt(instant: number, style: 'short' | 'long'): string;
}

const DAY = 86_400_000;
const MOST_CACHED_DAYS = 50_000;
const ZERO_OFFSET_NAMES = new Map([
  ['UTC', 'Coordinated Universal Time'],
  ['GMT', 'Greenwich Mean Time'],
]);

/** `UTC`, `GMT`, an offset as `+hh:mm`, or an IANA name. */
export function timeZoneOf(id: string): TimeZone {
  const longName = ZERO_OFFSET_NAMES.get(id.toUpperCase());
  if (longName) return { offsetAt: () => 0, nameAt: (_, style) => (style === 'long' ? longName : id.toUpperCase()) };
  if (!/^[+-]/.test(id)) return namedZone(id);
  const offset = parseOffset(id);
  return { offsetAt: () => offset, nameAt: () => `GMT${id}` };
}

function parseOffset(text: string): number {
  const [, sign, hours = 0, minutes = 0, seconds = 0] = /([+\u2212-])(\d\d):(\d\d)(?::(\d\d))?$/.exec(text) ?? [];
  return (sign === '+' ? 1000 : -1000) * (Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds));
}

function namedZone(timeZone: string): TimeZone {
  const namer = (locale: string, timeZoneName: 'short' | 'long' | 'longOffset'): ((instant: number) => string) => {
    let format: Intl.DateTimeFormat | undefined;
    return (instant) => {
      format ??= new Intl.DateTimeFormat(locale, { timeZone, timeZoneName });
      return format.formatToParts(instant).find(({ type }) => type === 'timeZoneName')?.value ?? '';
    };
  };
  const offsetName = namer('en-US', 'longOffset');
  const longName = namer('en-US', 'long');
  // Each locale knows the abbreviations of its own part of the world.
  const shortNames = ['en-US', 'en-GB', 'en-AU', 'en-IN', 'en-ZA', 'en-CA', 'ja-JP'].map((locale) =>
    namer(locale, 'short'),
  );
  const abbreviations = new Map<string, string | undefined>();

  // Intl takes microseconds for each question. A day that starts and ends on the same offset has no other.
  const offsetsByDay = new Map<number, number>();
  const offsetOfDay = (day: number): number => {
    if (offsetsByDay.size > MOST_CACHED_DAYS) offsetsByDay.clear();
    const offset = offsetsByDay.get(day) ?? parseOffset(offsetName(day * DAY));
    offsetsByDay.set(day, offset);
    return offset;
  };

  return {
    offsetAt(instant) {
      const day = Math.floor(instant / DAY);
      const offset = offsetOfDay(day);
      return offset === offsetOfDay(day + 1) ? offset : parseOffset(offsetName(instant));
    },
    nameAt(instant, style) {
      const name = longName(instant);
      if (style === 'long') return name;
      if (!abbreviations.has(name)) {
        abbreviations.set(
          name,
          shortNames.map((shortName) => shortName(instant)).find((short) => /^\w+$/.test(short)),
        );
      }
      return abbreviations.get(name) ?? offsetName(instant);
    },
  };
}
