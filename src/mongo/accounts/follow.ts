/** Brings the users and roles of the destinations up to date, and verifies them. */
import type { Work } from '../../engine/work.js';
import { OWN_WRITE } from '../../job/permit.js';
import type { CheckResult } from '../../lifecycle/events.js';
import { capitalised } from '../../messages/wording.js';
import { type Account, differingParts, idOf, readAccounts, roleNamed, titleOf } from '../catalog/accounts.js';
import { classifyMongoError, Code, codeOf } from '../connection/errors.js';
import { reportOf } from '../schema/losses.js';
import { AccountGate } from '../write/account-gate.js';
import { accountLoss, type AccountStep, decideAccounts } from './decision.js';
import type { AccountContext, AccountSurvey } from './survey.js';
import { passedOverSentence, readDestination, surveyAccounts, WrittenAccounts } from './survey.js';

const VERIFIED_ACCOUNTS = 'Verified accounts';
const AFTER_FIXING = 'give the command again';
const LEFT_OVER = 'is gone from the source, and still at the destination. Drop it there.';
/** What a write gets when it is repeated because its first reply was lost. */
const REPETITION_CODES = new Set<number | null>([Code.roleExists, Code.duplicateKey, Code.roleNotFound]);

/** A migration writes what it may, and any job then reads the destination back. */
export async function followAccounts(context: AccountContext, work: Work): Promise<CheckResult> {
  // After a verdict the application may be at the destination: what differs then is its doing.
  const mayAlter = !work.job.verdictMoment;
  const results: CheckResult[] = [];
  for (const survey of await surveyAccounts(context)) {
    const refusals = new Map<string, string>();
    if (context.kind === 'migrate') {
      const { steps } = decideAccounts(survey, await readDestination(context, survey));
      for (const step of steps.filter(({ action }) => mayAlter || action === 'create'))
        await take(context, work, survey, step, refusals);
    }
    results.push(await verify(context, survey, refusals));
  }
  return { problems: results.flatMap((it) => it.problems), notes: results.flatMap((it) => it.notes) };
}

/** Reads only. */
export async function accountsDiffer(context: AccountContext): Promise<boolean> {
  for (const survey of await surveyAccounts(context)) {
    const { problems } = await verify(context, survey, new Map());
    if (problems.length > 0) return true;
  }
  return false;
}

async function take(
  { migrationStore }: AccountContext,
  work: Work,
  { server }: AccountSurvey,
  step: AccountStep,
  refusals: Map<string, string>,
): Promise<void> {
  const [gate, written] = [new AccountGate(server, work), new WrittenAccounts(migrationStore, server.label)];
  const account = step.action === 'remove' ? step.atDestination : step.wanted.account;
  if (step.action !== 'remove' && account.roles.some((role) => refusals.has(idOf(roleNamed(role))))) {
    refusals.set(idOf(account), 'it needs a role that was refused');
    return;
  }
  if (step.action !== 'remove') await written.note(account, step.action === 'replace' ? step.atDestination : undefined);
  try {
    if (step.action === 'create') await gate.create(account);
    else if (step.action === 'replace') await gate.replace(step.atDestination, account, OWN_WRITE);
    else await gate.remove(account, OWN_WRITE);
  } catch (error) {
    // The server's own text would quote the command, hashes and all.
    const { passing, message } = classifyMongoError(error);
    if (passing || codeOf(error) === null) throw error;
    if (!REPETITION_CODES.has(codeOf(error)) || !hasTakenEffect(step, await readAccounts(server))) {
      refusals.set(idOf(account), message);
      return;
    }
  }
  await (step.action === 'remove' ? written.forget(account) : written.note(account));
}

function hasTakenEffect(step: AccountStep, atDestination: Account[]): boolean {
  if (step.action === 'remove') return !atDestination.some((it) => idOf(it) === idOf(step.atDestination));
  const { account } = step.wanted;
  return atDestination.some((it) => idOf(it) === idOf(account) && differingParts(account, it).length === 0);
}

async function verify(
  context: AccountContext,
  survey: AccountSurvey,
  refusals: Map<string, string>,
): Promise<CheckResult> {
  const destination = await readDestination(context, survey);
  const { steps, equal, losses } = decideAccounts(survey, { ...destination, refusals });
  const undone = steps.flatMap((step) => {
    if (step.action === 'remove') return [];
    const state =
      step.action === 'create'
        ? 'is missing at the destination'
        : `is out of date at the destination, in its ${differingParts(step.wanted.account, step.atDestination).join(', ')}`;
    return accountLoss(step.wanted, `The ${titleOf(step.wanted.account)} ${state}.`, 'It stays so.');
  });
  const { problems, notes } = reportOf([...survey.losses, ...losses, ...undone], AFTER_FIXING);
  for (const step of steps) {
    if (step.action !== 'remove') continue;
    problems.push(`The ${titleOf(step.atDestination)} ${LEFT_OVER}`);
  }
  const staying = passedOverSentence(survey, false);
  if (staying) notes.push(`${capitalised(survey.server.title)}: ${staying}`);
  const users = equal.filter(({ kind }) => kind === 'user').length;
  notes.push(`${VERIFIED_ACCOUNTS} on ${survey.server.title}: users ${users}, roles ${equal.length - users}.`);
  return { problems, notes };
}
