/** Where vCore departs from mongod, as its open-source engine, DocumentDB 0.108, was seen to. */
import { encode } from '../../../../src/bson/build.js';
import type { Session } from '../account.js';
import { renameCollection, shardCollection } from '../catalog.js';
import { hello } from '../handshake.js';
import { type Command, edit } from '../wire.js';
import { collMod, collStats, create, drop, listCollections } from './catalog.js';
import { createIndexes, listIndexes } from './indexes.js';
import { aggregate, count, find } from './reads.js';
import { write } from './writes.js';

function greet(session: Session, command: Command): Buffer {
  const reply = hello(session, command);
  return session.settings.openSource ? edit(reply, { internal: {}, localTime: BigInt(Date.now()) }) : reply;
}

const NOBODY = { authenticatedUsers: [], authenticatedUserRoles: [], authenticatedUserPrivileges: [] };

export const VCORE_HANDLERS = {
  ...{ hello: greet, isMaster: greet, ismaster: greet },
  ...{ insert: write, update: write, delete: write },
  ...{ find, aggregate, count },
  ...{ create, drop, collMod, collStats, listCollections, renameCollection, createIndexes, listIndexes },
  reshardCollection: shardCollection,
  connectionStatus: () => encode({ authInfo: NOBODY, ok: 1 }),
};
