/** What `plan` can tell of a MongoDB destination from its version and its names. */
import { problem, type Problem } from '../../../engine/assessment.js';
import { capitalised } from '../../../messages/wording.js';
import { listDatabases } from '../../catalog/collections.js';
import { unlessRefused } from '../../connection/errors.js';
import { bucketsOf, nameOf } from '../../connection/namespace.js';
import type { Server } from '../../connection/server.js';
import type { MongoPlan } from '../../mapping/details.js';
import type { PlanChecks } from '../../platform/platform.js';
import { type Release, WIRE_VERSION } from './schema-rules.js';

/** Documents that a server takes only from this release on. */
const DOCUMENTS_SINCE: [Release, string][] = [
  ['v5_0', 'a top-level field whose name starts with $'],
  ['v4_2', 'an indexed value of more than 1,024 bytes'],
];
const RENAME = 'Give it another name in the task\'s "destination", or exclude it.';

export function mongodbPlanChecks(server: Server): PlanChecks {
  return {
    source: (source) => versionProblems(source, server),
    databases: (names) => caseProblems(server, names),
    collection: (plan) => lengthProblems(server, plan),
  };
}

function isBefore({ hello }: Server, release: Release): boolean {
  return (hello.maxWireVersion ?? 0) < WIRE_VERSION[release];
}

async function versionProblems(source: Server, destination: Server): Promise<Problem[]> {
  // Another product's version says only which protocol it speaks.
  if (source.capabilities.product !== destination.capabilities.product) return [];
  if ((destination.hello.maxWireVersion ?? 0) >= (source.hello.maxWireVersion ?? 0)) return [];
  const [newer, older] = await Promise.all([source, destination].map(versionOf));
  const documents = DOCUMENTS_SINCE.filter(([since]) => isBefore(destination, since) && !isBefore(source, since));
  const refuses =
    documents.length > 0 ? ` It refuses documents with ${documents.map(([, it]) => it).join(', or ')}.` : '';
  const message = `It runs MongoDB ${older}, which is older than the ${newer} of ${source.title}, so it may refuse options and indexes that plan does not foresee.${refuses}`;
  return [problem('warning', destination.label, message, 'docferry plan --rehearse asks the destination itself.')];
}

async function versionOf(server: Server): Promise<string> {
  return (await server.command<{ version: string }>('admin', { buildInfo: 1 })).version;
}

/** A login sees only the databases on which it has a right. */
async function caseProblems(server: Server, wanted: string[]): Promise<Problem[]> {
  const present = (await unlessRefused(listDatabases(server))) ?? [];
  const absent = wanted.filter((name) => !present.includes(name));
  const rule = 'MongoDB allows no two databases whose names differ only in letter case';
  return absent.flatMap((name, index) => {
    const isTwin = (other: string): boolean => folded(other) === folded(name);
    const [held, mapped] = [present.find(isTwin), absent.slice(0, index).find(isTwin)];
    if (held !== undefined) {
      const remedy = `Write "${held}" or another name in the "databases" of the task's "destination".`;
      return problem('error', name, `${capitalised(server.title)} has a database ${held}, and ${rule}.`, remedy);
    }
    if (mapped === undefined) return [];
    return problem('error', name, `The migration also writes to ${mapped} on ${server.title}, and ${rule}.`, RENAME);
  });
}

/** The server folds only ASCII letters. */
function folded(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => letter.toLowerCase());
}

function lengthProblems(server: Server, { destination, details }: MongoPlan): Problem[] {
  const isSeries = details.kind === 'timeseries';
  const bytes = Buffer.byteLength(isSeries ? nameOf(bucketsOf(details.destination)) : destination);
  const most = isBefore(server, 'v4_4') ? 120 : 255;
  if (bytes <= most || details.destinationKind !== null) return [];
  const message = `The full name${isSeries ? ' of its buckets' : ''} has ${bytes} bytes, and ${server.title} allows at most ${most}.`;
  return [problem('error', destination, message, RENAME)];
}
