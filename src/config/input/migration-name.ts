import { createHash } from 'node:crypto';
import { Invalid, LIMITS } from './findings.js';

const WINDOWS_DEVICE = /^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/i;

/** A name serves as workflow id, task queue and file name, and ':' separates it from what follows in an id. */
function isSafe(name: string): boolean {
  return name.length <= LIMITS.nameLength && /^\w([\w.-]*[\w-])?$/.test(name) && !WINDOWS_DEVICE.test(name);
}

export function checkedName(name: string): string {
  if (isSafe(name)) return name;
  throw new Invalid(
    'is not safe as a workflow id and file name.',
    `Use up to ${LIMITS.nameLength} ASCII letters, digits, '_', '-' and '.', starting with a letter or digit.`,
  );
}

/** A safe name for any text. Where letters are lost, a hash keeps different texts apart. */
export function safeName(text: string): string {
  if (isSafe(text)) return text;
  const unaccented = text.normalize('NFKD').replace(/\p{M}/gu, '');
  const name = (unaccented.match(/\w+/g) ?? []).join('-');
  if (isSafe(name) && !/\P{ASCII}/u.test(unaccented)) return name;
  const hash = createHash('sha256').update(text.normalize()).digest('hex').slice(0, 8);
  return `${name.slice(0, LIMITS.nameLength - hash.length - 1) || 'migration'}-${hash}`;
}
