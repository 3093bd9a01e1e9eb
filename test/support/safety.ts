/** What the tests of docferry's guards share. */
import type { Db } from 'mongodb';
import { expect, onTestFinished } from 'vitest';
import { createWorkspace, type Outcome, type Running, type Workspace } from './cli.js';
import { collectionIn, exitedWith, type Scene, seed } from './migration.js';

export const ONLINE = { mode: 'online', quietSeconds: 1 };

/** Starts an online migration, and waits until it could be cut over. */
export async function stream(scene: Scene, task: object = {}, settings: object = {}): Promise<Running> {
  scene.configure(task, { ...ONLINE, ...settings });
  const run = scene.start('run');
  await scene.until((status) => status.canCutOver);
  return run;
}

export async function migrateAndCutOver(scene: Scene, task: object = {}): Promise<void> {
  const run = await stream(scene, task);
  await scene.expectExit(0, 'cutover');
  exitedWith(0, await run.exited);
}

/** Starts an offline migration that a throttled collection, `slow`, keeps open once the named ones are completed. */
export async function runUntilCompleted(scene: Scene, collections: string[]): Promise<Running> {
  await seed(scene.source, 'slow', 20_000, 1);
  scene.configure({}, { docsPerSecond: 200 });
  const run = scene.start('run');
  await scene.until((status) => collections.every((name) => collectionIn(status, name).phase === 'completed'));
  return run;
}

export async function interrupt(running: Running): Promise<void> {
  running.signal('SIGINT');
  expect((await running.exited).code, running.output).toBe(130);
}

/** Runs a command that must fail with the code, and gives its message and remedy. */
export async function refusal(scene: Scene, code: number, command: string, ...flags: string[]): Promise<string> {
  return refusalIn(code, await scene.start(command, ...flags).exited);
}

export function refusalIn(code: number, outcome: Outcome): string {
  exitedWith(code, outcome);
  expect(outcome.json.error, outcome.stdout).toBeDefined();
  return `${outcome.json.error.message}\n${outcome.json.error.remedy}`;
}

/** A state folder with a Temporal server of its own, so that only the store tells it of other folders' jobs. */
export async function secondFolder(): Promise<Workspace> {
  const workspace = await createWorkspace();
  onTestFinished(() => workspace.dispose());
  return workspace;
}

export function documentsOf(db: Db, collection: string): Promise<any[]> {
  return db.collection(collection).find().sort('_id').toArray();
}

export async function collectionNames(db: Db): Promise<string[]> {
  return (await db.listCollections().toArray()).map(({ name }) => name).sort();
}

export async function indexNames(db: Db, collection: string): Promise<string[]> {
  return (await db.collection(collection).indexes()).map(({ name }) => name!).sort();
}

/** The findings of a job as sorted lines of the form `collection kind key`. */
export async function findingLines(scene: Scene, job?: string): Promise<string[]> {
  const findings = await scene.findings(job);
  return findings.map(({ source, kind, key }) => `${source.slice(source.indexOf('.') + 1)} ${kind} ${key}`).sort();
}
