import { randomUUID } from 'node:crypto';
import { encode } from '../../../src/bson/build.js';
import type { Session } from './account.js';
import { WIRE_VERSIONS } from './options.js';
import { type Command, plain } from './wire.js';

export const OBSERVER_APP = 'observer';

/** Without `topologyVersion`, so that drivers poll. */
export function hello(session: Session, { name, body }: Command): Buffer {
  const { account, settings } = session;
  const me = `127.0.0.1:${settings.port}`;
  const versions = settings.olderCluster ? 'cosmos_versions' : 'documentdb_versions';
  if (plain(body, 'client', 'application', 'name') === OBSERVER_APP) session.observer = true;
  return encode({
    [name === 'hello' ? 'isWritablePrimary' : 'ismaster']: true,
    ...(settings.mode === 'RU'
      ? { setName: 'globaldb', setVersion: 1, tags: { region: 'West Europe' }, hosts: [me], primary: me, me }
      : {
          msg: 'isdbgrid',
          internal: { [versions]: ['1.0.0'], kind: settings.olderCluster ? undefined : 'azuredocumentdb' },
        }),
    maxBsonObjectSize: settings.smallMessages ? account.maxDocumentBytes : 16_777_216,
    maxMessageSizeBytes: account.maxMessageBytes,
    maxWriteBatchSize: account.maxBatchItems,
    localTime: new Date(),
    logicalSessionTimeoutMinutes: 30,
    minWireVersion: 0,
    maxWireVersion: WIRE_VERSIONS[settings.version],
    readOnly: false,
    saslSupportedMechs: plain(body, 'saslSupportedMechs') && ['SCRAM-SHA-256'],
    ok: 1,
  });
}

export function buildInfo({ account, settings }: Session): Buffer {
  const version = `${settings.version}.0`;
  const versionArray = [...version.split('.').map(Number), 0];
  return encode({ version, versionArray, bits: 64, maxBsonObjectSize: account.maxDocumentBytes, ok: 1 });
}

/** mongod checks the password. */
export async function authenticate(session: Session, { body }: Command): Promise<Buffer> {
  const reply = await session.upstream.send(body);
  if (plain(reply, 'done')) session.authenticated = true;
  return reply;
}

export function lastRequestStatistics(session: Session): Buffer {
  const last = (session.settings.statisticsPerAccount ? session.account : session).lastRequest;
  return encode({
    CommandName: last?.command ?? '',
    RequestCharge: Math.round((last?.charge ?? 0) * 100) / 100,
    RequestDurationInMilliSeconds: Math.round(last?.durationMs ?? 0),
    EstimatedDelayFromRateLimitingInMilliseconds: Math.round(last?.delayMs ?? 0),
    RetriedDueToRateLimiting: (last?.delayMs ?? 0) > 0,
    ActivityId: randomUUID(),
    ok: 1,
  });
}
