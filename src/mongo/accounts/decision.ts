/** What to do about each user and role of one destination. It asks no server. */
import { type Loss, lossIn } from '../../engine/losses.js';
import type { Account, AccountName } from '../catalog/accounts.js';
import { accountDigest, differingParts, idOf, roleNamed, titleOf } from '../catalog/accounts.js';
import type { Selection, SourceAccount, WantedAccount } from './selection.js';

export interface DestinationAccounts {
  atDestination: Account[];
  builtInRoles: AccountName[];
  /** docferry's own user there, and its roles. */
  login: AccountName[];
  /** By `idOf`: the digests of the forms that docferry has written. */
  written: Map<string, string[]>;
  /** By `idOf`: why the server has just refused it. */
  refusals: Map<string, string>;
}

export type AccountStep =
  | { action: 'create'; wanted: WantedAccount }
  | { action: 'replace'; wanted: WantedAccount; atDestination: Account }
  | { action: 'remove'; atDestination: Account };

export interface AccountDecisions {
  /** In an order that the server accepts. */
  steps: AccountStep[];
  equal: Account[];
  losses: Loss[];
}

export function decideAccounts(selection: Selection, destination: DestinationAccounts): AccountDecisions {
  const standingBy = new Map(destination.atDestination.map((account) => [idOf(account), account]));
  const login = new Set(destination.login.map(idOf));
  const isOurs = (account: Account): boolean =>
    !login.has(idOf(account)) && (destination.written.get(idOf(account))?.includes(accountDigest(account)) ?? false);
  const decisions: AccountDecisions = { steps: [], equal: [], losses: [] };
  const usable = new Set(destination.builtInRoles.map(idOf));
  /** Nothing may inherit such a role: the destination's own of that name may grant anything. */
  const inDispute = new Set<string>();
  const claimed = new Map<string, WantedAccount>();

  for (const wanted of selection.wanted) {
    const { account } = wanted;
    const [id, title] = [idOf(account), titleOf(account)];
    const [atDestination, rival] = [standingBy.get(id), claimed.get(id)];
    const lose = (what: string): void => {
      const loss = accountLoss(
        wanted,
        what,
        atDestination || rival ? 'The other one stays as it is.' : 'It is left out.',
      );
      decisions.losses.push(loss);
      if (!loss.accepted) inDispute.add(id);
      else if (atDestination) usable.add(id);
    };
    if (rival) {
      if (differingParts(rival.account, account).length > 0)
        lose(
          `The ${titleOf(rival.original)} and the ${titleOf(wanted.original)} differ, and would both become the ${title}.`,
        );
      continue;
    }
    claimed.set(id, wanted);
    const differing = atDestination ? differingParts(account, atDestination) : [];
    const parents = account.roles.map(roleNamed);
    const lacking = parents.find((role) => !usable.has(idOf(role)));
    const refusal = destination.refusals.get(id);
    if (atDestination && differing.length === 0) {
      decisions.equal.push(account);
      usable.add(id);
    } else if (atDestination && !isOurs(atDestination)) {
      const whose = login.has(id) ? ', which docferry logs in with,' : '';
      lose(`The destination's ${title}${whose} differs in its ${differing.join(', ')}, and is never overwritten.`);
    } else if (parents.some((role) => inDispute.has(idOf(role)))) inDispute.add(id);
    else if (lacking) lose(`The ${title} needs the ${titleOf(lacking)}, which the destination lacks.`);
    else if (refusal) lose(`The destination refused the ${title}: ${refusal}.`);
    else {
      decisions.steps.push(atDestination ? { action: 'replace', wanted, atDestination } : { action: 'create', wanted });
      usable.add(id);
    }
  }

  const obsolete = new Set(destination.atDestination.filter((it) => !claimed.has(idOf(it)) && isOurs(it)));
  // The source still has these, so the application may still log in with them.
  for (const it of selection.passedOver) {
    const atDestination = standingBy.get(idOf(it.original));
    if (!atDestination || !obsolete.delete(atDestination)) continue;
    const what = `The ${titleOf(atDestination)} has gained rights outside this migration at the source, so it is no longer brought up to date.`;
    decisions.losses.push(accountLoss(it, what, 'It keeps its earlier password and rights.'));
  }
  // Dropping a role takes it from all who hold it, so one stays that somebody else's account has come to hold.
  const replaced = new Set(decisions.steps.flatMap((step) => (step.action === 'replace' ? step.atDestination : [])));
  const spare = ({ roles }: Account): void => {
    for (const role of roles.flatMap((it) => standingBy.get(idOf(roleNamed(it))) ?? []))
      if (obsolete.delete(role)) spare(role);
  };
  for (const account of destination.atDestination) if (!obsolete.has(account) && !replaced.has(account)) spare(account);
  for (const kind of ['user', 'role']) {
    for (const atDestination of obsolete)
      if (atDestination.kind === kind) decisions.steps.push({ action: 'remove', atDestination });
  }
  return decisions;
}

/** It has the source's name, as every loss does. */
export function accountLoss({ original, task }: SourceAccount, what: string, then: string): Loss {
  return lossIn(task, original.database, `${original.kind}:${original.name}`, what, then);
}
