import type { MongoType } from '../../model/mongo-spec.js';

export interface Hello {
  ismaster?: boolean;
  isWritablePrimary?: boolean;
  setName?: string;
  msg?: string;
  maxWireVersion?: number;
  maxWriteBatchSize?: number;
  maxBsonObjectSize?: number;
  localTime?: Date;
  topologyVersion?: { processId?: { toString(): string } };
}

/** What a server can do. The engine asks this table, and never which product or version it talks to. */
export interface Dialect {
  type: MongoType;
  topology: 'standalone' | 'replica set' | 'sharded cluster';
  maxDocumentBytes: number;
  maxWriteBatch: number;
  /** A retryable write with an older transaction number is refused. */
  fence: boolean;
  /** Reads can wait for a cluster time, and a change stream can start at one. */
  clusterTime: boolean;
  /** Updates may be pipelines. */
  pipelineUpdates: boolean;
  /** Change streams report schema changes, `drop` checks a UUID, and writes can be blocked. */
  schemaEvents: boolean;
}

const WIRE_VERSION = { v4_0: 7, v4_2: 8, v6_0: 17 };

export function dialectOf(hello: Hello): Dialect {
  const wire = hello.maxWireVersion ?? 0;
  const topology = hello.msg === 'isdbgrid' ? 'sharded cluster' : hello.setName ? 'replica set' : 'standalone';
  return {
    type: 'NATIVE',
    topology,
    maxDocumentBytes: hello.maxBsonObjectSize ?? 16 * 1024 * 1024,
    maxWriteBatch: hello.maxWriteBatchSize ?? 1000,
    // Behind a router the fence would stand only on the shards that the newer attempt has written to.
    fence: topology === 'replica set',
    clusterTime: topology !== 'standalone' && wire >= WIRE_VERSION.v4_0,
    pipelineUpdates: wire >= WIRE_VERSION.v4_2,
    schemaEvents: wire >= WIRE_VERSION.v6_0,
  };
}
