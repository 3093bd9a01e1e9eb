import type { Measurement, Trial } from './trial.js';

/** A file in bench/scenarios/ exports one of these, or a list of them, as its default. */
export interface Scenario {
  name: string;
  /** Downloads whatever the scenario needs. Afterwards the benchmark may be cut off from the network. */
  fetch?(): Promise<unknown>;
  /** Starts servers and seeds them. None of that is timed. */
  prepare(bench: Bench): Promise<Contest>;
}

export interface Contest {
  /** The work, with its real size. */
  title: string;
  /** The heading of the timed figure. Default: Wall. */
  metric?: string;
  /** How the figures must be read. */
  notes?: string[];
  /** Each contender first runs once untimed, for a server that compiles its code as it goes. */
  warmsUp?: boolean;
  /** The table's ratios are to the first. */
  contenders: Contender[];
  targets: Target[];
  dispose?(): Promise<unknown>;
}

export interface Contender {
  /** As `--tools` names it. */
  tool: string;
  /** Unique in its contest. Default: the tool. */
  label?: string;
  /** Why it cannot run here. */
  skip?: string | null;
  /** One round. Throws unless an independent check finds the result right. */
  run(trial: Trial): Promise<Measurement>;
}

/** A contender's rounds. */
export interface Standing {
  tool: string;
  label: string;
  rounds: Measurement[];
  /** A contender that failed once runs no more, and has no figures. */
  failure: string | null;
  skip: string | null;
}

export interface Target {
  goal: string;
  /** Gets the standings that have figures. Null if one that it needs is missing. */
  judge(standings: Standing[]): { met: boolean; measured: string } | null;
}

/** What the scenarios of one run share. */
export class Bench {
  /** Of the scenarios that have run, by name. */
  readonly results = new Map<string, Standing[]>();
  private readonly resources = new Map<string, Promise<unknown>>();
  private readonly disposers: (() => Promise<unknown>)[] = [];

  constructor(readonly scale: number) {}

  scaled(count: number): number {
    return Math.max(1, Math.round(count * this.scale));
  }

  /** Creates a server or data set when it is first asked for, and keeps it to the end of the run. */
  shared<Resource>(
    key: string,
    create: () => Promise<Resource>,
    dispose?: (resource: Resource) => Promise<unknown>,
  ): Promise<Resource> {
    if (!this.resources.has(key)) {
      const creating = create().then((resource) => {
        if (dispose) this.disposers.unshift(() => dispose(resource));
        return resource;
      });
      this.resources.set(key, creating);
    }
    return this.resources.get(key) as Promise<Resource>;
  }

  async dispose(): Promise<void> {
    for (const dispose of this.disposers.splice(0)) await dispose();
  }
}
