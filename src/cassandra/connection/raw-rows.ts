/**
 * Has the driver hand over a result's cells as the server sent them. Its decoding would turn empty values into nulls,
 * and lose far dates and the keys of maps. It has no option for this, so its row parser is wrapped, for those queries
 * alone whose first column bears `RAW_ALIAS`. The driver's version is pinned.
 */
import { createRequire } from 'node:module';

export type Value = Buffer | null;
export type RawRow = Value[];

export const RAW_ALIAS = 'docferry_raw_row';

interface Frame {
  header: unknown;
  flagsInfo: unknown;
  meta: { columns: { name: string }[] };
}

interface Parser {
  parseRows: (this: Parser, frame: Frame, reader: { buf: Buffer; offset: number }) => void;
  push(item: object): void;
}

const streams = createRequire(import.meta.url)('cassandra-driver/lib/streams.js') as { Parser: { prototype: Parser } };
const { prototype } = streams.Parser;
const decodeRows = prototype.parseRows;

prototype.parseRows = function (frame, reader): void {
  const { header, meta, flagsInfo: flags } = frame;
  if (meta.columns[0]?.name !== RAW_ALIAS) return decodeRows.call(this, frame, reader);
  const { buf: body } = reader;
  const rows: RawRow[] = [];
  let offset = reader.offset + 4;
  for (let remaining = body.readInt32BE(reader.offset); remaining > 0; remaining--) {
    const row: RawRow = [];
    for (let column = meta.columns.length; column > 0; column--) {
      const length = body.readInt32BE(offset);
      offset += 4;
      row.push(length < 0 ? null : body.subarray(offset, (offset += length)));
    }
    rows.push(row);
  }
  this.push({ header, result: { rows, meta, flags } });
};

export function sizeOf(values: readonly (Value | undefined)[]): number {
  let bytes = 0;
  for (const value of values) bytes += value?.length ?? 0;
  return bytes;
}
