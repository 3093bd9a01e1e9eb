// A lint rule that keeps the layers of src/ importing in one direction.
import { dirname, relative, resolve, sep } from 'node:path';
import { fileURLToPath } from 'node:url';

const SOURCE_ROOT = fileURLToPath(new URL('../src', import.meta.url));

const ENGINES = ['mongo', 'cassandra'];
const BELOW_WORKER = ['workflows', 'activities', ...ENGINES, 'store', 'config', 'bson', 'model'];
const BELOW_CLIENT = ['worker', 'temporal', ...BELOW_WORKER];

const TEMPORAL = /^@temporalio\//;
const ALL_BUT_WORKFLOW_API = /^(?!@temporalio\/(workflow|common)($|\/))/;

/** By top-level folder or file of src/: the layers it may import, those for types only, and packages it may not. */
const LAYERS = {
  index: { imports: ['client', ...BELOW_CLIENT] },
  cli: { imports: ['client', ...BELOW_CLIENT] },
  client: { imports: BELOW_CLIENT },
  worker: { imports: BELOW_CLIENT },
  temporal: { imports: BELOW_CLIENT },
  workflows: { imports: ['model'], types: ['activities'], barred: ALL_BUT_WORKFLOW_API },
  activities: { imports: [...ENGINES, 'store', 'model'] },
  mongo: { imports: ['bson', 'store', 'model'], barred: TEMPORAL },
  cassandra: { imports: ['bson', 'store', 'model'], barred: TEMPORAL },
  store: { imports: ['bson', 'model'], barred: TEMPORAL },
  config: { imports: ['model'], barred: TEMPORAL },
  bson: { imports: [], barred: TEMPORAL },
  model: { imports: [], barred: TEMPORAL },
};

function layerOf(path) {
  return relative(SOURCE_ROOT, path)
    .split(sep)[0]
    .replace(/\.[jt]s$/, '');
}

function objection(file, specifier, isTypeOnly) {
  const from = layerOf(file);
  if (!Object.hasOwn(LAYERS, from)) return `src/${from} is no known layer; add it to scripts/import-directions.mjs.`;
  const { imports, types = [], barred } = LAYERS[from];
  if (!specifier.startsWith('.')) return barred?.test(specifier) ? `${from} may not import ${specifier}.` : null;
  const to = layerOf(resolve(dirname(file), specifier));
  if (to === from || imports.includes(to)) return null;
  if (types.includes(to)) return isTypeOnly ? null : `${from} may import ${to} only with \`import type\`.`;
  return `${from} may not import ${to === '..' ? 'from outside src' : to}.`;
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
