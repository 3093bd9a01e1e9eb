import { movesData } from '../../job/job.js';
import type { Flow } from '../../spec/common-spec.js';
import { readSize } from '../catalog/collections.js';
import { collationOf, optionsOf } from '../catalog/options.js';
import { measurementsOf } from '../compare/time-series.js';
import { unlessRefused } from '../connection/errors.js';
import { bucketsOf, nameOf } from '../connection/namespace.js';
import type { Position } from '../connection/position.js';
import type { CatalogCache, EngineContext, JobTopology } from '../job/context.js';
import { isSameDestination } from '../job/destination-identity.js';
import type { Details, Layout, MongoPlan } from '../mapping/details.js';
import type { ListedMapping } from '../mapping/scope.js';
import { taskAt } from '../mapping/tasks.js';
import { rewritesId } from '../modifiers/index.js';
import { CollectionReader } from '../read/collection-reader.js';
import { provisioningOf, sourceShapeOf } from '../schema/provisioning.js';
import { siblingsOf } from './discover.js';
import { occupancyOf } from './occupancy.js';

const BUCKETS_TO_ESTIMATE_FROM = 50;

export interface DescribeOptions {
  flows: Flow[];
  /** Listings that are at hand. */
  catalogs?: CatalogCache;
  /** What an earlier or the forward job knew of this mapping. Whose a collection is can be seen only once. */
  earlier: Details | null;
  notBefore: Position | null;
}

/** Looks at both sides of a mapping, before anything is written to it. */
export async function describe(
  context: JobTopology & Pick<EngineContext, 'kind' | 'migrationStore'>,
  found: ListedMapping,
  options: DescribeOptions,
): Promise<MongoPlan> {
  const { mapping, source, destination } = found;
  const { flows, catalogs, notBefore } = options;
  const earlier = isSameDestination(options.earlier, destination) ? options.earlier : null;
  const server = context.servers.get(mapping.sourceServer);
  const siblings = await siblingsOf(context, mapping, flows, catalogs);
  const task = taskAt(context.spec, mapping.task);
  const { modifiers } = task;
  const { provisioner } = context.servers.platformOf(mapping.destinationServer);
  const known = destination && movesData(context) ? earlier?.layout : null;
  const layoutNow = async (): Promise<Layout | null> => {
    if (!provisioner) return null;
    const shape = await sourceShapeOf(task, server, mapping, source.kind);
    const provisioning = provisioningOf(task, shape.mirroredKey?.fields[0]?.path);
    return provisioner.layoutOf(mapping.destination, provisioning, destination !== null, shape);
  };
  const [size, occupancy, layout] = await Promise.all([
    readSize(server, mapping.source.database, source),
    earlier ?? occupancyOf(context, found, flows),
    known ?? layoutNow(),
  ]);
  if (source.kind === 'timeseries') {
    // The checks that follow name the missing privilege, or the missing buckets.
    const sample = new CollectionReader(server, bucketsOf(mapping.source)).first(BUCKETS_TO_ESTIMATE_FROM);
    const buckets = (await unlessRefused(sample)) ?? [];
    const measurements = buckets.reduce((sum, bucket) => sum + measurementsOf(bucket), 0);
    size.documents = Math.round((size.documents * measurements) / Math.max(1, buckets.length));
  }
  const crowded = siblings.length > 0 || (modifiers !== null && rewritesId(modifiers));
  return {
    id: mapping.id,
    source: nameOf(mapping.source),
    destination: nameOf(mapping.destination),
    task: mapping.task,
    estimatedDocuments: size.documents,
    estimatedBytes: size.bytes,
    details: {
      ...mapping,
      kind: source.kind,
      uuid: source.uuid,
      ownership: crowded ? 'shared' : occupancy.ownership,
      siblings,
      foreignOptions: occupancy.foreignOptions,
      foreignIndexes: occupancy.foreignIndexes,
      foreignDocuments: occupancy.foreignDocuments,
      existing: occupancy.existing,
      collations: { source: collationOf(source), destination: collationOf(destination) },
      destinationKind: destination?.kind ?? null,
      validated: optionsOf(source).has('validator'),
      notBefore,
      appeared: false,
      schemaDigest: null,
      mustDrop: false,
      layout,
      destinationUuid: destination?.uuid ?? null,
      preparedOptions: occupancy.preparedOptions ?? [],
      preparedLayout: earlier ? (earlier.preparedLayout ?? layout !== null) : layout !== null && destination !== null,
      receipts: true,
      refusals: (movesData(context) ? earlier : options.earlier)?.refusals,
      lesserSource: occupancy.lesserSource,
    },
  };
}
