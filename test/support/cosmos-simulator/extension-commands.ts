import { type EncodableFields, encode, rawDocument } from '../../../src/bson/build.js';
import { fieldOf } from '../../../src/bson/elements.js';
import type { Session } from './account.js';
import {
  admitCreation,
  checkAccountLimit,
  createCollection,
  databasesOf,
  existingCollection,
  findCollection,
  SHARED_COLLECTIONS,
} from './catalog.js';
import { partitionTokens } from './change-streams.js';
import { buildIndexes, checkIndexes, isIdIndex, replaceIndexes } from './indexes.js';
import { type Offer, PARTITION_RU } from './offer.js';
import { badRequest, missingNamespace, Refusal, succeeded, unsupported, wrapped } from './refusals.js';
import { type Command, documentsIn, plain } from './wire.js';

const MAX_THROUGHPUT = 1_000_000;

interface Wanted {
  throughput: number;
  autoscale: boolean;
}

function wantedBy({ body }: Command): Wanted | null {
  const manual = plain(body, 'offerThroughput');
  const maximum = plain(body, 'autoScaleSettings', 'maxThroughput');
  if (manual === undefined) return maximum === undefined ? null : { throughput: maximum, autoscale: true };
  if (maximum !== undefined) throw new Refusal(2, 'offerThroughput and autoScaleSettings cannot both be given.');
  return { throughput: manual, autoscale: false };
}

function checkThroughput({ throughput, autoscale }: Wanted, sharded: boolean, highest = 0, collections = 0): void {
  const step = autoscale ? 1000 : 100;
  const base = (autoscale ? 1000 : 400) + step * Math.max(0, collections - SHARED_COLLECTIONS);
  const floor = Math.max(base, Math.ceil(highest / (autoscale ? 10 : 100) / step) * step);
  const ceiling = sharded ? MAX_THROUGHPUT : PARTITION_RU;
  if (typeof throughput === 'number' && throughput >= floor && throughput <= ceiling && throughput % step === 0) return;
  throw badRequest(
    `The offer should have valid throughput values between ${floor} and ${ceiling} inclusive in increments of ${step}.`,
  );
}

function changeThroughput(session: Session, offer: Offer, wanted: Wanted, sharded: boolean, collections = 0): void {
  if (offer.scalingUp) {
    const reason = 'Another scale operation is in progress.';
    throw wrapped(session.settings.vagueErrorCodes ? 2 : 117, 'Locked (423)', reason);
  }
  if (offer.autoscale !== wanted.autoscale) throw badRequest('Cannot switch between manual and autoscale throughput.');
  checkThroughput(wanted, sharded, offer.highest, collections);
  checkAccountLimit(session, wanted.throughput - offer.throughput);
  session.account.admitMetadata(session, 'throughputUpdate');
  offer.request(wanted.throughput, session.settings.scaleUpMs);
}

function describe(offer: Offer | null | undefined): EncodableFields {
  if (!offer) return {};
  offer.refill();
  if (!offer.autoscale) return { provisionedThroughput: offer.throughput };
  return { provisionedThroughput: offer.throughput / 10, autoScaleSettings: { maxThroughput: offer.throughput } };
}

function indexesIn({ body }: Command): Buffer[] | null {
  const indexes = fieldOf(body, 'indexes') && documentsIn(fieldOf(body, 'indexes'));
  if (indexes && !indexes.some(isIdIndex)) throw new Refusal(2, 'The indexes must include the _id index.');
  return indexes;
}

function analyticalTtlIn({ settings }: Session, { body }: Command): number | undefined {
  const ttl = plain(body, 'analyticalStorageTtl');
  if (ttl !== undefined && settings.rejectsAnalyticalStorageTtl) throw unsupported('analyticalStorageTtl');
  return ttl;
}

async function sharedOfferOf(session: Session, db: string): Promise<Offer | null | undefined> {
  if (!(await databasesOf(session)).has(db)) throw missingNamespace(db);
  return session.account.databases.get(db);
}

const ACTIONS: Record<string, (session: Session, command: Command) => Promise<EncodableFields | void>> = {
  async CreateDatabase(session, command) {
    const { account } = session;
    const wanted = wantedBy(command);
    if ((await databasesOf(session)).has(command.db)) throw new Refusal(48, 'Database already exists.');
    if (wanted) checkThroughput(wanted, true);
    checkAccountLimit(session, wanted?.throughput ?? 0);
    admitCreation(session, command.db);
    const partitions = Math.ceil((wanted?.throughput ?? 0) / PARTITION_RU);
    account.databases.set(command.db, wanted && account.newOffer(wanted.throughput, wanted.autoscale, partitions));
  },

  async UpdateDatabase(session, command) {
    const offer = await sharedOfferOf(session, command.db);
    const wanted = wantedBy(command);
    if (!offer || !wanted) throw badRequest('The database has no shared throughput, or none was given.');
    const sharing = session.account.collectionsIn(command.db).filter(({ shared }) => shared);
    changeThroughput(session, offer, wanted, true, sharing.length);
  },

  async GetDatabase(session, { db }) {
    session.account.admitMetadata(session, 'read');
    return { database: db, ...describe(await sharedOfferOf(session, db)) };
  },

  async CreateCollection(session, command) {
    const wanted = wantedBy(command);
    const shardKey = plain(command.body, 'shardKey') ?? null;
    const indexes = indexesIn(command) ?? [];
    const analyticalStorageTtl = analyticalTtlIn(session, command);
    if (shardKey !== null && (typeof shardKey !== 'string' || !shardKey)) {
      throw new Refusal(2, 'shardKey must be the path of one field.');
    }
    if (await findCollection(session, command)) throw new Refusal(48, 'Collection already exists.');
    if (wanted) checkThroughput(wanted, shardKey !== null);
    checkAccountLimit(session, wanted?.throughput ?? 0);
    checkIndexes(session, shardKey, [], indexes);
    const newOffer = ({ throughput, autoscale }: Wanted) => {
      const partitions = shardKey ? Math.ceil(throughput / (autoscale ? PARTITION_RU : 6000)) : 1;
      return session.account.newOffer(throughput, autoscale, partitions);
    };
    const collection = await createCollection(session, command, {
      shardKey,
      newOffer: wanted ? () => newOffer(wanted) : undefined,
    });
    collection.analyticalStorageTtl = analyticalStorageTtl;
    succeeded(await buildIndexes(session, collection, indexes));
  },

  async UpdateCollection(session, command) {
    const collection = await existingCollection(session, command);
    const wanted = wantedBy(command);
    const indexes = indexesIn(command);
    if (fieldOf(command.body, 'shardKey')) throw new Refusal(2, 'The shard key cannot be changed.');
    if (wanted && collection.shared) throw badRequest("The collection shares its database's throughput.");
    collection.analyticalStorageTtl = analyticalTtlIn(session, command) ?? collection.analyticalStorageTtl;
    if (wanted) changeThroughput(session, collection.offer, wanted, collection.shardKey !== null);
    if (indexes) await replaceIndexes(session, collection, indexes);
  },

  async GetCollection(session, command) {
    session.account.admitMetadata(session, 'read');
    const { db, name, shardKey, shared, offer, indexes, analyticalStorageTtl } = await existingCollection(
      session,
      command,
    );
    return {
      database: db,
      collection: name,
      shardKeyDefinition: shardKey ? { [shardKey]: 'hashed' } : undefined,
      ...describe(shared ? null : offer),
      indexes: plain(command.body, 'showIndexes') ? indexes.map(rawDocument) : undefined,
      analyticalStorageTtl,
      maxContentLength: session.account.maxDocumentBytes,
    };
  },

  async GetChangeStreamTokens(session, command) {
    return { resumeAfterTokens: await partitionTokens(session, command) };
  },
};

export async function customAction(session: Session, command: Command): Promise<Buffer> {
  const { vagueErrorCodes, spellsErrMsg } = session.settings;
  const action = plain(command.body, 'customAction');
  if (!Object.hasOwn(ACTIONS, action)) throw unsupported(`The custom action ${action}`);
  try {
    return encode({ ...(await ACTIONS[action](session, command)), ok: 1 });
  } catch (error) {
    if (!(error instanceof Refusal) || error.code === 16500) throw error;
    const spelling = spellsErrMsg ? { errmsg: undefined, errMsg: error.errmsg } : {};
    throw new Refusal(vagueErrorCodes ? 2 : error.code, error.errmsg, spelling);
  }
}
