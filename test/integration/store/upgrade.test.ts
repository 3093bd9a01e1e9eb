import { readdirSync, readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { openJobStore } from '../../../src/activities/engines.js';
import { showKey, unpackKeys } from '../../../src/bson/keys.js';
import { configFromUrls } from '../../../src/config/index.js';
import { ChangeLog } from '../../../src/store/change-log.js';
import { readJobStatus } from '../../../src/store/job-status.js';
import { startMongod } from '../../support/mongod.js';

const FIXTURES = new URL('../../fixtures/', import.meta.url);
const versions = readdirSync(FIXTURES).filter((name) => /^\d/.test(name));

test('there are fixtures to open', () => expect(versions).not.toEqual([]));

describe.each(versions)('what version %s stored', (version) => {
  test('its records open whole, and those of a later format are refused', async ({ onTestFinished }) => {
    const mongod = await startMongod({ replicaSet: false });
    onTestFinished(() => mongod.stop());
    const records = readFileSync(new URL(`${version}/store.jsonl`, FIXTURES), 'utf8')
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line));
    const state = mongod.client.db('_docferry').collection('state');
    await state.insertMany(records);
    const name = records[0]._id.split('/')[0];
    const config = await configFromUrls({
      from: 'mongodb://unused.invalid',
      to: mongod.url,
      databases: [name],
      online: true,
      name,
    });
    const { jobStore, close } = await openJobStore(config, 'migrate');
    onTestFinished(close);

    expect(await readJobStatus(jobStore)).toMatchObject({
      phase: 'streaming',
      canCutOver: false,
      collections: [{ source: `${name}.items`, copied: 19, rejected: 1 }],
    });
    const log = new ChangeLog(jobStore);
    const labels = [...(await log.heads()).byCollection.values()].flat().filter(({ kind }) => kind === 'deletes');
    const keys = (await log.read(labels)).flatMap(({ value }) => unpackKeys(value.keys).map(showKey));
    expect(keys.sort()).toEqual(['1', '15', '8']);
    expect(await log.capture('old')).toMatchObject({ historyLost: false, token: expect.any(String) });

    await state.updateMany({}, { $inc: { format: 100 } });
    await expect(jobStore.job()).rejects.toThrow(/A newer docferry/);
  });
});
