/** Runs Cassandra jobs through the engine and the collection steps, without the seconds that Temporal and a process cost. */
import { randomUUID } from 'node:crypto';
import { openEngine } from '../../src/activities/engines.js';
import { cdmLines } from '../../src/cli/render/summary.js';
import { cdmConfig } from '../../src/config/cassandra/cdm-config.js';
import { Findings } from '../../src/config/input/findings.js';
import type { Assessment, Problem } from '../../src/engine/assessment.js';
import { unpaced } from '../../src/engine/work.js';
import { isOpen } from '../../src/job/collection-record.js';
import type { Finding } from '../../src/job/findings.js';
import { DEFAULT_JOB_OPTIONS, type JobKind, type JobOptions, type JobRecord } from '../../src/job/job.js';
import type { JobStatus } from '../../src/job/status.js';
import { StageRunner } from '../../src/pipeline/stage-runner.js';
import type { LoadedConfig } from '../../src/spec/config.js';
import { readJobStatus } from '../../src/store/job-status.js';
import { reporter } from '../../src/store/job-store.js';

/** By their names without `spark.cdm.`. */
export type Properties = Record<string, string | number | boolean>;

export interface JobResult {
  status: JobStatus;
  findings: Finding[];
  /** The closing lines, by their names without `Final` and `Record Count`. */
  counts: Record<string, number>;
}

/** Both sides are the server on this port, unless the properties say otherwise. */
export function propertiesText(port: number, properties: Properties): string {
  const address = `127.0.0.1:${port}`;
  return Object.entries({ 'connect.origin.host': address, 'connect.target.host': address, ...properties })
    .map(([name, value]) => `spark.cdm.${name}   ${String(value).replaceAll('\\', '\\\\')}\n`)
    .join('');
}

export function configOf(port: number, properties: Properties): LoadedConfig {
  const file = { stem: randomUUID(), text: propertiesText(port, properties), overrides: [], env: {} };
  return cdmConfig(file, new Findings(null));
}

export function countsIn(output: string): Record<string, number> {
  const lines = output.matchAll(/^(?:Final )?(RunId|(?<=Final )[\w ]+?)(?: Record Count)?: (\d+)$/gm);
  return Object.fromEntries([...lines].map(([, name, count]) => [name, Number(count)]));
}

export async function planProblems(port: number, properties: Properties, kind?: JobKind): Promise<Problem[]> {
  return (await planOf(port, properties, kind)).problems;
}

export async function planOf(port: number, properties: Properties, kind: JobKind = 'migrate'): Promise<Assessment> {
  const config = configOf(port, properties);
  const { engine } = await openEngine(config, kind);
  try {
    return await engine.assess({ flows: config.flows, options: DEFAULT_JOB_OPTIONS, thorough: true });
  } finally {
    await engine.close();
  }
}

/** For small tables only. */
export async function runJob(
  port: number,
  properties: Properties,
  kind: JobKind = 'migrate',
  options: Partial<JobOptions> = {},
): Promise<JobResult> {
  const { spec, fingerprint, flows, ...rest } = configOf(port, properties);
  const { engine, jobStore } = await openEngine({ spec, fingerprint, flows, ...rest }, kind);
  try {
    const job: JobRecord = {
      ...{ name: spec.name, kind, engine: spec.engine, fingerprint, flows, generation: 'only', state: 'running' },
      ...{ options: { ...DEFAULT_JOB_OPTIONS, ...options }, startedAt: 0, finishedAt: null, fault: null, notes: [] },
    };
    const { signal } = new AbortController();
    const work = { ...unpaced(job, signal), report: reporter(jobStore, job) };
    const { plans, notes } = await engine.planCollections(work);
    // A job of the same name and kind is replaced.
    for (const partition of ['collections', 'findings']) await jobStore.clear(partition);
    await jobStore.addCollections(job, plans);
    const findings: Finding[] = [];
    for (const { id } of plans) {
      const record = (await jobStore.collection(id))!;
      const runner = new StageRunner({ engine, jobStore }, work, record);
      // A transient error leaves the collection open, and Temporal would retry it without end.
      while (isOpen(runner.record) && !runner.record.fault)
        await runner.run(1).catch((error: unknown) => runner.block(engine.classify(error)));
      for await (const page of jobStore.findingsOf(record.id).pages()) findings.push(...page.map(({ value }) => value));
    }
    await jobStore.saveJob({ ...job, state: 'completed', notes });
    const status = (await readJobStatus(jobStore))!;
    return { status, findings, counts: countsIn(cdmLines(status).join('\n')) };
  } finally {
    await engine.close();
  }
}
