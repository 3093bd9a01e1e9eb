export { compileModifiers, compileFieldSearch, compileTakenNames } from './compile.js';
export { hiddenFields, inverseOf, isLossy, renamedPath, rewritesId } from './effects.js';
export { exposuresOf, originsOf } from './exposure.js';
export type { LossTerms } from './losses.js';
export { absentFieldLoss, acceptance, exposureLoss, otherSpellingLoss, ownValueLoss } from './losses.js';
export { ModifierRejection } from './losses.js';
