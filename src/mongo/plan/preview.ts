import { rawDocument } from '../../bson/build.js';
import { extendedJson } from '../../bson/keys.js';
import type { Preview } from '../../model/assessment.js';
import type { Json } from '../../model/json.js';
import type { EngineContext } from '../context.js';
import { taskAt } from '../context.js';
import { compileModifiers, ModifierRejection } from '../modifiers/index.js';
import { nameOf } from '../namespace.js';
import { sourceOf } from '../route.js';
import { discover } from './discover.js';

export async function preview(context: EngineContext, documentsPerCollection: number): Promise<Preview[]> {
  const previews: Preview[] = [];
  for (const { pair } of (await discover(context)).filter(({ source }) => source.kind !== 'view')) {
    const { modifiers } = taskAt(context, pair.task);
    const transform = modifiers && compileModifiers(modifiers, context.spec.name);
    for (const document of await sourceOf(context, pair).first(documentsPerCollection)) {
      const shown = { source: nameOf(pair.source), before: jsonOf(document) };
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
