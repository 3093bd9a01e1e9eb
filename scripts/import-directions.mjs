// A lint rule that keeps the folders of src/ importing in one direction, so that no two can form a circle.
import { dirname, relative, resolve, sep } from 'node:path';
import { fileURLToPath } from 'node:url';

const SOURCE_ROOT = fileURLToPath(new URL('../src', import.meta.url));

const VOCABULARY = ['batching', 'messages', 'spec', 'job', 'lifecycle', 'engine'];
const ENGINES = ['mongo', 'cassandra'];
const BELOW_TEMPORAL = ['workflows', 'activities', ...ENGINES, 'pipeline', 'store', 'config', 'bson', ...VOCABULARY];
const BELOW_CLIENT = ['worker', 'temporal', ...BELOW_TEMPORAL];

const TEMPORAL = /^@temporalio\//;
const ALL_BUT_WORKFLOW_API = /^(?!@temporalio\/(workflow|common)($|\/))/;

/** By top-level folder or file of src/: the layers it may import, those for types only, and packages it may not. */
const LAYERS = {
  index: { imports: ['client', ...BELOW_CLIENT] },
  cli: { imports: ['client', ...BELOW_CLIENT] },
  client: { imports: BELOW_CLIENT },
  worker: { imports: ['temporal', ...BELOW_TEMPORAL] },
  temporal: { imports: BELOW_TEMPORAL },
  workflows: { imports: VOCABULARY, types: ['activities'], barred: ALL_BUT_WORKFLOW_API },
  activities: { imports: [...ENGINES, 'pipeline', 'store', ...VOCABULARY] },
  mongo: { imports: ['bson', 'pipeline', 'store', ...VOCABULARY], barred: TEMPORAL },
  cassandra: { imports: ['bson', 'pipeline', 'store', ...VOCABULARY], barred: TEMPORAL },
  pipeline: { imports: ['store', ...VOCABULARY], barred: TEMPORAL },
  store: { imports: ['bson', ...VOCABULARY], barred: TEMPORAL },
  config: { imports: VOCABULARY, barred: TEMPORAL },
  bson: { imports: [], barred: TEMPORAL },
  ...Object.fromEntries(VOCABULARY.map((name, at) => [name, { imports: VOCABULARY.slice(0, at), barred: TEMPORAL }])),
};

const OWN_FILES = '.';
const ANY_OTHER = '*';

/** By folder: its subfolders and its own files. Each may import only what stands before it. */
const ORDER = {
  mongo: [
    ...['connection', 'modifiers', 'catalog', 'read', 'history', 'mapping', 'platform', 'job', 'write', 'ownership'],
    ...[
      'schema',
      'accounts',
      'compare',
      'rollback',
      'copy',
      'repair',
      'plan',
      'rehearsal',
      'stream',
      'cutover',
      'platforms',
      'store',
      OWN_FILES,
    ],
  ],
  'mongo/platforms': ['cosmos-common', ANY_OTHER, OWN_FILES],
  cassandra: [
    ...['connection', 'values', 'catalog', 'mapping', 'job', 'schema', 'read', 'write'],
    ...['compare', 'copy', 'plan', 'store', OWN_FILES],
  ],
  store: [OWN_FILES, 'cosmos'],
  config: ['input', 'java-regex', 'mongo', 'cassandra', OWN_FILES],
  cli: ['render', 'commands', OWN_FILES],
};

function layerObjection(from, to, isTypeOnly) {
  const { imports, types = [] } = LAYERS[from];
  if (imports.includes(to)) return null;
  if (types.includes(to)) return isTypeOnly ? null : `${from} may import ${to} only with \`import type\`.`;
  return `${from} may not import ${to === '..' ? 'from outside src' : to}.`;
}

/** Both are lists of folders from src/ down. They are judged where they part. */
function folderObjection(from, to) {
  let depth = 0;
  while (depth < from.length && from[depth] === to[depth]) depth++;
  const parent = from.slice(0, depth).join('/');
  const [importer, imported] = [from[depth] ?? OWN_FILES, to[depth] ?? OWN_FILES];
  if (importer === imported) return null;
  if (to[1] === 'platforms' && to.length > 2 && from[1] !== 'platforms') {
    return 'Only mongo/platforms/connect.ts names a platform.';
  }
  const order = ORDER[parent] ?? [];
  const placeOf = (name) => order.indexOf(order.includes(name) ? name : ANY_OTHER);
  const title = (name) => (name === OWN_FILES ? parent : `${parent}/${name}`);
  const unknown = [importer, imported].find((name) => placeOf(name) < 0);
  if (unknown) return `src/${title(unknown)} has no place in the order of scripts/import-directions.mjs.`;
  return placeOf(imported) < placeOf(importer) ? null : `${title(importer)} may not import ${title(imported)}.`;
}

function objection(file, specifier, isTypeOnly) {
  const pathOf = (path) =>
    relative(SOURCE_ROOT, path)
      .replace(/\.[jt]s$/, '')
      .split(sep);
  const from = pathOf(file);
  const [layer] = from;
  if (!Object.hasOwn(LAYERS, layer)) return `src/${layer} is no known layer; add it to scripts/import-directions.mjs.`;
  if (!specifier.startsWith('.')) {
    return LAYERS[layer].barred?.test(specifier) ? `${layer} may not import ${specifier}.` : null;
  }
  const to = pathOf(resolve(dirname(file), specifier));
  if (to[0] !== layer) return layerObjection(layer, to[0], isTypeOnly);
  // client.ts stands above the folder of its name.
  if (to.length === 1 && from.length > 1) return `${layer}/ may not import ${layer}.ts.`;
  return from.length === 1 ? null : folderObjection(from.slice(0, -1), to.slice(0, -1));
}

export const importDirections = {
  meta: { type: 'problem', schema: [] },
  create(context) {
    const check = (node) => {
      if (typeof node.source?.value !== 'string') return;
      const isTypeOnly = node.type === 'TSImportType' || (node.importKind ?? node.exportKind) === 'type';
      const message = objection(context.filename, node.source.value, isTypeOnly);
      if (message) context.report({ node, message });
    };
    return { 'ImportDeclaration, ImportExpression, ExportAllDeclaration, ExportNamedDeclaration, TSImportType': check };
  },
};
