import { encode, rawDocument } from '../../../../src/bson/build.js';
import { fieldOf } from '../../../../src/bson/elements.js';
import type { Session } from '../account.js';
import * as catalog from '../catalog.js';
import { checkCollation } from '../query-rules.js';
import { Refusal, unsupported } from '../refusals.js';
import { type Command, edit, plain } from '../wire.js';
import { withFirstBatch } from './replies.js';
import { shardPathsOf } from './shard-key.js';

const OK = encode({ ok: 1 });
const SCHEMA_KEYWORDS = new Set([
  ...['properties', 'type', 'bsonType', 'multipleOf', 'maximum', 'exclusiveMaximum', 'minimum', 'exclusiveMinimum'],
  ...['maxLength', 'minLength', 'pattern', 'items', 'additionalItems', 'maxItems', 'minItems', 'uniqueItems'],
]);

function checkSchema(schema: { properties?: object; items?: object } = {}): void {
  const unknown = Object.keys(schema).find((keyword) => !SCHEMA_KEYWORDS.has(keyword));
  if (unknown) throw new Refusal(9, `Unknown $jsonSchema keyword: ${unknown}`);
  for (const inner of [...Object.values(schema.properties ?? {}), schema.items ?? []].flat()) checkSchema(inner);
}

export async function create(session: Session, command: Command): Promise<Buffer> {
  const { body } = command;
  if (fieldOf(body, 'changeStreamPreAndPostImages')) throw unsupported('changeStreamPreAndPostImages');
  checkSchema(plain(body, 'validator', '$jsonSchema'));
  checkCollation(session, body);
  if (await catalog.findCollection(session, command)) return OK;
  const defaults = fieldOf(body, 'validator') && {
    validationLevel: plain(body, 'validationLevel') ?? 'strict',
    validationAction: plain(body, 'validationAction') ?? 'error',
  };
  return catalog.create(session, {
    ...command,
    body: edit(body, { ...defaults, collation: undefined, storageEngine: undefined }),
  });
}

export async function drop(session: Session, command: Command): Promise<Buffer> {
  return (await catalog.findCollection(session, command)) ? catalog.drop(session, command) : OK;
}

export async function collMod({ upstream }: Session, { db, collection, body }: Command): Promise<Buffer> {
  checkSchema(plain(body, 'validator', '$jsonSchema'));
  const change = plain(body, 'index') ?? {};
  const unknown = ['unique', 'prepareUnique'].find((name) => name in change);
  if (unknown)
    throw new Refusal(40415, `The BSON field 'collMod.index.${unknown}' is not recognized as a valid field.`);
  if ('hidden' in change) throw unsupported("'collMod.index.hidden'");
  if ('expireAfterSeconds' in change) {
    const index = (await upstream.list(db, { listIndexes: collection })).find(
      (it) => plain(it, 'name') === change.name,
    );
    if (index && !fieldOf(index, 'expireAfterSeconds')) throw new Refusal(72, 'no expireAfterSeconds field to update');
  }
  return upstream.send(body);
}

/** The figures are those of the last `ANALYZE`. */
export async function collStats({ upstream }: Session, { body }: Command): Promise<Buffer> {
  const reply = await upstream.send(body);
  return edit(reply, { count: staleCount(plain(reply, 'count') ?? 0) });
}

export function staleCount(count: number): number {
  return count - (count % 10);
}

export async function listCollections(session: Session, command: Command): Promise<Buffer> {
  return withFirstBatch(await catalog.listCollections(session, command), (listed) => {
    const paths = shardPathsOf(session.account.collections.get(`${command.db}.${plain(listed, 'name')}`));
    const info = fieldOf(listed, 'info');
    if (paths.length === 0 || !info) return listed;
    const shardKey = Object.fromEntries(paths.map((path) => [path, 'hashed']));
    return edit(listed, { info: rawDocument(edit(info.bytes, { shardKey })) });
  });
}
