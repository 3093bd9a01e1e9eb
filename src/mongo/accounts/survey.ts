/** Reads the users and roles of all servers that tasks with `"users": true` concern. */
import { type Loss, lossIn } from '../../engine/losses.js';
import { listOf } from '../../messages/wording.js';
import type { TaskSpec } from '../../spec/mongo-spec.js';
import { digestOf } from '../../store/digest.js';
import type { JobPartitions } from '../../store/job-partitions.js';
import type { Account } from '../catalog/accounts.js';
import { accountDigest, builtInAmong, idOf, readAccounts, readLogin, roleNamed, titleOf } from '../catalog/accounts.js';
import { hostedService } from '../catalog/deployment.js';
import type { Server } from '../connection/server.js';
import type { EngineContext, JobTopology } from '../job/context.js';
import { accountLoss, type DestinationAccounts } from './decision.js';
import { selectAccounts, type Selection } from './selection.js';

const PASSED_OVER =
  'These reach the migrated databases, but belong to the server or to other databases, and do not move';

export type AccountContext = JobTopology & Pick<EngineContext, 'kind' | 'migrationStore'>;

/** What one destination should have. */
export interface AccountSurvey extends Selection {
  server: Server;
  /** What a hosted service on either side keeps from moving. */
  losses: Loss[];
}

export function tasksWithUsers({ spec, kind }: Pick<AccountContext, 'kind' | 'spec'>): TaskSpec[] {
  return kind === 'guardrail' ? [] : spec.tasks.filter(({ users }) => users);
}

export async function surveyAccounts(context: AccountContext): Promise<AccountSurvey[]> {
  const { spec, scope, servers } = context;
  const surveys = new Map<string, AccountSurvey>();
  const read = new Map<Server, Account[]>();
  for (const task of tasksWithUsers(context)) {
    const [source, server] = [servers.get(task.source.server), servers.get(task.destination.server)];
    const survey = surveys.get(server.label) ?? { server, wanted: [], passedOver: [], losses: [] };
    surveys.set(server.label, survey);
    const [hider, keeper] = [hostedService(source), hostedService(server)];
    if (hider) {
      const what = `${hider} does not give out the users and roles of ${source.title}.`;
      survey.losses.push(
        lossIn(task, source.label, 'users', what, `Create those that its portal lists on ${server.title} by hand.`),
      );
      continue;
    }
    read.set(source, read.get(source) ?? (await readAccounts(source)));
    const { wanted, passedOver } = selectAccounts(task, spec.tasks, scope, read.get(source) ?? []);
    survey.passedOver.push(...passedOver);
    if (!keeper) survey.wanted.push(...wanted);
    for (const it of keeper ? wanted : []) {
      const what = `${keeper} takes users and roles only through its own tools, so the ${titleOf(it.account)} cannot move.`;
      survey.losses.push(accountLoss(it, what, `Create it by hand, with ${grantsOf(it.account)}.`));
    }
  }
  for (const survey of surveys.values()) {
    const staying = new Map(survey.passedOver.map((it) => [it.original, it]));
    for (const { original } of survey.wanted) staying.delete(original);
    survey.passedOver = [...staying.values()];
  }
  return [...surveys.values()];
}

/** `inFull` is for `plan`. A job's notes travel in its status, which must stay small. */
export function passedOverSentence({ passedOver }: Selection, inFull: boolean): string | null {
  const titles = passedOver.map(({ original }) => titleOf(original));
  return titles.length > 0 ? `${PASSED_OVER}: ${listOf(titles, inFull ? Infinity : undefined)}.` : null;
}

export async function readDestination(
  context: AccountContext,
  { server, wanted }: AccountSurvey,
): Promise<DestinationAccounts> {
  const refusals = new Map<string, string>();
  if (hostedService(server)) return { atDestination: [], builtInRoles: [], login: [], written: new Map(), refusals };
  const held = new Map(wanted.flatMap(({ account }) => account.roles).map((role) => [idOf(roleNamed(role)), role]));
  const [atDestination, builtInRoles, login, written] = await Promise.all([
    readAccounts(server),
    builtInAmong(server, [...held.values()]),
    readLogin(server),
    new WrittenAccounts(context.migrationStore, server.label).all(),
  ]);
  return { atDestination, builtInRoles, login, written, refusals };
}

/** All that it takes to make the account again, apart from a password. */
export function grantsOf({ roles, privileges, restrictions }: Account): string {
  const parts = [
    roles.length > 0 && `the roles ${roles.map(({ role, db }) => `${role}@${db}`).join(', ')}`,
    privileges.length > 0 && `the privileges ${JSON.stringify(privileges)}`,
    restrictions.length > 0 && `the restrictions ${JSON.stringify(restrictions)}`,
  ];
  return parts.filter(Boolean).join(' and ') || 'no rights';
}

interface Written {
  id: string;
  digests: string[];
}

/** The users and roles that docferry has made at one destination. Any other is someone's own, and is kept. */
export class WrittenAccounts {
  private readonly prefix: string;

  constructor(
    private readonly jobStore: JobPartitions,
    destination: string,
  ) {
    this.prefix = `account.${digestOf(destination, 16)}.`;
  }

  /** By `idOf`: the digests of the forms that count as docferry's. */
  async all(): Promise<Map<string, string[]>> {
    const records = await this.jobStore.all<Written>('followed', this.prefix);
    return new Map(records.map(({ id, digests }) => [id, digests]));
  }

  /** Comes before the write, so that a crash leaves neither the old form nor the new one unknown. */
  note(account: Account, before?: Account): Promise<void> {
    const digests = [account, ...(before ? [before] : [])].map(accountDigest);
    return this.jobStore.write<Written>('followed', this.keyOf(account), { id: idOf(account), digests });
  }

  forget(account: Account): Promise<void> {
    return this.jobStore.remove('followed', [this.keyOf(account)]);
  }

  private keyOf(account: Account): string {
    return this.prefix + digestOf(idOf(account), 32);
  }
}
