import { abort } from './client/abort.js';
import { type Cleaned, cleanUp, type CleanupOptions } from './client/cleanup.js';
import { control, type JobChoice } from './client/controls.js';
import { cutover, type CutoverOptions } from './client/cutover.js';
import { withOriginalAddresses } from './client/edited-seeds.js';
import { follow, type Following, isStalled, type Status } from './client/follow.js';
import { Hints } from './client/hints.js';
import { type HostingOptions, serve } from './client/hosting.js';
import type { CompareRequest, GuardrailRequest, MigrationRequest, RollbackRequest } from './client/job-requests.js';
import { compareInput, guardrailInput, migrationInput, rollbackInput } from './client/job-requests.js';
import { preflight, runJob, type Started, startJob } from './client/launch.js';
import { type ClientResources, closeWhenOpen, type Message, Operation } from './client/operation.js';
import { assess, preview, rehearse } from './client/plan.js';
import { readReport, type Report, type StreamedFinding, streamFindings } from './client/report.js';
import { retry, type RetryOptions } from './client/retry.js';
import { ownJob } from './client/running-jobs.js';
import { selectConfigured, type Selected, selectStarted, type Target } from './client/selection.js';
import { StateFolder } from './client/state-folder.js';
import { endedStatus, runningStatus } from './client/status.js';
import { undo, type Undone, type UndoOptions } from './client/undo.js';
import { serveWebUi } from './client/web-ui.js';
import type { Assessment, Preview } from './engine/assessment.js';
import type { RehearsedAssessment } from './engine/rehearsal.js';
import type { JobInput } from './job/job.js';
import { DocferryError } from './messages/errors.js';
import type { LoadedConfig } from './spec/config.js';
import { configuredEndpoint, connectTemporal, type Temporal, type TemporalEndpoint } from './temporal/connection.js';
import { redact } from './temporal/log.js';

/** A Temporal that is still starting after this long is let go when it is ready, or when the process ends. */
const CLOSE_PATIENCE_MS = 2000;

export interface DocferryOptions {
  /** By default `DOCFERRY_STATE_DIR`, else `.docferry` in the working folder. */
  stateDir?: string;
  /** For `${VARIABLES}` in configs and for finding Temporal; by default the process's own. */
  env?: NodeJS.ProcessEnv;
  /** Gets what the command line prints on stderr, with credentials removed. */
  onMessage?: (message: Message) => void;
  /** Makes every call under way stop its workers and throw an `interrupted` error. Jobs stay resumable. */
  signal?: AbortSignal;
}

export type RunOptions = HostingOptions & Following;

/** Everything that the command line does. A job's outcome is returned as a status; what prevents one is thrown. */
export class Docferry {
  readonly logFile: string;
  private readonly resources: ClientResources;
  private connection: Promise<Temporal> | null = null;

  constructor({ stateDir, env = process.env, onMessage, signal = new AbortController().signal }: DocferryOptions = {}) {
    const state = new StateFolder(stateDir ?? (env.DOCFERRY_STATE_DIR || '.docferry'));
    const hints = new Hints(state);
    let endpoint: Promise<TemporalEndpoint | null> | undefined;
    this.logFile = state.logFile;
    this.resources = {
      state,
      hints,
      env,
      signal,
      tell: ({ level, text }) => onMessage?.({ level, text: redact(hints.spelledOut(text)) }),
      endpoint: () => (endpoint ??= configuredEndpoint(env)),
      temporal: () => (this.connection ??= this.connect()),
    };
  }

  /** Loads and checks a config without connecting. The result holds credentials. */
  validate(target: Target): Promise<LoadedConfig> {
    return this.withConfig(target, (_operation, config) => Promise.resolve(config));
  }

  /** Connects and writes nothing. */
  plan(target: Target): Promise<Assessment> {
    return this.withConfig(target, assess);
  }

  /** `plan`, which also tries the schema and sample documents in a scratch database at the destination. */
  rehearse(target: Target): Promise<RehearsedAssessment> {
    return this.withConfig(target, rehearse);
  }

  /** Sample documents of each collection, before and after the modifiers. The result holds document bodies. */
  preview(target: Target, documents: number): Promise<Preview[]> {
    return this.withConfig(target, (operation, config) => preview(operation, config, documents));
  }

  /** The argument of the `migration` workflow, after the checks that `start` would make of the servers. */
  workflowInput(target: Target, request: MigrationRequest = {}): Promise<JobInput> {
    return this.withConfig(target, async (operation, config) => {
      const input = migrationInput(await withOriginalAddresses(operation, config, null), request);
      await preflight(operation, config, input);
      return input;
    });
  }

  /** Starts or joins the migration and works on it, until it ends or is blocked. An online one ends by `cutover`. */
  run(target: Target, options: MigrationRequest & RunOptions = {}): Promise<Status> {
    return this.runJob(target, (config) => migrationInput(config, options), options);
  }

  compare(target: Target, options: CompareRequest & RunOptions = {}): Promise<Status> {
    return this.runJob(target, (config) => compareInput(config, options), options);
  }

  guardrail(target: Target, options: GuardrailRequest & RunOptions = {}): Promise<Status> {
    return this.runJob(target, (config) => guardrailInput(config, options), options);
  }

  rollback(target: Target, options: RollbackRequest & RunOptions = {}): Promise<Status> {
    return this.runJob(target, (config) => rollbackInput(config, options), options);
  }

  /** Starts or joins the migration, and leaves the work to `work`. */
  start(target: Target, request: MigrationRequest = {}): Promise<Started> {
    return this.operate(async (operation) => {
      const configured = await selectConfigured(operation, target);
      return startJob(operation, configured, migrationInput(configured.config, request));
    });
  }

  /** Runs workers until the `signal` fires. */
  work(target: Target, options: HostingOptions = {}): Promise<never> {
    return this.operate((operation) => serve(operation, target, options));
  }

  /** Serves the Temporal Web UI of the state folder until the `signal` fires. */
  ui(onOpen: (url: string) => void): Promise<never> {
    return this.operate((operation) => serveWebUi(operation, onOpen));
  }

  status(target: Target = {}, { job }: JobChoice = {}): Promise<Status> {
    return this.withSelected(target, async (operation, selected) => {
      const running = await ownJob(operation, selected, job);
      if (!running) return endedStatus(operation, selected, job);
      return runningStatus(
        operation,
        selected,
        running,
        await operation.until(running.workflow.insist(running.snapshot)),
      );
    });
  }

  /** Follows a job, without working on it, until it ends or is blocked. */
  watch(target: Target = {}, options: JobChoice & Following = {}): Promise<Status> {
    return this.withSelected(target, async (operation, selected) => {
      const running = await ownJob(operation, selected, options.job);
      if (!running) return endedStatus(operation, selected, options.job, { decides: true });
      options.onStatus?.(
        await runningStatus(
          operation,
          selected,
          running,
          await operation.until(running.workflow.insist(running.snapshot)),
        ),
      );
      return follow(operation, running.workflow, options, isStalled);
    });
  }

  pause(target: Target = {}, choice: JobChoice = {}): Promise<Status> {
    return this.withSelected(target, (operation, selected) => control(operation, selected, choice, ['pause']));
  }

  resume(target: Target = {}, choice: JobChoice = {}): Promise<Status> {
    return this.withSelected(target, (operation, selected) => control(operation, selected, choice, ['resume']));
  }

  /** The rate is for all workers together. Zero or null lifts the limit. */
  throttle(target: Target, { docsPerSecond, job }: JobChoice & { docsPerSecond: number | null }): Promise<Status> {
    return this.withSelected(target, (operation, selected) => {
      if (docsPerSecond !== null && !(docsPerSecond >= 0 && Number.isFinite(docsPerSecond))) {
        throw new DocferryError('usage', '--docs-per-second must be a number, or 0 for no limit.');
      }
      return control(operation, selected, { job }, ['throttle', { docsPerSecond }]);
    });
  }

  retry(target: Target = {}, options: RetryOptions = {}): Promise<Status> {
    return this.withSelected(target, (operation, selected) => retry(operation, selected, options));
  }

  abort(target: Target = {}, choice: JobChoice = {}): Promise<Status> {
    return this.withSelected(target, (operation, selected) => abort(operation, selected, choice));
  }

  /** When it is refused the job goes on streaming, and the status has the reasons in `lastCutover`. */
  cutover(target: Target = {}, options: CutoverOptions = {}): Promise<Status> {
    return this.withSelected(target, (operation, selected) => cutover(operation, selected, options));
  }

  report(target: Target = {}, { job }: JobChoice = {}): Promise<Report> {
    return this.withSelected(target, (operation, selected) => readReport(operation, selected, job));
  }

  /** Every finding of every job, or of one, in pages of up to a thousand. */
  async *findings(target: Target = {}, { job }: JobChoice = {}): AsyncGenerator<StreamedFinding[]> {
    const operation = new Operation(this.resources);
    try {
      yield* streamFindings(operation, await selectStarted(operation, target), job);
    } catch (error) {
      throw await operation.explain(error);
    } finally {
      await operation.end();
    }
  }

  /** Puts back what the last repair, recopy or rollback deleted or overwrote. */
  undo(target: Target = {}, options: UndoOptions = {}): Promise<Undone> {
    return this.withSelected(target, (operation, selected) => undo(operation, selected, options));
  }

  cleanup(target: Target = {}, options: CleanupOptions = {}): Promise<Cleaned> {
    return this.withSelected(target, (operation, selected) => cleanUp(operation, selected, options));
  }

  /** Puts the config in place of a name in the commands that `text` suggests, where the name would not do here. */
  spellOutHints(text: string): string {
    return this.resources.hints.spelledOut(text);
  }

  /** Lets go of Temporal. The development server stops once nobody holds it. */
  async close(): Promise<void> {
    const { connection } = this;
    this.connection = null;
    if (connection) await closeWhenOpen(connection, (temporal) => temporal.close(), CLOSE_PATIENCE_MS);
  }

  private async connect(): Promise<Temporal> {
    const { resources } = this;
    try {
      const configured = await resources.endpoint();
      if (!configured) resources.state.create();
      return await connectTemporal(configured, resources.state.path, (text) => resources.tell({ level: 'info', text }));
    } catch (error) {
      this.connection = null;
      throw error;
    }
  }

  private runJob(target: Target, inputOf: (config: LoadedConfig) => JobInput, options: RunOptions): Promise<Status> {
    return this.operate(async (operation) => {
      const configured = await selectConfigured(operation, target);
      return runJob(operation, configured, inputOf(configured.config), options);
    });
  }

  private withConfig<Result>(
    target: Target,
    work: (operation: Operation, config: LoadedConfig) => Promise<Result>,
  ): Promise<Result> {
    return this.operate(async (operation) => work(operation, (await selectConfigured(operation, target)).config));
  }

  private withSelected<Result>(
    target: Target,
    work: (operation: Operation, selected: Selected) => Promise<Result>,
  ): Promise<Result> {
    return this.operate(async (operation) => work(operation, await selectStarted(operation, target)));
  }

  private async operate<Result>(work: (operation: Operation) => Promise<Result>): Promise<Result> {
    const operation = new Operation(this.resources);
    try {
      return await work(operation);
    } catch (error) {
      throw await operation.explain(error);
    } finally {
      await operation.end();
    }
  }
}
