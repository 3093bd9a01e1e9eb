import { createReadStream } from 'node:fs';
import { type Findings, LIMITS } from './findings.js';

const READ_FAILURES: Record<string, [string, string]> = {
  ENOENT: ['There is no such file.', 'Check the path, or write a config with `docferry init`.'],
  EISDIR: ['This is a folder.', 'Name the config file itself.'],
  EACCES: ['The file may not be read.', 'Check its permissions.'],
};

/** Reads no more than the limit, since a pipe has no size to check first. */
export async function readBytes(path: string, findings: Findings): Promise<Buffer> {
  const chunks: Buffer[] = [];
  try {
    for await (const chunk of createReadStream(path, { end: LIMITS.fileBytes })) chunks.push(chunk as Buffer);
  } catch (error) {
    const code = (error as NodeJS.ErrnoException).code ?? 'unknown cause';
    findings.problem([], ...(READ_FAILURES[code] ?? [`The file cannot be read (${code}).`, 'Check the path.']));
  }
  const bytes = Buffer.concat(chunks);
  if (bytes.length > LIMITS.fileBytes) {
    findings.problem(
      [],
      `The file is larger than the limit of ${LIMITS.fileBytes / 2 ** 20} MiB.`,
      'Check that it is a config; SERVER and DATABASE tasks keep one short.',
    );
  }
  findings.throwProblems();
  return bytes;
}

const BYTE_ORDER_MARKS: Record<string, string> = { fffe: 'utf-16le', feff: 'utf-16be' };

/** UTF-8, or UTF-16 with its byte-order mark. Every line of the result ends in `\n`. */
export function decodeText(bytes: Buffer, findings: Findings): string {
  const decoder = new TextDecoder(BYTE_ORDER_MARKS[bytes.toString('hex', 0, 2)] ?? 'utf-8', { fatal: true });
  try {
    return decoder.decode(bytes).replace(/\r\n?/g, '\n');
  } catch {
    findings.problem([], 'The file is not valid UTF-8.', 'Save it as UTF-8.');
    findings.throwProblems();
    return '';
  }
}
