/** The checks of `plan` that read documents. What they find would be rejected one by one, so none is an error. */
import { encode } from '../../bson/build.js';
import { BsonType, fieldAt } from '../../bson/elements.js';
import { identityOf, keyOf, showKey } from '../../bson/keys.js';
import { problem, type Problem } from '../../engine/assessment.js';
import { measuredSize, MOST_JSON_GROWTH } from '../catalog/document-size.js';
import { allOf, pagesOf } from '../connection/cursor.js';
import { classifyMongoError } from '../connection/errors.js';
import { sourceOf } from '../job/collection-pair.js';
import { transformOf } from '../job/transform.js';
import type { Layout } from '../mapping/details.js';
import { taskAt } from '../mapping/tasks.js';
import { ModifierRejection } from '../modifiers/index.js';
import type { CollectionReader } from '../read/collection-reader.js';
import { exactCount } from '../read/exact-count.js';
import type { CheckInput } from './check-input.js';

const SAMPLE = { documents: 1000, bytes: 32 * 1024 * 1024 };
const MOST_BYTES_MEASURED = 256 * 1024 * 1024;
const LEAST_SAMPLE_FOR_SKEW = 100;
const SKEWED_SHARE = 0.2;
const SHOWN_KEYS = 3;

type Arrive = (document: Buffer) => Buffer[];

export async function scanProblems(subject: CheckInput): Promise<Problem[]> {
  const { context, mapping, source, plan } = subject;
  const { layout } = plan.details;
  if (!layout || source.kind === 'view' || source.kind === 'timeseries') return [];
  const transform = transformOf(context.spec, mapping);
  const arrive: Arrive = (document) => {
    try {
      return [transform ? transform(document) : document];
    } catch (error) {
      if (error instanceof ModifierRejection) return [];
      throw error;
    }
  };
  const documents = sourceOf(context, mapping);
  return [
    ...(await sizeProblems(subject, layout, documents, arrive)),
    ...(await shardKeyProblems(subject, layout, documents, arrive)),
  ];
}

async function sizeProblems(
  subject: CheckInput,
  layout: Layout,
  documents: CollectionReader,
  arrive: Arrive,
): Promise<Problem[]> {
  const { context, mapping, plan } = subject;
  const { capabilities } = context.servers.get(mapping.destinationServer);
  const limit = layout.maxDocumentBytes;
  if (capabilities.sizeMeasure === 'BSON' && limit >= documents.server.capabilities.maxDocumentBytes) return [];
  const large = { $expr: { $gt: [{ $bsonSize: '$$ROOT' }, limit / MOST_JSON_GROWTH] } };
  const keys: string[] = [];
  let read = 0;
  try {
    for await (const page of pagesOf(documents.find({ filter: documents.matching(large) }), 16)) {
      const over = page
        .documents()
        .filter((it) => arrive(it).some((form) => measuredSize(form, capabilities, limit) > limit));
      keys.push(...over.map((document) => showKey(keyOf(document))));
      if ((read += page.bytes.length) > MOST_BYTES_MEASURED) break;
    }
  } catch (error) {
    // Servers before 4.4 cannot tell a document's size.
    if (classifyMongoError(error).passing) throw error;
    read = Infinity;
  }
  const complete = read <= MOST_BYTES_MEASURED;
  if (keys.length === 0) {
    const message = 'Not every document could be measured against the size limit here.';
    return complete ? [] : [problem('note', plan.source, message, 'docferry guardrail measures them all.')];
  }
  const message = `${complete ? '' : 'At least '}${keys.length} documents are over the limit of ${limit} bytes as ${capabilities.sizeMeasure}, and will be rejected: ${keys.slice(0, SHOWN_KEYS).join(', ')}.`;
  const remedy = 'Shrink them, or enable 16 MB documents on the account first. docferry guardrail lists them all.';
  return [problem('warning', plan.source, message, remedy)];
}

async function shardKeyProblems(
  subject: CheckInput,
  { shardKey, furtherShardKeys = [] }: Layout,
  documents: CollectionReader,
  arrive: Arrive,
): Promise<Problem[]> {
  const { context, mapping, plan } = subject;
  if (shardKey === null || shardKey === '_id') return [];
  const target = Math.floor((SAMPLE.bytes * plan.estimatedDocuments) / Math.max(1, plan.estimatedBytes));
  const size = Math.max(1, Math.min(SAMPLE.documents, target));
  const sample = await allOf(documents.aggregate([{ $sample: { size } }, { $match: documents.matching() }]), size);
  const values = sample.flatMap(arrive).map((document) => fieldAt(document, ...shardKey.split('.')));
  const problems: Problem[] = [];
  const warn = (message: string, remedy: string): void =>
    void problems.push(problem('warning', plan.source, message, remedy));

  // After modifiers, only the sample can tell.
  const exact = taskAt(context.spec, mapping.task).modifiers === null;
  const among = exact ? 'documents' : `of ${values.length} sampled documents`;
  const missing = exact
    ? await exactCount(documents.where(encode({ [shardKey]: { $exists: false } })))
    : values.filter((value) => !value).length;
  const advice = 'Give them a value, or choose another shardKey, such as _id.';
  const { requiresShardKeyValue, maxBytesPerShardKeyValue: limit } = context.servers.get(
    mapping.destinationServer,
  ).capabilities;
  // The other fields of a compound key spread the documents that share its first.
  const decidesAlone = furtherShardKeys.length === 0;
  if (missing > 0 && requiresShardKeyValue) {
    warn(`${missing} ${among} lack the shard key ${shardKey}, and will be rejected.`, advice);
  } else if (decidesAlone && missing > SKEWED_SHARE * (exact ? plan.estimatedDocuments : values.length)) {
    warn(
      `${missing} ${among} lack the shard key ${shardKey}, and will all be on one shard.`,
      `Check its spelling. ${advice}`,
    );
  }
  const unfit: number[] = requiresShardKeyValue ? [BsonType.null, BsonType.array] : [BsonType.array];
  const odd = values.filter((value) => value && unfit.includes(value.type)).length;
  if (odd > 0) {
    warn(
      `In ${odd} of ${values.length} sampled documents the shard key ${shardKey} is ${requiresShardKeyValue ? 'null or ' : ''}an array, which may be rejected.`,
      advice,
    );
  }

  const counts = new Map<string, number>();
  for (const identity of values.flatMap((value) => (value ? identityOf(value) : []))) {
    counts.set(identity, (counts.get(identity) ?? 0) + 1);
  }
  const share = Math.max(0, ...counts.values()) / values.length;
  const overflows = share * values.length > 1 && share * plan.estimatedBytes > limit;
  if (decidesAlone && values.length >= LEAST_SAMPLE_FOR_SKEW && (share > SKEWED_SHARE || overflows)) {
    warn(
      `The shard key ${shardKey} is skewed: ${Math.round(share * 100)}% of ${values.length} sampled documents share one value${overflows ? `, which is more than the ${limit / 1024 ** 3} GB that one value can hold` : ''}. All of those go to one partition.`,
      'Choose a shardKey with many values that are about equally common.',
    );
  }
  return problems;
}
