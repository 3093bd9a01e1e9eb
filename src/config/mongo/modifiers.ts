import type { Modifiers } from '../../spec/mongo-spec.js';
import { type Findings, Invalid, type Path } from '../input/findings.js';
import type { TaskSettings } from './schema.js';

type ModifierSettings = NonNullable<TaskSettings['modifier']>;

/** Null when there is nothing to do. */
export function resolveModifiers(
  settings: ModifierSettings,
  online: boolean,
  path: Path,
  findings: Findings,
): Modifiers | null {
  const fields = new FieldChecker(online, path, findings);
  const replaced = (key: keyof ModifierSettings & `${'delete' | `${string}Randomize`}Columns`): string[] => {
    return (settings[key] ?? []).map((name, index) => fields.written(name, [key, index]));
  };
  const modifiers: Modifiers = {
    rename: [...(settings.renameColumns ?? [])].map(([from, to]) => {
      const at = ['renameColumns', from];
      if (from === to || isInside(from, to)) {
        findings.problem([...path, ...at], 'renames a field to itself or its parent.', 'Choose another name.');
      }
      return { from: fields.written(from, at), to: fields.derived(to, [from], at) };
    }),
    copy: [...(settings.copyColumns ?? [])].map(([from, targets]) => ({
      from: fields.read(from, ['copyColumns', from]),
      to: targets.map((to, index) => fields.derived(to, [from], ['copyColumns', from, index])),
    })),
    delete: replaced('deleteColumns'),
    concat: [...(settings.concatColumns ?? [])].map(([to, { separator = '', fields: sources }]) => ({
      to: fields.derived(to, sources, ['concatColumns', to]),
      separator,
      fields: sources.map((name, index) => fields.read(name, ['concatColumns', to, 'fields', index])),
    })),
    timestamp: [...(settings.timestampColumns ?? [])].map(([to, { format, timestampField, timeZone = 'UTC' }]) => {
      const at = ['timestampColumns', to];
      findings.attempt([...path, ...at, 'format'], () => checkDatePattern(format));
      return {
        to: fields.derived(to, [timestampField], at),
        from: fields.read(timestampField, [...at, 'timestampField']),
        format,
        timeZone: findings.attempt([...path, ...at, 'timeZone'], () => checkedTimeZone(timeZone)) ?? 'UTC',
      };
    }),
    randomInteger: replaced('integerRandomizeColumns'),
    randomString: replaced('stringRandomizeColumns'),
    randomUuid: replaced('uuidRandomizeColumns'),
  };
  checkIdSurvives(modifiers, path, findings);
  return Object.values(modifiers).some((steps: unknown[]) => steps.length > 0) ? modifiers : null;
}

class FieldChecker {
  constructor(
    private readonly online: boolean,
    private readonly path: Path,
    private readonly findings: Findings,
  ) {}

  read(name: string, at: Path): string {
    if (name === '' || name.includes('\0')) this.problem(at, 'is not a field name.', 'Give a name or a dotted path.');
    return name;
  }

  written(name: string, at: Path): string {
    if (this.online && (name === '_id' || isInside(name, '_id'))) {
      this.problem(
        at,
        'changes _id, so that later updates and deletes could not find their documents.',
        'Migrate this task offline, or leave _id as it is.',
      );
    }
    return this.read(name, at);
  }

  derived(name: string, sources: string[], at: Path): string {
    if (sources.some((source) => isInside(name, source))) {
      this.problem(at, 'puts a field inside itself.', 'Choose a name outside the field that it is made from.');
    }
    return this.written(name, at);
  }

  private problem(at: Path, text: string, remedy: string): void {
    this.findings.problem([...this.path, ...at], text, remedy);
  }
}

function isInside(name: string, parent: string): boolean {
  return name.startsWith(`${parent}.`);
}

/** Without this, every document would be rejected, one by one. */
function checkIdSurvives(modifiers: Modifiers, path: Path, findings: Findings): void {
  const isId = (name: string): boolean => name === '_id' || isInside(name, '_id');
  let present = true;
  for (const { from, to } of modifiers.rename) present = isId(to) || (present && from !== '_id');
  present ||= modifiers.copy.some(({ to }) => to.some(isId));
  present &&= !modifiers.delete.includes('_id');
  present ||= [...modifiers.concat, ...modifiers.timestamp].some(({ to }) => isId(to));
  present ||= [...modifiers.randomInteger, ...modifiers.randomString, ...modifiers.randomUuid].includes('_id');
  if (!present)
    findings.problem(path, 'leaves documents without an _id.', 'Keep _id, or make a new one in a later step.');
}

/** Accepts what Java's SimpleDateFormat accepts. */
function checkDatePattern(pattern: string): void {
  const unquoted = pattern.replace(/'[^']*'/g, ' ');
  if (unquoted.includes("'")) throw new Invalid('has a quote that is never closed.', "Close it; '' is a quote itself.");
  const letter = /(?![GyYMLwWDdFEuaHkKhmsSzZX])[A-Za-z]/.exec(unquoted)?.[0];
  if (letter !== undefined) {
    throw new Invalid(`has the letter ${letter}, which SimpleDateFormat lacks.`, `Put text in quotes: '${letter}'.`);
  }
  if (unquoted.includes('XXXX')) throw new Invalid('has more than three X in a row.', 'Write X, XX or XXX.');
}

/** An offset comes back as `+hh:mm`. */
function checkedTimeZone(zone: string): string {
  if (/^(UTC|Z)$/i.test(zone)) return 'UTC';
  const [, sign, hours = '', minutes = '00'] = /^(?:GMT|UTC)?([+-])([01]?\d|2[0-3])(?::?([0-5]\d))?$/i.exec(zone) ?? [];
  if (sign !== undefined) return `${sign}${hours.padStart(2, '0')}:${minutes}`;
  // Abbreviations are ambiguous: BST is read as Bangladesh.
  if (/\/|^GMT$/i.test(zone) && isKnownZone(zone)) return zone;
  throw new Invalid(
    'is not a known time zone.',
    'Give UTC, a name such as Europe/Berlin, or an offset such as +05:30.',
  );
}

function isKnownZone(timeZone: string): boolean {
  try {
    new Intl.DateTimeFormat('en-US', { timeZone });
    return true;
  } catch {
    return false;
  }
}
