import { rawDocument } from '../../bson/build.js';
import { extendedJson } from '../../bson/keys.js';
import type { Preview } from '../../engine/assessment.js';
import type { Json } from '../../job/json.js';
import { nameOf } from '../connection/namespace.js';
import { sourceOf } from '../job/collection-pair.js';
import type { JobTopology } from '../job/context.js';
import { transformOf } from '../job/transform.js';
import { ModifierRejection } from '../modifiers/index.js';
import { discover } from './discover.js';

export async function preview(context: JobTopology, documentsPerCollection: number): Promise<Preview[]> {
  const previews: Preview[] = [];
  for (const { mapping } of (await discover(context)).filter(({ source }) => source.kind !== 'view')) {
    const transform = transformOf(context.spec, mapping);
    for (const document of await sourceOf(context, mapping).first(documentsPerCollection)) {
      const shown = { source: nameOf(mapping.source), before: jsonOf(document) };
      try {
        previews.push({ ...shown, after: jsonOf(transform ? transform(document) : document), rejection: null });
      } catch (error) {
        if (!(error instanceof ModifierRejection)) throw error;
        previews.push({ ...shown, after: null, rejection: error.message });
      }
    }
  }
  return previews;
}

function jsonOf(document: Buffer): Json {
  return JSON.parse(extendedJson(rawDocument(document), true)) as Json;
}
