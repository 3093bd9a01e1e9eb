import { DEFAULT_JOB_OPTIONS, type JobInput, type JobKind, type JobOptions } from '../job/job.js';
import { DocferryError } from '../messages/errors.js';
import type { Flow } from '../spec/common-spec.js';
import type { LoadedConfig } from '../spec/config.js';

const OFFLINE: Flow = { copy: true, capture: false, apply: false };
const CHANGES_ONLY: Flow = { copy: false, capture: true, apply: true };

export interface MigrationRequest {
  /** False lets exact counts decide, without comparing documents. */
  verify?: boolean;
  /** Forget the earlier records and begin again. Data is never removed. */
  restart?: boolean;
}

export interface CompareRequest {
  repair?: boolean;
  /** Needs `repair`. */
  deleteExtra?: boolean;
  /** Needs `repair`, which after a cut-over is refused without it. */
  overwriteLiveDestination?: boolean;
  samplePercent?: number;
}

export interface GuardrailRequest {
  /** The destination's limit when left out. */
  limitBytes?: number;
}

export interface RollbackRequest extends MigrationRequest {
  /** Stream back what changed since the cut-over, in place of a copy. */
  online?: boolean;
  deleteExtra?: boolean;
  /** Roll back without proof that the migration completed. */
  overwriteSource?: boolean;
}

export function migrationInput(config: LoadedConfig, { verify = true, restart = false }: MigrationRequest): JobInput {
  return { ...jobInput(config, 'migrate', { verify }, config.flows), restart };
}

export function rollbackInput(config: LoadedConfig, request: RollbackRequest): JobInput {
  const { online = false, deleteExtra = false, verify = true, restart = false } = request;
  const flows = config.flows.map(() => (online ? CHANGES_ONLY : OFFLINE));
  return {
    ...jobInput(
      config,
      'rollback',
      { verify, deleteExtra, ...(request.overwriteSource && { overwriteSource: true }) },
      flows,
    ),
    restart,
  };
}

export function compareInput(config: LoadedConfig, request: CompareRequest): JobInput {
  const { repair = false, deleteExtra = false, samplePercent = 100 } = request;
  if ((deleteExtra || request.overwriteLiveDestination) && !repair) {
    const flag = deleteExtra ? '--delete-extra' : '--overwrite-live-destination';
    throw new DocferryError('usage', `${flag} needs --repair.`, 'Without --repair, compare writes nothing.');
  }
  if (!(samplePercent > 0 && samplePercent <= 100)) {
    throw new DocferryError('usage', '--sample must be a percentage above 0, and at most 100.');
  }
  return checkInput(config, 'compare', {
    repair,
    deleteExtra,
    ...(request.overwriteLiveDestination && { overwriteLiveDestination: true }),
    samplePercent: samplePercent < 100 ? samplePercent : null,
  });
}

export function guardrailInput(config: LoadedConfig, { limitBytes }: GuardrailRequest): JobInput {
  if (limitBytes !== undefined && !(Number.isSafeInteger(limitBytes) && limitBytes > 0)) {
    throw new DocferryError('usage', '--limit must be at least 1 byte.');
  }
  return checkInput(config, 'guardrail', { sizeLimitBytes: limitBytes ?? null });
}

export function jobInput(config: LoadedConfig, kind: JobKind, options: Partial<JobOptions>, flows: Flow[]): JobInput {
  const { spec, fingerprint } = config;
  return {
    name: spec.name,
    kind,
    engine: spec.engine,
    fingerprint,
    options: { ...DEFAULT_JOB_OPTIONS, ...options },
    flows,
    restart: false,
  };
}

/** A check looks at the data as it is now, so it is never online and never builds on an earlier one. */
function checkInput(config: LoadedConfig, kind: JobKind, options: Partial<JobOptions>): JobInput {
  return {
    ...jobInput(
      config,
      kind,
      options,
      config.flows.map(() => OFFLINE),
    ),
    restart: true,
  };
}
