import { X509Certificate } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { type ConnectionOptions, createSecureContext } from 'node:tls';
import { DocferryError } from '../../messages/errors.js';
import type { TlsSpec } from '../../spec/cassandra-spec.js';

const JKS_MAGIC = 'feedfeed';

type Store = Pick<ConnectionOptions, 'ca' | 'cert' | 'key' | 'pfx' | 'passphrase'>;

export async function tlsOptions(
  { trustStore, keyStore, ciphers }: TlsSpec,
  passwords: { trustStore: string; keyStore: string },
): Promise<ConnectionOptions> {
  const options: ConnectionOptions = {
    rejectUnauthorized: true,
    ...(ciphers.length > 0 && { ciphers: ciphers.map(openSslName).join(':') }),
    ...(keyStore && (await opened(keyStore, (bytes) => identityIn(bytes, passwords.keyStore)))),
  };
  if (!trustStore) return options;
  // Nodes are reached by address, and their certificates seldom name one. As in CDM, the user's own store decides.
  const trusted = await opened(trustStore, (bytes) => authoritiesIn(bytes, passwords.trustStore));
  return { ...options, ...trusted, checkServerIdentity: () => undefined };
}

async function opened(path: string, read: (bytes: Buffer) => Promise<Store>): Promise<Store> {
  try {
    const store = await read(await readFile(path));
    createSecureContext(store);
    return store;
  } catch (error) {
    throw new DocferryError(
      'usage',
      `The TLS store ${path} cannot be read: ${(error as Error).message}`,
      'Check its path and password. It must be JKS, PKCS12 or PEM.',
    );
  }
}

function formatOf(bytes: Buffer): 'jks' | 'pem' | 'pkcs12' {
  return bytes.toString('hex', 0, 4) === JKS_MAGIC ? 'jks' : bytes.includes('-----BEGIN ') ? 'pem' : 'pkcs12';
}

function pemOf(der: Buffer): string {
  return new X509Certificate(der).toString();
}

async function authoritiesIn(bytes: Buffer, password: string): Promise<Store> {
  const format = formatOf(bytes);
  if (format === 'pem') return { ca: bytes };
  const certificates = await (format === 'jks' ? jksCertificates : pkcs12Certificates)(bytes, password);
  if (certificates.length === 0) throw new Error('it holds no certificate.');
  return { ca: certificates.map(pemOf) };
}

async function jksCertificates(bytes: Buffer, password: string): Promise<Buffer[]> {
  const { default: jks } = await import('jks-js');
  const entries = jks.parseJks(bytes, password);
  return entries.flatMap((entry) => ('chain' in entry ? entry.chain : [entry.cert])).map(({ value }) => value);
}

/** Node.js reads a PKCS12 file only if it holds a key, and a trust store has none. */
async function pkcs12Certificates(bytes: Buffer, password: string): Promise<Buffer[]> {
  const { asn1, pkcs12, pki } = (await import('node-forge')).default;
  const { safeContents } = pkcs12.pkcs12FromAsn1(asn1.fromDer(bytes.toString('binary')), password);
  return safeContents
    .flatMap(({ safeBags }) => safeBags)
    .filter(({ type }) => type === pki.oids.certBag)
    .map((bag) => Buffer.from(asn1.toDer(bag.cert ? pki.certificateToAsn1(bag.cert) : bag.asn1).getBytes(), 'binary'));
}

async function identityIn(bytes: Buffer, passphrase: string): Promise<Store> {
  const format = formatOf(bytes);
  if (format === 'pem') return { cert: bytes, key: bytes, passphrase };
  if (format === 'pkcs12') return { pfx: bytes, passphrase };
  const { default: jks } = await import('jks-js');
  const entry = jks.parseJks(bytes, passphrase).find((each) => 'chain' in each);
  if (!entry) throw new Error('it holds no private key.');
  const cert = entry.chain.map(({ value }) => pemOf(value)).join('');
  return { cert, key: jks.decrypt(entry.protectedPrivateKey, passphrase) };
}

/** `TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256` is `ECDHE-RSA-AES128-GCM-SHA256`. The names of TLS 1.3 are the same in both. */
function openSslName(javaName: string): string {
  if (!javaName.includes('_WITH_')) return javaName;
  return javaName
    .replace(/^TLS_(RSA_WITH_)?|WITH_|CBC_|(?<=POLY1305)_SHA256/g, '')
    .replace('AES_', 'AES')
    .replaceAll('_', '-');
}
