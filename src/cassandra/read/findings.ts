import type { Finding } from '../../job/findings.js';
import { describePart, partAt } from '../catalog/ring.js';
import type { RawRow } from '../connection/raw-rows.js';
import type { Rejection } from '../mapping/reshaper.js';
import { identityOf, type Selection } from '../mapping/selection.js';
import { partOf, type Scan } from './walk.js';

/** A finding's key, from a row of the origin. */
export function keyOf(selection: Selection, row: RawRow): Pick<Finding, 'key' | 'rawKey'> {
  const values = selection.table.primaryKey.map((column) => selection.value(row, column));
  return { key: selection.describeKey(row), rawKey: Buffer.from(identityOf(values), 'latin1').toString('base64') };
}

export function rejectedFinding(scan: Scan, selection: Selection, { source, reason }: Rejection): Finding {
  const part = describePart(partAt(scan.parts, partOf(scan, source)));
  return { kind: 'rejected', ...keyOf(selection, source), reason: `${reason} (${part})` };
}
