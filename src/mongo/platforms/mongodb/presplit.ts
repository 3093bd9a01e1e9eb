import { documentOf, elementBytes, rawDocument } from '../../../bson/build.js';
import type { RawValue } from '../../../bson/elements.js';
import { distinctKeys, MAX_KEY, MIN_KEY } from '../../../bson/keys.js';
import { readChunkBorders } from '../../catalog/sharding.js';
import { classifyMongoError } from '../../connection/errors.js';
import { nameOf, type Namespace } from '../../connection/namespace.js';
import type { Server } from '../../connection/server.js';
import type { CreateRequest } from '../../platform/provisioner.js';

/**
 * Cuts an empty collection into chunks and deals them out to the shards in turn. This only makes the copy faster, so a
 * step that the cluster refuses, for a zone or for want of a privilege, is left to the balancer.
 */
export async function presplit(
  server: Server,
  namespace: Namespace,
  paths: string[],
  request: Pick<CreateRequest, 'signal' | 'splitPoints'>,
): Promise<void> {
  const ask = <Reply>(command: Parameters<Server['command']>[1]): Promise<Reply | null> => {
    request.signal.throwIfAborted();
    return server
      .command<Reply>('admin', command)
      .catch((error: Error) => (isRefusal(error) ? null : Promise.reject(error)));
  };
  const listed = await ask<{ shards: { _id: string; draining?: boolean }[] }>({ listShards: 1 });
  const shards = listed?.shards.filter(({ draining }) => !draining).map(({ _id }) => _id) ?? [];
  if (shards.length < 2 || paths.length === 0) return;
  const boundOf = (values: RawValue[], filler = MIN_KEY): RawValue =>
    rawDocument(documentOf(paths.map((path, at) => elementBytes(path, values[at] ?? filler))));
  const sampled = (await request.splitPoints(shards.length)).map((values) => boundOf(values));
  // An earlier attempt has cut the top ones from another sample. A chunk moves only by its exact bounds, so they stay.
  const cut = await readChunkBorders(server, namespace);
  const points = distinctKeys([...sampled.slice(0, Math.max(0, sampled.length - cut.length)), ...cut]);
  if (points.length === 0) return;
  const name = nameOf(namespace);
  // From the top down, since from 7.0 on the cluster merges neighbours that stay on one shard.
  const starts = [boundOf([]), ...points];
  for (const [at, start] of [...starts.entries()].reverse()) {
    if (at > 0) await ask({ split: name, middle: start });
    const bounds = [start, starts[at + 1] ?? boundOf([], MAX_KEY)];
    // Otherwise the empty range awaits its deletion for 15 minutes, and no chunk within it can move back meanwhile.
    await ask({ moveChunk: name, bounds, to: shards[at % shards.length], _waitForDelete: true });
  }
}

/** Also without a code: a router gives none when it is asked to split at a border, as a repeated request does. */
function isRefusal(error: Error): boolean {
  return error.name === 'MongoServerError' && !classifyMongoError(error).passing;
}
