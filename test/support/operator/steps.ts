import { describeSituation, type Situation } from './situation.js';

export const CONFIGS = ['east', 'west'] as const;
export const SIDES = ['source', 'destination'] as const;

export type ConfigName = (typeof CONFIGS)[number];
export type Side = (typeof SIDES)[number];
export type JobKind = 'migrate' | 'rollback';

export interface Command {
  type: 'command';
  config: ConfigName;
  folder: number;
  name: string;
  flags: string[];
  /** Everything in the folder is killed this long after the job got under way. */
  killAfterMs?: number;
  /** The command that drives the job still runs in this folder. */
  isBesideWorker?: boolean;
}

/** What someone other than docferry does. Each document that they write has a stamp that no other has. */
export interface Act {
  type: 'act';
  config: ConfigName;
  side: Side;
  collection: string;
  action: 'insert' | 'update' | 'delete' | 'drop' | 'recreate';
  keys: number[];
  stamp: number;
}

export type Step =
  | Command
  | Act
  | { type: 'edit'; config: ConfigName; change: Partial<Situation> }
  | { type: 'shards' }
  | { type: 'kill'; folder: number }
  | { type: 'wait'; ms: number };

/** A step that a test fixes: a command line, an outside act whose key the seed draws, or an edit of the config. */
export type Cue = string | [Side, Act['action'], collection: string] | Partial<Situation>;

/** How a command stands when the operator moves on. */
export interface Answer {
  /** Null if it still runs, or was killed. */
  code: number | null;
  json?: any;
  /** What it said that it did with a job. */
  began: 'Started' | 'Joined' | null;
}

export const opposite = (side: Side): Side => (side === 'source' ? 'destination' : 'source');
export const writtenBy = (kind: JobKind): Side => (kind === 'migrate' ? 'destination' : 'source');

export function describeStep(step: Step): string {
  switch (step.type) {
    case 'command': {
      const killed = step.killAfterMs === undefined ? '' : `, killed after ${step.killAfterMs} ms`;
      return `folder ${step.folder}: ${[step.name, step.config, ...step.flags].join(' ')}${killed}`;
    }
    case 'act':
      return `outside: ${step.action} ${step.config} ${step.side} ${step.collection} ${step.keys.join(',')}`.trim();
    case 'edit':
      return `edit ${step.config}: ${describeSituation(step.change)}`;
    case 'shards':
      return 'a shard of the source is';
    case 'kill':
      return `folder ${step.folder}: SIGKILL`;
    case 'wait':
      return `wait ${step.ms} ms`;
  }
}
