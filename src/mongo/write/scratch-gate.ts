import type { EncodableFields } from '../../bson/build.js';
import { listCollections } from '../catalog/collections.js';
import { Code, unless } from '../connection/errors.js';
import { BUCKETS_PREFIX } from '../connection/namespace.js';
import type { Server } from '../connection/server.js';
import { markerOf } from '../mapping/scratch-names.js';

/** The gate for a rehearsal's scratch database. It passes only collections whose names carry a rehearsal's marker. */
export class ScratchGate {
  constructor(
    private readonly server: Server,
    private readonly database: string,
    /** Of this rehearsal, which is the only reason that opens this gate. */
    private readonly marker: string,
  ) {}

  /** Without what the server itself keeps for views and time series. */
  async contents(): Promise<{ own: string[]; ofOtherRehearsals: string[]; foreign: string[] }> {
    const names = (await listCollections(this.server, this.database))
      .map(({ name }) => name)
      .filter((name) => name !== 'system.views');
    const listed = names.filter(
      (name) => !(name.startsWith(BUCKETS_PREFIX) && this.markerOf(name.slice(BUCKETS_PREFIX.length))),
    );
    return {
      own: listed.filter((name) => this.markerOf(name) === this.marker),
      ofOtherRehearsals: listed.filter((name) => ![null, this.marker].includes(this.markerOf(name))),
      foreign: listed.filter((name) => this.markerOf(name) === null),
    };
  }

  async drop(collection: string): Promise<void> {
    await unless([Code.namespaceNotFound], this.server.change(this.database, { drop: this.admitted(collection) }));
  }

  alter(collection: string, fields: EncodableFields): Promise<unknown> {
    return this.server.change(this.database, { collMod: this.admitted(collection), ...fields });
  }

  /** Drops what this rehearsal has made, and the database too unless anything else is in it. */
  async leave(): Promise<void> {
    const before = await this.contents();
    if (before.foreign.length + before.ofOtherRehearsals.length > 0) {
      for (const name of before.own) await this.drop(name);
      // The other rehearsal may have ended meanwhile, and left the database to this one.
      if (Object.values(await this.contents()).flat().length > 0) return;
    }
    await this.server.change(this.database, { dropDatabase: 1 });
  }

  private markerOf(collection: string): string | null {
    return markerOf({ database: this.database, collection });
  }

  private admitted(collection: string): string {
    if (this.markerOf(collection) === null) throw new Error(`No rehearsal has made ${this.database}.${collection}.`);
    return collection;
  }
}
