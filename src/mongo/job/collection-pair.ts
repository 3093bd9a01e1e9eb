import type { Work } from '../../engine/work.js';
import type { EstimatedSize } from '../../job/collection-record.js';
import { isStreamed, type JobRecord } from '../../job/job.js';
import type { Permit } from '../../job/permit.js';
import { seedListsOf } from '../../job/seed-lists.js';
import type { Stage } from '../../job/stages.js';
import { firstAddressOf, type Tolerance } from '../../spec/mongo-spec.js';
import { ChangeLog } from '../../store/change-log.js';
import { Claims } from '../../store/claims.js';
import type { Findings } from '../../store/findings.js';
import type { JobStore } from '../../store/job-store.js';
import { Receipts } from '../../store/receipts.js';
import { UndoLog } from '../../store/undo-log.js';
import { bucketsOf, nameOf, STORED_FUNCTIONS } from '../connection/namespace.js';
import { type Details, type MongoRecord, type Side, withDetails } from '../mapping/details.js';
import { existingOf } from '../mapping/existing-documents.js';
import type { NamespaceMapping } from '../mapping/scope.js';
import { type Task, taskAt } from '../mapping/tasks.js';
import { rewritesId } from '../modifiers/effects.js';
import type { MeteredSender, Transmit } from '../platform/metering.js';
import type { Provisioner } from '../platform/provisioner.js';
import { BucketReader } from '../read/bucket-reader.js';
import type { ByteBudget } from '../read/byte-budget.js';
import { CollectionReader, type ReadOptions } from '../read/collection-reader.js';
import { PortableBuckets } from '../read/portable-buckets.js';
import type { EngineContext, JobTopology } from './context.js';
import { permitsOf } from './permits.js';
import { type SchemaTarget, schemaTargetOf } from './schema-target.js';
import { transformOf } from './transform.js';

/** A secondary may lag, which does no harm to a scan whose gaps the change log or a recheck fills. */
const SCANS: Stage[] = ['copy', 'compare', 'scan'];

/** What a job was asked to do. */
export type JobSettings = Pick<JobRecord, 'name' | 'kind' | 'options' | 'generation'>;

/**
 * A source collection and its destination, as of one record. Only the code that puts steps in order takes all of it.
 * Any other function names the fields that it uses, or takes one of the parts in `pair-roles.ts`.
 */
export interface CollectionPair {
  readonly id: string;
  /** `database.collection` on each side. */
  readonly names: Record<Side, string>;
  readonly details: Details;
  readonly size: EstimatedSize;
  readonly task: Task;
  readonly job: JobSettings;

  /** For a time series these are its buckets. */
  readonly source: CollectionReader;
  readonly destination: CollectionReader;
  /** The other sources of the same destination. */
  readonly siblings: { id: string; source: CollectionReader }[];
  /** Throws `ModifierRejection`. Null when documents pass unchanged. */
  readonly transform: ((document: Buffer) => Buffer) | null;
  readonly rewritesKeys: boolean;
  readonly tolerate: Tolerance[];
  readonly schemaTarget: SchemaTarget;
  readonly provisioner: Provisioner | undefined;
  /** Only for a destination that is metered. */
  readonly meteredSender: ((work: Work, transmit: Transmit) => MeteredSender) | undefined;
  readonly budget: ByteBudget;

  /** The job's applier owns this collection's keys once it is copied. */
  readonly streamed: boolean;
  /** Nobody else's documents are expected at the destination. */
  readonly dedicated: boolean;
  /** Both sides are capped, so the order of insertion is part of the data. */
  readonly ordered: boolean;
  /** No change stream tells of its writes: a time series, or stored functions. */
  readonly eventless: boolean;
  /** It is streamed through a feed of its own, which may leave changes out. */
  readonly hasOwnFeed: boolean;
  /** It is streamed although some of its changes show in no stream, so the cut-over has to compare it. */
  readonly comparedAtCutover: boolean;

  /** This pass adds what is missing. */
  readonly repairs: boolean;
  /** What this pass may overwrite or delete on finding it different. */
  readonly permit: Permit | null;
  /** Permission to delete extra documents: the permit's, or that of `rollback --delete-extra` given once more. */
  readonly permitToDelete: Permit | null;
  /** An earlier pass has reached the collection's last stage. */
  readonly finishedBefore: boolean;
  readonly tallies: MongoRecord['tallies'];
  readonly record: MongoRecord;

  readonly jobStore: JobStore<Details>;
  /** The forward migration's records. For a migration this is `jobStore`. */
  readonly migrationStore: JobStore<Details>;
  readonly findings: Findings;
  readonly claims: Claims;
  readonly receipts: Receipts;
  readonly changeLog: ChangeLog;
  /** Gives the log that saves what is destroyed, and the call that must precede the first save under an id. */
  readonly undo: { log: UndoLog; open(undoId: string): Promise<void> };

  readonly withDetails: (changes: Partial<Details>) => CollectionPair;
}

/** Costs no round trip. */
export function collectionPair(context: EngineContext, job: JobRecord, record: MongoRecord): CollectionPair {
  const { spec, servers, jobStore, migrationStore, budget } = context;
  const { id, details } = record;
  const task = taskAt(spec, record.task);
  const { source, destination } = readersOf(context, record);
  const { provisioner, metering } = servers.platformOf(details.destinationServer);
  const metered = { record, provisioning: task.destination.provisioning, destination };
  const streamed = isStreamed(job, record);
  const eventless = details.kind === 'timeseries' || details.source.collection === STORED_FUNCTIONS;
  const hasOwnFeed = streamed && servers.platformOf(details.sourceServer).feeds !== undefined;
  const owners = job.kind === 'rollback' ? jobStore : migrationStore;
  const label = details.destinationServer;
  const claimedAt = seedListsOf(job, label)[0] ?? firstAddressOf(spec.servers[label]);
  const existing = existingOf({ job, task, details });
  const mayHoldOthers = existing === 'others' || existing === 'undecided';
  // These are repaired as a whole, which cannot spare a document.
  const isIndivisible = details.kind === 'timeseries' || details.destinationKind === 'capped';
  const undoLog = new UndoLog(jobStore.store, job.name);
  return {
    id,
    names: { source: record.source, destination: record.destination },
    details,
    size: record,
    task,
    job,
    source,
    destination,
    siblings: details.siblings.map((sibling) => ({ id: sibling.id, source: sourceOf(context, sibling) })),
    transform: transformOf(spec, details),
    rewritesKeys: task.modifiers !== null && rewritesId(task.modifiers),
    tolerate: spec.tolerate,
    schemaTarget: schemaTargetOf(context, details),
    provisioner,
    meteredSender: metering && ((work, transmit) => metering.sender(metered, work, transmit)),
    budget,
    streamed,
    dedicated: details.ownership !== 'shared' && !task.destinationFilter && existing !== 'others',
    ordered: details.kind === 'capped' && details.destinationKind === 'capped',
    eventless,
    hasOwnFeed,
    comparedAtCutover: streamed && details.kind !== 'view' && (eventless || hasOwnFeed),
    repairs: job.options.repair || record.repair,
    ...permitsOf(job, record, { sparesExtras: mayHoldOthers && isIndivisible }),
    finishedBefore: record.durations.finish !== undefined,
    tallies: record.tallies,
    record,
    jobStore,
    migrationStore,
    findings: jobStore.findingsOf(id),
    claims: new Claims(owners, `${claimedAt}/${nameOf(details.destination)}`),
    receipts: new Receipts(jobStore, id),
    changeLog: new ChangeLog(jobStore),
    undo: { log: undoLog, open: (undoId) => undoLog.open(undoId, job, record) },
    withDetails: (changes) => collectionPair(context, job, withDetails(record, changes)),
  };
}

/** A mapping's source as the task sees it: through its filter. Of a time series, its buckets. */
export function sourceOf(
  { spec, servers }: JobTopology,
  mapping: NamespaceMapping,
  options: ReadOptions = {},
): CollectionReader {
  const filter = decoded(taskAt(spec, mapping.task).filter);
  const server = servers.get(mapping.sourceServer);
  if (options.kind !== 'timeseries') return new CollectionReader(server, mapping.source, { ...options, filter });
  const { bucketVersion } = servers.get(mapping.destinationServer).capabilities;
  return new PortableBuckets(server, bucketsOf(mapping.source), { ...options, filter }, bucketVersion);
}

function readersOf(context: JobTopology, { details, stage, task }: MongoRecord): Record<Side, CollectionReader> {
  const { spec, servers } = context;
  const { notBefore, kind, destinationKind } = details;
  const secondary = spec.readPreference === 'secondaryPreferred' && SCANS.includes(stage) && notBefore !== null;
  const filter = decoded(taskAt(spec, task).destinationFilter);
  const [server, options] = [servers.get(details.destinationServer), { filter, kind: destinationKind }];
  return {
    source: sourceOf(context, details, { notBefore, kind, secondary }),
    destination:
      kind === 'timeseries'
        ? new BucketReader(server, bucketsOf(details.destination), options)
        : new CollectionReader(server, details.destination, options),
  };
}

function decoded(filter: string | null | undefined): Buffer | null {
  return filter ? Buffer.from(filter, 'base64') : null;
}
