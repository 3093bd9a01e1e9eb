import { readdirSync, readFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { historyFromJSON } from '@temporalio/common/lib/proto-utils';
import { describe, expect, test } from 'vitest';
import { openRangesIn } from '../../../src/client/handover.js';
import { historyOf } from '../../../src/temporal/history.js';

describe.each(['0.1.0', '0.2.0'])('the histories of version %s', (version) => {
  const folder = new URL(`../../fixtures/${version}/histories/`, import.meta.url);
  const recorded = readdirSync(folder).map((file) => {
    const { history } = JSON.parse(gunzipSync(readFileSync(new URL(file, folder))).toString());
    return { file, events: historyFromJSON(history).events! };
  });
  const byId = (a, b) => a.id.localeCompare(b.id);

  test("give each migration's input and signals", () => {
    const migrations = recorded
      .filter(({ file }) => file.includes('-migration-'))
      .map(({ events }) => historyOf(events));
    for (const { input, hasRun } of migrations)
      expect([input, hasRun]).toEqual([expect.objectContaining({ fingerprint: expect.any(Object) }), true]);
    expect(migrations.flatMap(({ signals }) => signals.map(({ name }) => name))).toContain('abort');
  });

  test('give the very ranges that the workflow itself handed to the store', () => {
    const parking = recorded.flatMap(({ events }) => {
      const { activities } = historyOf(events);
      const parked = activities.find(({ name }) => name === 'park')?.args[0] as any;
      return parked ? [[openRangesIn({ activities }), parked]] : [];
    });
    expect(parking.length).toBeGreaterThan(0);
    for (const [read, { collectionId, step, ranges }] of parking)
      expect({ ...read, ranges: read.ranges.sort(byId) }).toEqual({ collectionId, step, ranges: ranges.sort(byId) });
  });

  test('give ranges at every moment of a copy in which one was split', () => {
    const { events } = recorded.find(({ file }) => file.startsWith('abort-1'))!;
    const opened = events.findIndex((it) => it.activityTaskCompletedEventAttributes);
    const counts = events
      .slice(opened)
      .map((_, n) => openRangesIn(historyOf(events.slice(0, opened + n + 1)))!.ranges.length);
    expect(counts.at(-1)).toBeGreaterThan(counts[0]!);
  });
});
