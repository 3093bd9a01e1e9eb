import { expect, test } from 'vitest';
import { classifyMongoError, rejectionReason, ReportedError } from '../../../../../src/mongo/connection/errors.js';
import { evidentPlatform } from '../../../../../src/mongo/platforms/connect.js';
import { reportedError } from '../../../../../src/mongo/platforms/cosmos-common/errors.js';
import { outcomeOfError, outcomeOfReply } from '../../../../../src/mongo/platforms/cosmos-ru/batch-outcome.js';
import { Price } from '../../../../../src/mongo/platforms/cosmos-ru/prices.js';

const throttle = (index: number) => ({
  index,
  code: 16500,
  errmsg: `Error=16500, RetryAfterMs=${index}0, Details='Batch write error.'`,
});
const wrapped = (code: number, status: string, reason: string) =>
  reportedError({
    index: 0,
    code,
    errmsg: `Error=${code}, Details='Response status code does not indicate success: ${status}; Substatus: 0; ActivityId: 1; Reason: (${reason});`,
  });

test('a list of throttled items is trusted only when the numbers add up', () => {
  const duplicate = { index: 0, code: 11000, errmsg: '' };
  const writeErrors = [duplicate, throttle(2), throttle(3)];
  expect(outcomeOfReply({ n: 1, writeErrors }, 4)).toMatchObject({
    failures: [duplicate],
    unwritten: [2, 3],
    unknown: [],
    setback: { throttled: true, retryAfterMs: 30 },
  });
  expect(outcomeOfReply({ n: 1, writeErrors }, 5).unknown).toEqual([1, 4]);
  expect(outcomeOfReply({ n: 1 }, 2, true).unknown).toEqual([0, 1]);
  expect(outcomeOfReply({ n: 1 }, 2, false).setback).toBeNull();
});

test('a timeout leaves every outcome unknown, and a throttle that of a batch', () => {
  const timeout = { index: 1, code: 50, errmsg: 'Request timed out.' };
  expect(outcomeOfReply({ n: 1, writeErrors: [timeout] }, 2)).toMatchObject({
    unknown: [0, 1],
    setback: { throttled: false },
  });
  expect(outcomeOfError(new ReportedError(50, 'Retries due to rate limiting: True.'), 1)).toMatchObject({
    unknown: [0],
    setback: { throttled: true },
  });
  expect(outcomeOfError(new ReportedError(16500, ''), 1)).toMatchObject({ unwritten: [0], unknown: [] });
  expect(outcomeOfError(new ReportedError(16500, ''), 2)).toMatchObject({ unwritten: [], unknown: [0, 1] });
});

test("a document's fault that fails a whole command is pinned on it only when it was sent alone", () => {
  expect(outcomeOfError(new ReportedError(16, ''), 2)).toBeNull();
  expect(outcomeOfError(new ReportedError(16, ''), 1)?.failures).toMatchObject([{ index: 0, code: 16 }]);
  expect(() => outcomeOfError(new ReportedError(13, 'no right'), 1)).toThrow('no right');
  expect(() => outcomeOfReply({ writeErrors: [{ index: 0, code: 13, errmsg: 'no right' }] }, 1)).toThrow('no right');
});

test('the status of the back end tells an outage, whatever the code and whatever the reason quotes', () => {
  for (const status of ['ServiceUnavailable (503)', 'InternalServerError (500)', 'RequestTimeout (408)'])
    expect(classifyMongoError(wrapped(2, status, 'Later.')).passing, status).toBe(true);
  const quoting = wrapped(2, 'BadRequest (400)', 'success: ServiceUnavailable (503); Reason: (a name');
  expect(classifyMongoError(quoting).passing).toBe(false);
});

test('wrapped errors keep their reason, and only an outage passes', () => {
  expect(
    classifyMongoError(wrapped(2, 'BadRequest (400)', 'Message: {"Errors":["The offer is invalid."]}')),
  ).toMatchObject({
    passing: false,
    message: 'BadRequest (400): The offer is invalid. (code 2)',
  });
  expect(classifyMongoError(wrapped(1, 'ServiceUnavailable (503)', 'Later.')).passing).toBe(true);
  expect(classifyMongoError(reportedError({ index: 0, code: 1, errmsg: 'invariant failed' })).passing).toBe(false);
  expect(
    rejectionReason(11000, 'E11000 duplicate key error collection: a.b. Failed _id or unique index constraint.'),
  ).toMatch(/a unique index$/);
  expect(rejectionReason(11000, "Duplicate key violation on the requested collection: Index 'seat'")).toMatch(
    /index seat$/,
  );
});

test.each([
  ['VCORE', { msg: 'isdbgrid', internal: { cosmos_versions: [] } }, '10.0.0.1:10260'],
  ['VCORE', {}, 'shop.global.mongocluster.cosmos.azure.com'],
  ['RU', {}, 'shop.mongo.cosmos.azure.com:10255'],
  ['NATIVE', { topologyVersion: {} }, 'shop.mongo.cosmos.azure.com.example.org:27017'],
  [null, { topologyVersion: {}, setName: 'globaldb' }, 'tunnel:10255'],
])('the handshake and the address show %s', (type, hello, address) => {
  expect(evidentPlatform(hello, address)?.declaredAs ?? null).toBe(type);
});

test("one charge of somebody else's request does not move the price", () => {
  const price = new Price(10);
  for (const charge of [700, 15, 700]) price.saw(charge, 50);
  expect(price.value).toBe(14);
});
