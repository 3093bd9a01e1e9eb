import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';
import { destructionGate } from './scripts/destruction-gate.mjs';
import { importDirections } from './scripts/import-directions.mjs';

export default defineConfig(
  { ignores: ['dist', 'node_modules', '.docferry'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    files: ['src/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    plugins: { docferry: { rules: { 'import-directions': importDirections, 'destruction-gate': destructionGate } } },
    rules: {
      'docferry/import-directions': 'error',
      '@typescript-eslint/consistent-type-imports': 'error',
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-non-null-assertion': 'error',
      '@typescript-eslint/switch-exhaustiveness-check': ['error', { considerDefaultExhaustiveForUnions: true }],
    },
  },
  {
    // Only the engine holds a connection to users' data. Modifiers work on bytes in memory.
    files: ['src/mongo/**/*.ts'],
    ignores: [
      'src/mongo/write/{gate,account-gate,conditional-writes,schema-gate,scratch-gate,statements}.ts',
      'src/mongo/modifiers/**',
    ],
    rules: { 'docferry/destruction-gate': 'error' },
  },
  {
    // A collection's state has one writer. The undo log keeps copies of records under the same name.
    files: ['src/**/*.ts'],
    ignores: ['src/store/{job-store,undo-log}.ts'],
    rules: {
      'no-restricted-syntax': [
        'error',
        {
          selector:
            "CallExpression[callee.property.name=/^(update|write|remove|clear|partition)$/] > Literal[value='collections']",
          message: "Report an event, and let JobStore.saveState change the collection's record.",
        },
      ],
    },
  },
  {
    files: ['**/*.js', '**/*.mjs'],
    languageOptions: { globals: { process: 'readonly', console: 'readonly', URL: 'readonly' } },
  },
  // Tests handle documents of any shape, with keys of any type.
  { files: ['test/**'], rules: { '@typescript-eslint/no-explicit-any': 'off' } },
  { rules: { '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }] } },
);
