import type { MongoClient } from 'mongodb';
import { DocferryError } from '../../messages/errors.js';
import { scrub } from '../../messages/redaction.js';
import type { Secrets } from '../../spec/config.js';
import { Code, codeOf } from './errors.js';

export function isTooOld(error: unknown): boolean {
  return error instanceof Error && /maximum wire version/.test(error.message);
}

/** Fails at the first heartbeat that the driver finds too old. It would otherwise go on trying until its time is up. */
export function failureIfTooOld(client: MongoClient): Promise<never> {
  return new Promise((_, reject) => {
    client.on('serverHeartbeatFailed', ({ failure }) => isTooOld(failure) && reject(failure));
  });
}

export function connectRefusal(server: string, error: unknown, secrets: Secrets): DocferryError {
  const cause = scrub(error instanceof Error ? error.message : String(error), secrets);
  if (codeOf(error) === Code.authenticationFailed || /auth(entication)? failed|bad auth/i.test(cause)) {
    return new DocferryError(
      'refused',
      `Authentication failed at ${server}: the user name or password is wrong.`,
      'Check both in the URL, and its authSource. Characters such as @ : / % in a password must be percent-encoded.',
    );
  }
  if (error instanceof Error && /^Mongo(Parse|InvalidArgument|API|MissingCredentials)Error$/.test(error.name)) {
    return new DocferryError('usage', `The URL of ${server} cannot be used: ${cause}`, 'Correct its options.');
  }
  return new DocferryError(
    'refused',
    `Cannot reach ${server}: ${cause}`,
    'Check the host, the port, TLS and firewalls. Through a tunnel to one member of a replica set, add directConnection=true.',
  );
}
