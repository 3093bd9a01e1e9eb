import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { loadUnderItsName } from '../../../src/client/selection.js';
import { StateFolder } from '../../../src/client/state-folder.js';
import { createTempFolder, removeTempFolder } from '../../support/temp-folder.js';

test('a migration that began under its file’s name keeps it, and other tables get their own', async (context) => {
  const folder = createTempFolder('names');
  context.onTestFinished(() => removeTempFolder(folder));
  const [file, state] = [join(folder, 'cdm.properties'), new StateFolder(join(folder, 'state'))];
  writeFileSync(file, 'spark.cdm.perfops.numParts 4\n');
  const given = (table) => [`schema.origin.keyspaceTable=shop.${table}`];
  const nameOf = async (table) => (await loadUnderItsName({ env: {}, state }, file, given(table))).spec.name;

  expect(await nameOf('orders')).toBe('cdm-shop-orders');
  state.remember({ name: 'cdm', source: { file, overrides: given('orders') }, needsCredentials: false });
  expect([await nameOf('orders'), await nameOf('items')]).toEqual(['cdm', 'cdm-shop-items']);
});
