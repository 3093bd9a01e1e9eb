import type { Secrets } from './spec.js';

/** Removes every sensitive text, and the user and password of any URI. */
export function scrub(text: string, { sensitive }: Secrets): string {
  const withoutUserInfo = text.replace(/(:\/\/)[^\s/@]*@/g, '$1***@');
  return sensitive.reduce((clean, secret) => (secret ? clean.replaceAll(secret, '***') : clean), withoutUserInfo);
}
