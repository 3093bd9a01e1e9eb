export { configFromUrls, loadConfig, parseConfig } from './load.js';
export type { LoadOptions, ParseOptions, UrlOptions } from './load.js';
export type { MigrationConfig } from './schema.js';
export { scrub } from '../model/scrub.js';
export { starterConfig } from './starter.js';
