import { execFile } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { cacheFolder, findOnPath } from '../../src/temporal/executable-lookup.js';

const VERSION = '5.0.9';
const POM = `<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>docferry</groupId><artifactId>test-server</artifactId><version>0</version>
  <dependencies><dependency>
    <groupId>org.apache.cassandra</groupId><artifactId>cassandra-all</artifactId><version>${VERSION}</version>
  </dependency></dependencies>
</project>`;

const jarFolder = (): string => join(cacheFolder(), `cassandra-${VERSION}`);

/** Why Cassandra cannot run on this machine, or null if it can. */
export function cassandraObstacle(): string | null {
  const lacking = ['java', ...(existsSync(jarFolder()) ? [] : ['mvn'])].filter((program) => !findOnPath(program));
  return lacking.length > 0 ? `Cassandra needs Java 11 or 17 and Maven, and PATH has no ${lacking.join(' or ')}` : null;
}

/** The folder of Cassandra's jars in the cache, which it fills if need be. */
export async function findCassandraJars(): Promise<string> {
  const folder = jarFolder();
  if (existsSync(folder)) return folder;
  console.error(`Fetching Cassandra ${VERSION} with Maven into ${folder}. This happens once.`);
  mkdirSync(cacheFolder(), { recursive: true });
  const scratch = mkdtempSync(`${folder}-`);
  try {
    writeFileSync(join(scratch, 'pom.xml'), POM);
    const goal = ['dependency:copy-dependencies', '-DincludeScope=runtime', '-DoutputDirectory=jars'];
    await promisify(execFile)('mvn', ['--quiet', '--batch-mode', ...goal], { cwd: scratch });
    if (!existsSync(folder)) renameSync(join(scratch, 'jars'), folder);
    return folder;
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
}
