import { dirname, join } from 'node:path';
import { EXECUTABLE_SUFFIX, findInstalled, isExecutable } from '../../src/temporal/executable-lookup.js';
import { findCondaPackage } from './conda-package.js';
import { findMongodInWheel } from './mongod-wheels.js';

/** The builds of conda-forge, which has none of 4.4. */
const CONDA_BUILDS = {
  '4.2': '4.2.15',
  '4.4': null,
  '5.0': '5.0.3',
  '6.0': '6.0.16',
  '7.0': '7.0.34',
  '8.0': '8.0.23',
};

export type MongoVersion = keyof typeof CONDA_BUILDS;

const USUAL_VERSION: MongoVersion = '6.0';

/** The usual version is `mongod` on PATH and DOCFERRY_MONGOD_BIN; 4.2 is `mongod-4.2` and DOCFERRY_MONGOD_4_2_BIN. */
function namesOf(version: MongoVersion): { program: string; setting: string } {
  if (version === USUAL_VERSION) return { program: 'mongod', setting: 'DOCFERRY_MONGOD_BIN' };
  return { program: `mongod-${version}`, setting: `DOCFERRY_MONGOD_${version.replace('.', '_')}_BIN` };
}

/** The path of mongod: the user's own, else conda-forge's, else one from a wheel. */
export async function findMongodExecutable(version: MongoVersion = USUAL_VERSION): Promise<string> {
  const { program, setting } = namesOf(version);
  const installed = findInstalled(program, setting);
  if (installed) return installed;
  const build = CONDA_BUILDS[version];
  const folder = build && (await findCondaPackage('mongodb', build));
  const found = folder ? join(folder, `mongod${EXECUTABLE_SUFFIX}`) : await findMongodInWheel(version);
  if (found) return found;
  throw new Error(`No ${program} was found. Put it or micromamba on PATH, or name it in ${setting}.`);
}

/** The router that lies beside that mongod. Null where there is none, as in the wheels. */
export async function findMongosExecutable(version: MongoVersion = USUAL_VERSION): Promise<string | null> {
  const mongos = join(dirname(await findMongodExecutable(version)), `mongos${EXECUTABLE_SUFFIX}`);
  return isExecutable(mongos) ? mongos : null;
}
