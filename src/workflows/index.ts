export { collection } from './collection.js';
export { collectionGroup } from './fan-out.js';
export { migration } from './migration.js';
