export { collection } from './collection.js';
export { collectionGroup } from './collection-group.js';
export { migration } from './migration.js';
