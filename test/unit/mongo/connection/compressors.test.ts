import { expect, test } from 'vitest';
import { createClient, withUsableCompressors } from '../../../../src/mongo/connection/driver.js';

test.each([
  ['?compressors=snappy,zstd,zlib&tls=true', '?compressors=zstd,zlib&tls=true'],
  ['?tls=true&Compressors=zlib%2csnappy', '?tls=true&Compressors=zlib'],
  ['?compressors=snappy', '?compressors=none'],
  ['?appName=compressors=snappy', '?appName=compressors=snappy'],
])('without snappy, %s becomes %s', (given, used) => {
  expect(withUsableCompressors(`mongodb://a/${given}`, (name) => name !== 'snappy')).toBe(`mongodb://a/${used}`);
});

test.each(['mongodb', 'mongodb-compat'] as const)('%s offers only what it can load', (driver) => {
  const offered = (list: string) => createClient(driver, `mongodb://a/?compressors=${list}`, {}).options.compressors;
  expect([offered('snappy,lz4,zlib'), offered('snappy')]).toEqual([['zlib'], ['none']]);
});
