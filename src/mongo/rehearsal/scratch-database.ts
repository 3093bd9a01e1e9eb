import { DocferryError } from '../../messages/errors.js';
import { listOf } from '../../messages/wording.js';
import { listDatabases, listIndexes } from '../catalog/collections.js';
import { classifyMongoError, Code, unless, unlessRefused } from '../connection/errors.js';
import type { Namespace } from '../connection/namespace.js';
import type { Server } from '../connection/server.js';
import { markerOf, newMarker, scratchCollectionOf } from '../mapping/scratch-names.js';
import { ScratchGate } from '../write/scratch-gate.js';

/**
 * One rehearsal's hold on the scratch database of one server. A killed rehearsal cannot be told from a slow one, so the
 * newest takes over. The two share no collection, and the older gives no answer once its marker is gone.
 */
export class ScratchDatabase {
  readonly gate: ScratchGate;
  private readonly marker = newMarker();
  private entered = false;

  constructor(
    readonly server: Server,
    readonly name: string,
  ) {
    this.gate = new ScratchGate(server, name, this.marker);
  }

  namespaceFor(collection: string): Namespace {
    return { database: this.name, collection: scratchCollectionOf(this.marker, collection) };
  }

  /** Returns whether it removed what another rehearsal had made. */
  async enter(): Promise<boolean> {
    const { server, name: database, gate } = this;
    const exists = (await unlessRefused(listDatabases(server)))?.includes(database) ?? false;
    const { foreign, ofOtherRehearsals: others } = await gate.contents();
    if (foreign.length > 0 || (exists && others.length === 0)) {
      const sign =
        foreign.length > 0 ? `holds ${listOf(foreign)}, which no rehearsal made` : 'has no marker of a rehearsal';
      throw new DocferryError(
        'refused',
        `The database ${database} on ${server.title} ${sign}, so it is left alone.`,
        'Move it out of the way, or rehearse with another "name" in the config.',
      );
    }
    await this.mark();
    // Markers go first, so that whoever misses a collection also misses its marker.
    const isMarker = (collection: string): boolean => markerOf({ database, collection }) === collection;
    for (const name of [...others.filter(isMarker), ...others.filter((it) => !isMarker(it))]) await gate.drop(name);
    return others.length > 0;
  }

  /** What was seen in the database before this call counts only if it passes. */
  async confirm(): Promise<void> {
    if (await listIndexes(this.server, { database: this.name, collection: this.marker })) return;
    throw new DocferryError(
      'refused',
      `Another rehearsal of this migration has taken ${this.name} on ${this.server.title} over.`,
      'Take its answer, or rehearse again once it has ended.',
    );
  }

  async leave(): Promise<void> {
    if (this.entered) await this.gate.leave();
  }

  private async mark(): Promise<void> {
    const { server, name } = this;
    this.entered = true;
    try {
      await unless([Code.namespaceExists], server.change(name, { create: this.marker }));
    } catch (error) {
      const { passing, message } = classifyMongoError(error);
      if (passing) throw error;
      // An account may have made the database before it refused the collection. A login without rights has not.
      await unlessRefused(this.gate.leave());
      this.entered = false;
      throw new DocferryError(
        'refused',
        `The scratch database ${name} could not be created on ${server.title}: ${message}`,
        `It takes the roles readWrite and dbAdmin on ${name}, and room for two more collections.`,
      );
    }
  }
}
