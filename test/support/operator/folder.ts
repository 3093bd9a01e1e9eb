import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { createWorkspace, type Running, type Workspace } from '../cli.js';
import type { TemporalServer } from '../temporal.js';
import { waitFor } from '../wait-for.js';
import type { Answer, Command, JobKind } from './steps.js';

const PATIENT = { timeoutMs: 90_000, intervalMs: 100 };
/** By then the status shows the work that a recopy has opened. */
const RECOPY_SHOWS_MS = 2500;

export interface Launched {
  command: Command;
  process: Running;
}

const beginningOf = ({ stderr }: Running) => (/\b(Started|Joined) the\b/.exec(stderr)?.[1] ?? null) as Answer['began'];
const isSteady = (status: any) => status.online && ['streaming', 'blocked'].includes(status.phase);

export async function answerOf({ process }: Launched): Promise<Answer> {
  const { code = null, json = undefined } = process.hasExited ? await process.exited : {};
  return { code, json, began: beginningOf(process) };
}

/** A state folder with a Temporal of its own. */
export class Folder {
  private constructor(
    readonly workspace: Workspace,
    private readonly temporal: TemporalServer,
    private readonly migration: string,
  ) {}

  /** `DOCFERRY_TEST_CLI` names the `dist/cli/main.js` of another build to try. */
  static async create(temporal: TemporalServer, migration: string): Promise<Folder> {
    const script = process.env.DOCFERRY_TEST_CLI;
    const command = script ? [process.execPath, script] : undefined;
    return new Folder(await createWorkspace({ env: temporal.env, command }), temporal, migration);
  }

  launch(command: Command, configPath: string): Launched {
    return { command, process: this.workspace.spawn([command.name, configPath, '--json', ...command.flags]) };
  }

  /** Until the command ends, is killed as its step says, or has nothing left to do but stream. */
  async untilSettled({ command, process }: Launched): Promise<void> {
    const { name, killAfterMs } = command;
    const until = (condition: () => unknown) =>
      waitFor(() => process.hasExited || condition(), { ...PATIENT, what: `${name} to end or reach a steady state` });
    await until(() => (name === 'run' || name === 'rollback') && beginningOf(process));
    const since = Date.now();
    await until(async () => {
      const status = await this.statusSince(name === 'run' ? 'migrate' : 'rollback', since);
      // A job that is killed while planning may or may not have replaced the record, and no command tells which.
      return status && (killAfterMs === undefined ? isSteady(status) : status.phase !== 'planning');
    });
    if (killAfterMs === undefined) return;
    await sleep(killAfterMs);
    await this.workspace.killEverything();
  }

  /** Whether the workers are seen to finish a recopy. A blocked collection may keep them from it. */
  async finishesRecopy({ json }: Answer): Promise<boolean> {
    const since = Date.now() + RECOPY_SHOWS_MS;
    const isDone = (status: any) => status?.canCutOver && status.backlog === 0;
    // The command has waited as long itself.
    if (isDone(json)) return true;
    return waitFor(async () => isDone(await this.statusSince(json?.kind, since)), { timeoutMs: 5000 }).catch(
      () => false,
    );
  }

  log(): string {
    const path = join(this.workspace.stateDir, 'docferry.log');
    return existsSync(path) ? readFileSync(path, 'utf8') : '';
  }

  async dispose(): Promise<void> {
    await this.workspace.dispose();
    for (const kind of ['migrate', 'rollback', 'compare'])
      await this.workflow(kind)
        .terminate()
        .catch(() => undefined);
  }

  /** Only for pacing, never for judging. Polling the heartbeat costs a fraction of starting `status` each time. */
  private async statusSince(kind: JobKind, since: number): Promise<any> {
    const { raw } = await this.workflow(kind).describe();
    const watch = raw.pendingActivities?.find(({ activityType }) => activityType?.name === 'watch');
    const data = watch?.heartbeatDetails?.payloads?.[0]?.data;
    const status = data && JSON.parse(Buffer.from(data).toString());
    return status?.observedAt >= since ? status : null;
  }

  private workflow(kind: string) {
    return this.temporal.client.workflow.getHandle(kind === 'migrate' ? this.migration : `${this.migration}:${kind}`);
  }
}
