import { fieldAt, textOf } from '../../bson/elements.js';
import { exactNumber, isNumber } from '../../bson/numbers.js';
import { type CollectionInfo, indexName } from './collections.js';
import { definitionOf, keyFieldsOf } from './index-definition.js';

/** From MongoDB 6.3 on, a new time series with a meta field comes with this index, which nobody has asked for. */
export function isAutomaticIndex(index: Buffer, { options }: CollectionInfo): boolean {
  const [meta, time] = ['metaField', 'timeField'].map((name) => fieldAt(options, 'timeseries', name));
  if (!meta || !time) return false;
  const name = `${textOf(meta)}_1_${textOf(time)}_1`;
  const key = keyFieldsOf(index).map((field) => `${field.name}_${isNumber(field.value) && exactNumber(field.value)}`);
  const isPlain = [...definitionOf(index).keys()].every((setting) => setting === 'key' || setting === 'collation');
  return indexName(index) === name && key.join('_') === name && isPlain;
}
