export { compileModifiers, unmatchedSensitiveFields } from './compile.js';
export { inverseOf, isLossy, renamedPath, rewritesId } from './effects.js';
export { ModifierRejection } from './rejection.js';
