import { execFile } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import jks from 'jks-js';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { planProblems, runJob } from '../../support/cassandra-jobs.js';
import { Keyspaces } from '../../support/cassandra-keyspaces.js';
import { startCassandra } from '../../support/cassandra.js';
import { createTempFolder } from '../../support/temp-folder.js';

const STORE_PASSWORD = 'store-password';

export function securedSuite() {
  let server, keyspaces, folder;
  const secured = ({ trust, key, password = STORE_PASSWORD }, more = {}) => {
    const tls = {
      enabled: true,
      'trustStore.path': trust && join(folder, trust),
      'keyStore.path': key && join(folder, key),
    };
    const all = { ...tls, 'trustStore.password': password, 'keyStore.password': password };
    const entries = ['origin', 'target'].flatMap((side) =>
      Object.entries(all).map(([name, value]) => [`connect.${side}.tls.${name}`, value ?? '']),
    );
    return keyspaces.properties('items', { ...Object.fromEntries(entries), ...more });
  };

  beforeAll(async () => {
    folder = createTempFolder('stores');
    const keytool = (command) =>
      promisify(execFile)(
        'keytool',
        ['-J-XX:TieredStopAtLevel=1', '-noprompt', ...command.replaceAll('$P', STORE_PASSWORD).split(' ')],
        { cwd: folder },
      );
    const generate = (name, type, algorithm) =>
      keytool(
        `-genkeypair -alias ${name} -dname CN=${name} -keyalg ${algorithm} -storetype ${type} -keystore ${name}.${type} -storepass $P -keypass $P`,
      );
    await Promise.all([generate('node', 'jks', 'RSA'), generate('curve', 'jks', 'EC')]);
    const [{ node }, { curve }] = ['node', 'curve'].map((name) => ({
      [name]: jks.parseJks(readFileSync(join(folder, `${name}.jks`)), STORE_PASSWORD)[0],
    }));
    const pem = ({ chain }) => new X509Certificate(chain[0].value).toString();
    writeFileSync(join(folder, 'trust.pem'), pem(node));
    writeFileSync(join(folder, 'stranger.pem'), pem(curve));
    writeFileSync(join(folder, 'node.pem'), pem(node) + jks.decrypt(node.protectedPrivateKey, STORE_PASSWORD));
    const trust = (name, file, type) =>
      keytool(`-importcert -alias ${name} -file ${file} -storetype ${type} -keystore trust.${type} -storepass $P`);
    await Promise.all([
      trust('node', 'trust.pem', 'jks').then(() => trust('curve', 'stranger.pem', 'jks')),
      trust('node', 'trust.pem', 'pkcs12'),
      keytool(
        '-importkeystore -srckeystore node.jks -srcstorepass $P -destkeystore node.pkcs12 -deststoretype pkcs12 -deststorepass $P',
      ),
    ]);
    server = await startCassandra({
      partitioner: 'RandomPartitioner',
      yaml: {
        authenticator: 'PasswordAuthenticator',
        // `optional` lets the oracle in without TLS. Who does speak TLS must show a certificate.
        client_encryption_options: {
          ...{ enabled: true, optional: true, require_client_auth: true },
          ...{ keystore: join(folder, 'node.jks'), keystore_password: STORE_PASSWORD },
          ...{ truststore: join(folder, 'trust.jks'), truststore_password: STORE_PASSWORD },
        },
      },
    });
    keyspaces = await Keyspaces.create(server);
    await keyspaces.run(
      'CREATE TABLE $both.items (k int PRIMARY KEY, v int)',
      ...Array.from({ length: 60 }, (_, k) => `INSERT INTO $origin.items (k, v) VALUES (${k}, ${k})`),
    );
  });
  afterAll(() => server?.stop());

  test('copies the whole ring, and reruns a range whose tokens were cut to 64 bits', async () => {
    const run = (more) =>
      runJob(
        server.port,
        secured(
          { trust: 'trust.jks', key: 'node.jks' },
          { 'perfops.numParts': 4, 'perfops.fetchSizeInRows': 9, ...more },
        ),
      );
    expect((await run({ 'trackRun.runId': 1 })).status.verdict).toBe('verified');
    expect(await keyspaces.rows('SELECT * FROM $target.items')).toEqual(
      await keyspaces.rows('SELECT * FROM $origin.items'),
    );
    await keyspaces.run(
      'TRUNCATE $target.items',
      "UPDATE $target.cdm_run_details SET status = 'FAIL' WHERE table_name = 'items' AND run_id = 1 AND token_min = 0",
    );
    await run({ 'trackRun.previousRunId': 1 });
    expect(await keyspaces.rows('SELECT k FROM $target.items')).toEqual(
      await keyspaces.rows(`SELECT k FROM $origin.items WHERE token(k) <= ${2n ** 125n}`),
    );
  });

  test.each([
    [{ trust: 'trust.pkcs12', key: 'node.pkcs12' }, {}],
    [
      { trust: 'trust.pem', key: 'node.pem' },
      { 'connect.origin.tls.enabledAlgorithms': 'TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256' },
    ],
    [{ trust: 'trust.jks', key: 'curve.jks' }, {}],
  ])('connects with %o', async (stores, more) => {
    expect(await planProblems(server.port, secured(stores, more))).toEqual([]);
  });

  test.each([
    ['a server that is not trusted', { trust: 'stranger.pem', key: 'node.pem' }, {}, /self.signed certificate/],
    ['a missing client certificate', { trust: 'trust.pem' }, {}, /Cannot connect/],
    ['a wrong password of a store', { trust: 'trust.jks', password: 'wrong-secret' }, {}, /trust\.jks cannot be read/],
    [
      'a wrong login',
      { trust: 'trust.pem', key: 'node.pem' },
      { 'connect.target.password': 'wrong-secret' },
      /target.*password are incorrect/,
    ],
  ])('refuses %s', async (_case, stores, more, message) => {
    const error = await planProblems(server.port, secured(stores, more)).catch((thrown) => thrown);
    expect(error.message).toMatch(message);
    expect(error.message).not.toContain('wrong-secret');
  });
}
