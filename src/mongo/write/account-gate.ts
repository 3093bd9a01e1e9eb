import { type EncodableFields, encode, rawDocument, toRaw } from '../../bson/build.js';
import { elementsOf } from '../../bson/elements.js';
import type { Work } from '../../engine/work.js';
import type { OWN_WRITE } from '../../job/permit.js';
import { type Account, ACCOUNT_COLLECTIONS, roleFieldsOf } from '../catalog/accounts.js';
import { documentOfSettings, settingsOf } from '../catalog/settings.js';
import { type Command, DocumentSequence } from '../connection/driver.js';
import { ReportedError, unlessRefused } from '../connection/errors.js';
import type { Server, WriteReply } from '../connection/server.js';

const USERS = ACCOUNT_COLLECTIONS.user;

/**
 * The gate for users and roles. No command takes a password's hash, so a user is written as its stored document. There
 * is one reason to change or drop either: it is as docferry wrote it. No flag gives leave for any other.
 */
export class AccountGate {
  constructor(
    private readonly server: Server,
    private readonly work: Pick<Work, 'confirm'>,
  ) {}

  /** It fails if the name is taken, so it needs no reason. */
  create(account: Account): Promise<void> {
    return account.kind === 'role'
      ? this.send(account.database, { createRole: account.name, ...roleFieldsOf(account) })
      : this.send(USERS.database, {
          insert: USERS.collection,
          documents: new DocumentSequence([userDocumentOf(account)]),
        });
  }

  replace(present: Account, account: Account, _reason: typeof OWN_WRITE): Promise<void> {
    if (account.kind === 'role')
      return this.send(account.database, { updateRole: account.name, ...roleFieldsOf(account) });
    const statement = encode({ q: unchanged(present), u: rawDocument(userDocumentOf(account)) });
    return this.send(USERS.database, { update: USERS.collection, updates: new DocumentSequence([statement]) });
  }

  remove(present: Account, _reason: typeof OWN_WRITE): Promise<void> {
    if (present.kind === 'role') return this.send(present.database, { dropRole: present.name });
    const statement = encode({ q: unchanged(present), limit: 1 });
    return this.send(USERS.database, { delete: USERS.collection, deletes: new DocumentSequence([statement]) });
  }

  private async send(database: string, command: Command): Promise<void> {
    await this.work.confirm();
    const [failure] = (await this.server.change<WriteReply>(database, command)).writeErrors ?? [];
    if (failure) throw new ReportedError(failure.code, failure.errmsg);
    // A router would go on using the old password for up to 30 s.
    if (this.server.capabilities.topology === 'sharded cluster')
      await unlessRefused(this.server.command('admin', { invalidateUserCache: 1 }));
  }
}

function userDocumentOf({ stored, database, name, roles }: Account): Buffer {
  const fields = settingsOf(stored);
  return documentOfSettings(
    fields
      .set('_id', toRaw(`${database}.${name}`))
      .set('db', toRaw(database))
      .set('roles', toRaw(roles)),
  );
}

/** Matches nothing if someone has changed one of its fields since it was read. */
function unchanged({ stored }: Account): EncodableFields {
  return Object.fromEntries(elementsOf(stored).map(({ name, value }) => [name, { $eq: value }]));
}
