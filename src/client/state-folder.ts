import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import type { JobKind, JobRef } from '../job/job.js';
import type { JobStatus } from '../job/status.js';
import { DocferryError } from '../messages/errors.js';
import type { ExistingDocuments } from '../spec/common-spec.js';
import type { JobReport } from './job-report.js';

export interface UrlSource {
  from: string;
  to: string;
  databases: string[];
  online: boolean;
  existingDocuments?: ExistingDocuments;
}

/** How to load a migration's config again. It holds no credentials. */
export interface Remembered {
  name: string;
  source: { file: string; overrides: string[] } | { urls: UrlSource } | null;
  /** Credentials were left out of `source`, so it cannot connect without them. */
  needsCredentials: boolean;
}

/** What one machine knows of its migrations. No worker needs any of it. */
export class StateFolder {
  readonly path: string;
  readonly logFile: string;

  constructor(path: string) {
    this.path = resolve(path);
    this.logFile = join(this.path, 'docferry.log');
  }

  create(): void {
    try {
      const created = mkdirSync(this.path, { recursive: true, mode: 0o700 });
      if (created !== undefined) writeFileSync(join(this.path, '.gitignore'), '*\n');
    } catch (error) {
      throw this.unwritable(error);
    }
  }

  migrations(): Remembered[] {
    let folders: string[];
    try {
      folders = readdirSync(join(this.path, 'migrations'));
    } catch {
      return [];
    }
    return folders
      .sort()
      .flatMap((folder) => read<Remembered>(join(this.path, 'migrations', folder, 'source.json')) ?? []);
  }

  recall(name: string): Remembered | null {
    return read(this.fileOf(name, 'source'));
  }

  remember(migration: Remembered): void {
    this.create();
    try {
      write(this.fileOf(migration.name, 'source'), migration);
    } catch (error) {
      throw this.unwritable(error);
    }
  }

  forget(name: string): void {
    rmSync(this.folderOf(name), { recursive: true, force: true });
  }

  keptStatus({ name, kind }: JobRef): JobStatus | null {
    return read(this.fileOf(name, `${kind}.status`));
  }

  keptReport({ name, kind }: JobRef): JobReport | null {
    return read(this.fileOf(name, `${kind}.report`));
  }

  keepStatus(status: JobStatus): void {
    this.keep(status, 'status');
  }

  keepReport(report: JobReport): void {
    this.keep(report, 'report');
  }

  /** Drops the copies of a job that starts again. */
  discardKept({ name, kind }: JobRef): void {
    for (const copy of ['status', 'report'] as const) rmSync(this.fileOf(name, `${kind}.${copy}`), { force: true });
  }

  private keep(value: JobStatus, copy: 'status' | 'report'): void {
    try {
      if (this.recall(value.name)) write(this.fileOf(value.name, `${value.kind}.${copy}`), value);
    } catch {
      // The copy is only a fallback: the store has the record.
    }
  }

  /** The name may come straight from the command line, so it never becomes a path as it is. */
  private folderOf(name: string): string {
    return join(this.path, 'migrations', encodeURIComponent(name).replace(/^\./, '%2E'));
  }

  private fileOf(name: string, stem: 'source' | `${JobKind}.${'status' | 'report'}`): string {
    return join(this.folderOf(name), `${stem}.json`);
  }

  private unwritable(error: unknown): DocferryError {
    const cause = (error as NodeJS.ErrnoException).code ?? String(error);
    return new DocferryError(
      'usage',
      `The state folder ${this.path} cannot be written (${cause}).`,
      'Name another with --state-dir or DOCFERRY_STATE_DIR.',
    );
  }
}

function read<Value>(file: string): Value | null {
  try {
    return JSON.parse(readFileSync(file, 'utf8')) as Value;
  } catch {
    return null;
  }
}

/** Through a rename, so that neither a kill nor a second command ever sees half a file. */
function write(file: string, value: object): void {
  mkdirSync(dirname(file), { recursive: true, mode: 0o700 });
  const draft = `${file}.${process.pid}`;
  writeFileSync(draft, JSON.stringify(value), { mode: 0o600 });
  renameSync(draft, file);
}
