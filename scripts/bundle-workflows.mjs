import { relative } from 'node:path';

/**
 * The workflow bundle as the package ships it. Every worker parses it at start, so its source map maps only lines and
 * holds no sources. Nothing in it names a folder of the machine that built it.
 */
export async function bundleWorkflows(root, workflowsPath) {
  const { bundleWorkflowCode, DefaultLogger } = await import('@temporalio/worker');
  const portableName = ({ absoluteResourcePath: path }) => {
    const name = path.startsWith(root) ? relative(root, path) : path;
    return name.replaceAll('\\', '/').replace(/^.*\/node_modules\//, 'node_modules/');
  };
  const { code } = await bundleWorkflowCode({
    workflowsPath,
    logger: new DefaultLogger('WARN'),
    webpackConfigHook: (config) => ({
      ...config,
      context: root,
      devtool: 'inline-nosources-cheap-module-source-map',
      optimization: { ...config.optimization, moduleIds: 'natural' },
      output: { ...config.output, pathinfo: false, devtoolModuleFilenameTemplate: portableName },
    }),
  });
  return code;
}
