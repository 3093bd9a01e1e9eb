// The one file from which the command line and its workers run. The library's modules stay as they are, so that an
// application shares one Temporal SDK with them.
import { createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { build } from 'esbuild';

const ENTRIES = {
  'command-line': './cli/command-line.js',
  'worker-process': './temporal/worker-process.js',
  'workflow-thread': '@temporalio/worker/lib/workflow/workflow-worker-thread',
};

/** Few commands load these, and then from node_modules. */
const RARELY_USED = ['cassandra-driver', 'mongodb-compat', 'jks-js', 'node-forge', '@temporalio/testing'];
/** The MongoDB driver uses these if they are installed. */
const OPTIONAL = ['kerberos', 'snappy', 'socks', 'gcp-metadata', 'mongodb-client-encryption'].concat([
  '@mongodb-js/zstd',
  '@aws-sdk/credential-providers',
]);

/** What CommonJS gives a module. `besideWorker` finds packages that only Temporal's worker depends on. */
const PRELUDE = `const module = {}, __dirname = '';
const besideWorker = (name) => require('node:module').createRequire(require.resolve('@temporalio/worker'))(name);`;

/** By the end of a file's path: what it says about files beside it, and what the bundle must say instead. */
const REWRITES = {
  'dist/mongo/connection/driver-modules.js': [/const require2 = .*|(?<=\brequire)2/g, ''],
  '@temporalio/core-bridge/index.js': ["require('./common')", "besideWorker('@temporalio/core-bridge/common')"],
  '@temporalio/worker/lib/workflow/vm-shared.js': ['require("source-map")', "besideWorker('source-map')"],
  '@temporalio/worker/lib/workflow/threaded-vm.js': [
    "require.resolve('./workflow-worker-thread')",
    "new URL('temporal/bundled-worker.js', distUrl)",
  ],
  // These serve only to bundle workflows, and to debug a replay.
  '@temporalio/worker/lib/worker.js': ["require.resolve('./workflow-log-interceptor')", "''"],
  '@temporalio/worker/lib/index.js': ['require("./debug-replayer")', '{}'],
};

/** Writes `dist/program.cjs`, and returns the files that went into it. */
export async function bundleProgram(root, dist) {
  const entries = Object.entries(ENTRIES).map(([name, path]) => `'${name}': () => void require('${path}')`);
  const { outputFiles, metafile } = await build({
    absWorkingDir: root,
    stdin: { contents: `module.exports = { ${entries.join(', ')} };`, resolveDir: dist },
    bundle: true,
    write: false,
    format: 'cjs',
    platform: 'node',
    target: 'node20',
    // A script that V8 is handed directly cannot import.
    supported: { 'dynamic-import': false },
    external: [...RARELY_USED, ...OPTIONAL],
    // Its main file hides what it requires.
    alias: { 'jsonc-parser': 'jsonc-parser/lib/esm/main.js' },
    plugins: [relocation(dist)],
    // Names stay, for stack traces. Whitespace goes, and with it the comments that name folders of this machine.
    minifyWhitespace: true,
    lineLimit: 500,
    legalComments: 'none',
    preserveSymlinks: true,
    metafile: true,
    logLevel: 'warning',
  });
  const escaped = (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  const body = outputFiles[0].text.replace(/[\u0080-\uffff]/g, escaped);
  const code = `(function (require, distUrl) { ${PRELUDE}\n${body}\nreturn module.exports; })\n`;
  writeFileSync(join(dist, 'program.cjs'), `// ${createHash('sha256').update(code).digest('hex')}\n${code}`);
  return Object.keys(metafile.inputs);
}

function relocation(dist) {
  const portable = (path) => path.replaceAll('\\', '/');
  const isOwn = (path) => !relative(dist, path).startsWith('..');
  return {
    name: 'relocation',
    setup(bundler) {
      bundler.onResolve({ filter: /\/vendor\/[^/]+\.js$/ }, ({ path, importer }) =>
        isOwn(importer) ? { path: path.replace(/.*\/vendor\//, './vendor/'), external: true } : undefined,
      );
      // The package comes with its workflows bundled, and so needs no webpack.
      bundler.onLoad({ filter: /@temporalio.worker.lib.workflow.bundler\.js$/ }, () => ({ contents: '' }));
      bundler.onLoad({ filter: /\.js$/ }, ({ path }) => {
        const [from, to] = Object.entries(REWRITES).find(([end]) => portable(path).endsWith(end))?.[1] ?? [];
        if (!from && !isOwn(path)) return undefined;
        const code = readFileSync(path, 'utf8');
        const rewritten = from ? code.replace(from, () => to) : code;
        if (from && rewritten === code) throw new Error(`${path} no longer holds ${from}`);
        const url = `new URL('${portable(relative(dist, path))}', distUrl).href`;
        return { contents: rewritten.replaceAll('import.meta.url', url) };
      });
    },
  };
}
