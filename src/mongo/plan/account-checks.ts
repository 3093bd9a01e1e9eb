/** What `plan` says of users and roles: which move, which do not, and the privileges that it takes. */
import { problem, type Problem } from '../../engine/assessment.js';
import { listOf } from '../../messages/wording.js';
import { decideAccounts } from '../accounts/decision.js';
import type { WantedAccount } from '../accounts/selection.js';
import type { AccountContext } from '../accounts/survey.js';
import { grantsOf, passedOverSentence, readDestination, surveyAccounts, tasksWithUsers } from '../accounts/survey.js';
import { ACCOUNT_COLLECTIONS, titleOf } from '../catalog/accounts.js';
import { hostedService } from '../catalog/deployment.js';
import type { Privileges } from '../catalog/privileges.js';
import type { Server } from '../connection/server.js';
import { lossProblem } from './platform-checks.js';

const TO_READ = 'userAdminAnyDatabase or backup';
const TO_WRITE = 'userAdminAnyDatabase and restore';

export async function accountProblems(
  context: AccountContext,
  rightsOn: (server: Server) => Promise<Privileges>,
  { thorough, isUnderWay }: { thorough: boolean; isUnderWay: boolean },
): Promise<Problem[]> {
  if (context.kind === 'rollback') return rollbackProblems(context);
  const problems = await privilegeProblems(context, rightsOn, thorough);
  if (context.kind !== 'migrate' || problems.some(({ severity }) => severity === 'error')) return problems;
  for (const survey of await surveyAccounts(context)) {
    const { label } = survey.server;
    const { losses } = decideAccounts(survey, await readDestination(context, survey));
    for (const loss of [...survey.losses, ...losses]) {
      const found = lossProblem(label, loss);
      // Streaming must be able to resume. The closing check names the loss again.
      problems.push(isUnderWay && !thorough ? { ...found, severity: 'warning' } : found);
    }
    problems.push(...survey.wanted.flatMap((wanted) => remarksOn(label, wanted, thorough)));
    const staying = passedOverSentence(survey, thorough);
    const remedy = 'Create those that the application uses by hand.';
    if (staying) problems.push({ ...problem('warning', label, staying, remedy), code: 'accounts-left-behind' });
  }
  return problems;
}

function rollbackProblems({ spec }: AccountContext): Problem[] {
  const tasks = spec.tasks.filter(({ leavesUsers }) => leavesUsers);
  return [...new Set(tasks.map(({ source }) => source.server))].map((label) => {
    const message =
      'A rollback moves no users or roles: logins that were added, changed or dropped here do not follow.';
    return problem('warning', label, message, 'Make the same changes by hand where the application returns to.');
  });
}

function remarksOn(label: string, { account, original, reachesBeyond }: WantedAccount, thorough: boolean): Problem[] {
  const title = titleOf(account);
  const problems: Problem[] = [];
  if (thorough) {
    const renamed = account.database === original.database ? '' : ` to ${account.database}`;
    const authSource = renamed && account.kind === 'user' ? `Set authSource=${account.database} in its URL.` : null;
    problems.push(
      problem('note', label, `The ${titleOf(original)} moves${renamed}, with ${grantsOf(account)}.`, authSource),
    );
  }
  if (reachesBeyond.length > 0) {
    const databases = listOf(reachesBeyond.map((name) => name || 'every database'));
    problems.push(
      problem('warning', label, `The ${title} also gets its rights on ${databases}, outside this migration.`),
    );
  }
  if (account.restrictions.some(({ serverAddress }) => serverAddress)) {
    const message = `The ${title} is restricted to certain server addresses, which may not be the destination's.`;
    problems.push(
      problem('warning', label, message, "Add the destination's addresses at the source, before the cut-over."),
    );
  }
  return problems;
}

async function privilegeProblems(
  context: AccountContext,
  rightsOn: (server: Server) => Promise<Privileges>,
  thorough: boolean,
): Promise<Problem[]> {
  const problems: Problem[] = [];
  for (const task of tasksWithUsers(context)) {
    for (const side of ['source', 'destination'] as const) {
      const server = context.servers.get(task[side].server);
      if (hostedService(server)) continue;
      const rights = await rightsOn(server);
      const writes = side === 'destination' && context.kind === 'migrate';
      const lacking = [
        ...rights.lacking(ACCOUNT_COLLECTIONS.user, writes ? ['find', 'insert', 'update', 'remove'] : ['find']),
        ...rights.lacking(ACCOUNT_COLLECTIONS.role, ['find']),
        ...(side === 'source' ? [] : rights.lacking({ database: '', collection: '' }, ['viewRole'])),
        ...(writes
          ? rights.lacking({ database: '', collection: '' }, ['createRole', 'grantRole', 'revokeRole', 'dropRole'])
          : []),
      ];
      const roles = writes ? TO_WRITE : side === 'source' ? TO_READ : 'userAdminAnyDatabase';
      if (lacking.length > 0) {
        const message = `The user lacks the privileges ${[...new Set(lacking)].join(', ')} on users and roles, which "users": true needs.`;
        problems.push(problem('error', server.label, message, `Grant ${roles}.`));
      } else if (thorough) problems.push(problem('note', server.label, `Moving users and roles takes ${roles} here.`));
    }
  }
  return problems;
}
