/**
 * One partition of a `FolderStore`: a file that only grows, with one write to a line. Processes take no lock. The
 * order of the lines decides which conditional write wins, and every reader comes to the same result.
 *
 * A file that is mostly outdated is sealed, and lines after the seal do not count. Whoever meets the seal writes the
 * live records to the next file; all would write the same, and the first link is kept.
 */
import { randomUUID } from 'node:crypto';
import * as fs from 'node:fs';
import { dirname } from 'node:path';
import { promisify } from 'node:util';

const NEWLINE = 0x0a;
const TAB = 0x09;
const CHUNK_BYTES = 4 * 1024 * 1024;
const OUTDATED_BYTES = 4 * 1024 * 1024;
const FIRST_LINE_BYTES = 37;
const SEAL = 'sealed';
const END = '.';

export interface LogWrite {
  id: string;
  /** JSON. Null deletes. */
  text: string | null;
  format: number;
  version: string;
  /** The version that the record must have; null if it must not exist. */
  expected?: string | null;
}

export interface LogRecord {
  format: number;
  version: string;
  /** Where its JSON lies in the file. */
  offset: number;
  bytes: number;
}

export interface LogView {
  records: ReadonlyMap<string, LogRecord>;
  sortedIds(): readonly string[];
  textOf(record: LogRecord): string;
}

export class RecordLog {
  private generation = 0;
  /** A file's first line, which tells it from an earlier file of the same name. */
  private fileId = '';
  private readTo = 0;
  private liveBytes = 0;
  private isSealed = false;
  private records = new Map<string, LogRecord>();
  private sorted: string[] | null = null;

  /** The files are `<stem>.0`, `<stem>.1` and so on. */
  constructor(private readonly stem: string) {}

  read<Result>(look: (view: LogView) => Result): Result {
    const file = this.open();
    try {
      return look({
        records: this.records,
        sortedIds: () => (this.sorted ??= [...this.records.keys()].sort()),
        textOf: ({ offset, bytes }) => (file === null ? '' : readAt(file, offset, bytes).toString()),
      });
    } finally {
      if (file !== null) fs.closeSync(file);
    }
  }

  /** Gives the versions of the writes that took effect, once they are on the disk. */
  async write(writes: LogWrite[]): Promise<Set<string>> {
    const applied = new Set<string>();
    for (let pending = writes; pending.length > 0;) {
      const file = this.open();
      if (file === null) {
        this.publish(this.generation, () => undefined);
        continue;
      }
      try {
        const outcomes = new Map<string, boolean | null>(pending.map(({ version }) => [version, null]));
        append(file, pending.map(lineOf).join(''));
        this.catchUp(file, outcomes);
        pending = pending.filter(({ version }) => outcomes.get(version) === null);
        for (const [version, outcome] of outcomes) if (outcome) applied.add(version);
        if (this.readTo > 2 * this.liveBytes + OUTDATED_BYTES) append(file, `${SEAL}\n`);
        await promisify(fs.fdatasync)(file);
      } finally {
        fs.closeSync(file);
      }
    }
    return applied;
  }

  /** The newest file, read to its end. Null if there is none. */
  private open(): number | null {
    for (;;) {
      let file: number;
      try {
        file = fs.openSync(this.pathOf(this.generation), fs.constants.O_RDWR | fs.constants.O_APPEND);
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code !== 'ENOENT') throw error;
        this.forget('');
        if (this.generation === 0) return null;
        this.generation = 0;
        continue;
      }
      const fileId = readAt(file, 0, FIRST_LINE_BYTES).toString();
      if (fileId !== this.fileId) this.forget(fileId);
      this.catchUp(file);
      if (!this.isSealed) return file;
      try {
        this.carryOver(file);
      } finally {
        fs.closeSync(file);
      }
    }
  }

  private forget(fileId: string): void {
    Object.assign(this, { fileId, readTo: 0, liveBytes: 0, isSealed: false, records: new Map(), sorted: null });
  }

  private catchUp(file: number, outcomes?: Map<string, boolean | null>): void {
    const { size } = fs.fstatSync(file);
    for (let chunkBytes = CHUNK_BYTES; !this.isSealed && this.readTo < size;) {
      const chunk = readAt(file, this.readTo, Math.min(chunkBytes, size - this.readTo));
      let start = 0;
      for (let end; !this.isSealed && (end = chunk.indexOf(NEWLINE, start)) >= 0; start = end + 1) {
        this.apply(chunk.subarray(start, end), this.readTo + start, outcomes);
      }
      // The last line is still being written, or a kill has cut it short.
      if (start === 0 && chunk.length < chunkBytes) return;
      if (start === 0) chunkBytes *= 2;
      this.readTo += start;
    }
  }

  private apply(line: Buffer, offset: number, outcomes?: Map<string, boolean | null>): void {
    if (line.length === SEAL.length && line.toString() === SEAL) this.isSealed = true;
    const [headEnd, textEnd] = [line.indexOf(TAB), line.lastIndexOf(TAB)];
    if (headEnd === textEnd || line.toString('latin1', textEnd + 1) !== END) return;
    const { id, format, version, expected } = JSON.parse(line.toString('utf8', 0, headEnd)) as LogWrite;
    const before = this.records.get(id);
    const applies = expected === undefined || expected === (before?.version ?? null);
    if (outcomes?.has(version)) outcomes.set(version, applies);
    if (!applies) return;
    const bytes = textEnd - headEnd - 1;
    if (bytes === 0) this.records.delete(id);
    else this.records.set(id, { format, version, offset: offset + headEnd + 1, bytes });
    // A record's head is about as long in each of its lines.
    this.liveBytes += (bytes > 0 ? headEnd + bytes : 0) - (before ? headEnd + before.bytes : 0);
    if (!before || bytes === 0) this.sorted = null;
  }

  /** The sealed file stays as a stub, or a process that wakes late could create its successor again. */
  private carryOver(file: number): void {
    const next = this.generation + 1;
    if (!fs.existsSync(this.pathOf(next))) {
      this.publish(next, (draft) => {
        for (const [id, { format, version, offset, bytes }] of this.records) {
          fs.writeFileSync(draft, lineOf({ id, format, version, text: readAt(file, offset, bytes).toString() }));
        }
      });
    }
    if (this.records.size > 0 || this.readTo > OUTDATED_BYTES) {
      const stub = this.draft((draft) => fs.writeFileSync(draft, `${SEAL}\n`));
      fs.renameSync(stub, this.pathOf(this.generation));
    }
    this.generation = next;
  }

  private publish(generation: number, fill: (draft: number) => void): void {
    const draft = this.draft(fill);
    try {
      fs.linkSync(draft, this.pathOf(generation));
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EEXIST') throw error;
    } finally {
      fs.rmSync(draft);
    }
    syncFolder(dirname(this.stem));
  }

  private draft(fill: (draft: number) => void): string {
    const fileId = randomUUID();
    const path = `${this.stem}.${fileId}.draft`;
    fs.mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
    const draft = fs.openSync(path, 'wx', 0o600);
    try {
      fs.writeFileSync(draft, `${fileId}\n`);
      fill(draft);
      fs.fsyncSync(draft);
    } finally {
      fs.closeSync(draft);
    }
    return path;
  }

  private pathOf(generation: number): string {
    return `${this.stem}.${generation}`;
  }
}

/** JSON has no raw tabs or newlines. A line without its last field was cut short, and does not count. */
function lineOf({ text, ...head }: LogWrite): string {
  return `${JSON.stringify(head)}\t${text ?? ''}\t${END}\n`;
}

/** In one call, which the system keeps in one piece. The first newline ends a line that a kill has cut short. */
function append(file: number, lines: string): void {
  const bytes = Buffer.from(`\n${lines}`);
  if (fs.writeSync(file, bytes) < bytes.length) throw new Error('The disk of the state folder is full.');
}

function readAt(file: number, offset: number, bytes: number): Buffer {
  const buffer = Buffer.allocUnsafe(bytes);
  return buffer.subarray(0, fs.readSync(file, buffer, 0, bytes, offset));
}

/** Makes a new name durable. Windows neither needs nor allows it. */
function syncFolder(path: string): void {
  if (process.platform === 'win32') return;
  const folder = fs.openSync(path, 'r');
  try {
    fs.fsyncSync(folder);
  } finally {
    fs.closeSync(folder);
  }
}
