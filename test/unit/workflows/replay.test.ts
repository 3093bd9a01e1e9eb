import { readdirSync, readFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { historyFromJSON } from '@temporalio/common/lib/proto-utils';
import { Worker } from '@temporalio/worker';
import { beforeAll, describe, expect, test } from 'vitest';
import { installQuietRuntime, WORKFLOW_BUNDLE } from '../../support/fake-job.js';

const FIXTURES = new URL('../../fixtures/', import.meta.url);
/** The workflows of 0.1.0 and 0.2.0 are not replayed, but handed over. */
const versions = readdirSync(FIXTURES).filter((name) => /^\d/.test(name) && name >= '0.3');
const workflowBundle = { codePath: WORKFLOW_BUNDLE };

beforeAll(installQuietRuntime);

function historiesOf(version: string) {
  const folder = new URL(`${version}/histories/`, FIXTURES);
  return readdirSync(folder).map((file) => ({
    file,
    ...JSON.parse(gunzipSync(readFileSync(new URL(file, folder))).toString()),
  }));
}

async function replayErrors(histories: { workflowId: string; history: object }[]) {
  const errors = [];
  const parsed = histories.map(({ workflowId, history }) => ({ workflowId, history: historyFromJSON(history) }));
  for await (const { workflowId, error } of Worker.runReplayHistories({ workflowBundle }, parsed)) {
    if (error) errors.push(`${workflowId}: ${error.message}`);
  }
  return errors;
}

test('there are fixtures to replay', () => expect(versions).not.toEqual([]));

describe.each(versions)('what version %s stored', (version) => {
  test('its histories replay', async () => {
    const histories = historiesOf(version);
    const files = histories.map(({ file }) => file).join(' ');
    for (const kind of [
      'migration-continued_as_new',
      'collection-continued_as_new',
      'collection-cancelled',
      'collectionGroup',
    ]) {
      expect(files).toContain(kind);
    }
    expect(await replayErrors(histories)).toEqual([]);
  });

  test('a history of other steps does not', async () => {
    const altered = JSON.parse(JSON.stringify(historiesOf(version)).replaceAll('"name":"runStage"', '"name":"other"'));
    expect((await replayErrors(altered.filter(({ file }: any) => file.startsWith('online')))).join()).toMatch(
      /nondetermin/i,
    );
  });
});
