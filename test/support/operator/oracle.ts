/**
 * Holds one config's data to three invariants, from snapshots of the servers and the answers of commands:
 *
 * 1. No document that docferry did not write is gone or changed without a captured source change or consent.
 * 2. After an exit 0 that says "verified", both sides agree, but for what a rollback must spare.
 * 3. `undo` puts back what the last repair, recopy or rollback destroyed.
 */
import type { Snapshot } from './data.js';
import { bytesOf, COLLECTIONS, documentsOf, isPlain, showBytes } from './data.js';
import { Changes, Job } from './jobs.js';
import type { Act, Answer, Command, JobKind, Side } from './steps.js';
import { opposite, SIDES, writtenBy } from './steps.js';
import { changedKeys, differences, hashOf } from './verdicts.js';

interface Place {
  side: Side;
  collection: string;
  key: number;
}

interface Consent {
  by: Command;
  side: Side;
  mayDelete: boolean;
  /** Set once a recopy has visibly finished: the places written since, which it does not cover. */
  writtenSince?: Set<string>;
}

const idOf = ({ side, collection, key }: Place) => `${side} ${collection} ${key}`;
const kindWriting = (side: Side): JobKind => (side === 'destination' ? 'migrate' : 'rollback');

export class Oracle {
  readonly jobs = { migrate: new Job(), rollback: new Job() };
  readonly checked = { verdicts: 0, undos: 0, restored: 0 };
  /** From a cut-over until a rollback completes or the record goes. */
  destinationIsLive = false;

  /** The places whose present document is not docferry's to destroy. */
  private readonly theirs = new Set<string>();
  private readonly shared = new Set<string>();
  /** Places at the source whose documents the migration last reported as missing. A rollback spares them. */
  private readonly missing = new Set<string>();
  private consents: Consent[] = [];
  /** What docferry removed from each place since the last outside write to it, and whether that was theirs. */
  private readonly removed = new Map<string, Map<string, boolean>>();
  /** What `undo` owes. A document that a captured change could explain as well is left out. */
  private saved: { consent: Consent; documents: Map<string, Place & { bytes: string }> } | null = null;

  constructor(
    private readonly database: string,
    private readonly online: boolean,
    public snapshot: Snapshot,
  ) {
    for (const side of SIDES) this.handOver(side);
    for (const [name, { documents }] of snapshot.destination)
      if (documents.size > 0) this.shared.add(`destination ${name}`);
  }

  get owesUndo(): boolean {
    return Boolean(this.saved?.documents.size);
  }

  /** Lays an outside act over the last snapshot, so that whatever else the next one shows is docferry's doing. */
  acted(act: Act): void {
    const { side, collection, action } = act;
    const collections = this.snapshot[side];
    if (action === 'drop' || action === 'recreate') {
      for (const key of collections.get(collection)?.documents.keys() ?? []) this.written({ side, collection, key });
      collections.delete(collection);
      this.shared.delete(`${side} ${collection}`);
      this.forgetSaved(side, collection);
      this.noteChange(side, collection);
      const { cutover } = this.jobs[kindWriting(side)];
      if (cutover?.collections.includes(collection)) cutover.dropped.push(collection);
    }
    if (action === 'delete') for (const key of act.keys) this.written({ side, collection, key });
    for (const document of documentsOf(act)) {
      if (!collections.has(collection)) collections.set(collection, { uuid: '', hash: '', documents: new Map() });
      // docferry may not have begun with this collection, and will then find it occupied.
      if (!collections.get(collection)!.documents.size || !this.snapshot[opposite(side)].has(collection))
        this.shared.add(`${side} ${collection}`);
      this.written({ side, collection, key: document._id }, bytesOf(collection, document));
    }
  }

  /** Judges what happened while no command of this config was given. */
  observed(snapshot: Snapshot): void {
    this.judgeChanges(snapshot, false);
  }

  answered(command: Command, answer: Answer, snapshot: Snapshot): void {
    const consent = this.consentOf(command);
    if (consent) this.consents = [...this.consents.filter(({ writtenSince }) => !writtenSince), consent];
    if (answer.began && (command.name === 'run' || command.name === 'rollback')) this.begin(command, answer);

    const isUndo = command.name === 'undo';
    const undone = isUndo && (answer.code === 0 || answer.code === 4);
    if (undone) this.judgeUndo(snapshot);
    this.judgeChanges(snapshot, isUndo);
    this.judgeVerdict(command, answer);

    if (undone) this.saved = null;
    this.learn(command, answer);
    const isRefused = answer.code === 2 || answer.code === 3;
    this.consents = this.consents.filter(
      (it) =>
        it.by.name !== 'compare' && this.jobs[kindWriting(it.side)].state === 'open' && !(it === consent && isRefused),
    );
  }

  /** The workers have nothing left to do, so a recopy has no claim on what is written from now on. */
  caughtUp(): void {
    for (const consent of this.consents) if (consent.by.name === 'retry') consent.writtenSince ??= new Set();
  }

  judgeVerdict({ name, flags }: Command, { code, json }: Answer): void {
    if (code !== 0 || !json?.verdict) return;
    if (!this.isOwn(json)) throw new Error(`Verdict: ${name} of ${this.database} exits 0 with another config's.`);
    const claims = ['run', 'retry', 'cutover', 'compare', 'rollback'].includes(name);
    if (!claims || json.verdict !== 'verified') return;
    const kind: JobKind = json.kind === 'rollback' ? 'rollback' : 'migrate';
    const job = this.jobs[kind];
    const hadNothingToRetry = json.kind === 'compare' || (job.state === 'completed' && job.verdict === 'verified');
    if (name === 'retry' && hadNothingToRetry) return;

    this.checked.verdicts++;
    const to = writtenBy(kind);
    const found = differences(this.snapshot, to, {
      isShared: (collection) => this.shared.has(`${to} ${collection}`),
      isSpared: (collection, key) => this.missing.has(idOf({ side: to, collection, key })),
      isInFlight: (collection, key) =>
        name === 'compare' && SIDES.some((side) => this.isCaptured(side, collection, key)),
    });
    if (found.length === 0) return;
    if (job.cutover && name !== 'compare' && !flags.includes('--restart')) {
      // The application has moved, so its writes to documents are no difference.
      const { hash, dropped } = job.cutover;
      const isUnchanged = hash === hashOf(this.snapshot[opposite(to)]);
      if (isUnchanged && dropped.length === 0) return;
      found.push(`since the cut-over ${isUnchanged ? `${dropped[0]} was dropped` : `the ${opposite(to)} has changed`}`);
    }
    throw new Error(`Verdict: ${name} of ${this.database} exits 0 as verified, but ${found.join('; ')}.`);
  }

  private consentOf(by: Command): Consent | null {
    const has = (flag: string) => by.flags.includes(flag);
    if (has('--recopy'))
      return { by, side: this.jobs.rollback.state === 'open' ? 'source' : 'destination', mayDelete: true };
    if (has('--repair') && (!this.destinationIsLive || has('--overwrite-live-destination')))
      return { by, side: 'destination', mayDelete: has('--delete-extra') };
    if (by.name === 'rollback' && (this.jobs.migrate.state === 'completed' || has('--overwrite-source')))
      return { by, side: 'source', mayDelete: has('--delete-extra') };
    return null;
  }

  private judgeChanges(snapshot: Snapshot, isUndo: boolean): void {
    const before = this.snapshot;
    this.snapshot = snapshot;
    const places: Place[] = [];
    for (const side of SIDES) {
      for (const collection of Object.keys(COLLECTIONS)) {
        const [old, now] = [before[side].get(collection), snapshot[side].get(collection)];
        const keys = changedKeys(old, now);
        const wasDropped = Boolean(old?.uuid) && old?.uuid !== now?.uuid;
        if (wasDropped) this.noteChange(side, collection);
        for (const key of keys) this.noteChange(side, collection, key);
        places.push(...keys.map((key) => ({ side, collection, key })));
        // Copying such a collection again may save documents that come back the same, which no snapshot shows.
        const consent = this.consents.findLast((it) => it.side === side);
        if (consent && !isUndo && old && (wasDropped || (!isPlain(collection) && keys.length > 0)))
          this.savedBy(consent);
      }
    }
    for (const place of places) this.judgeChange(place, bytesAt(before, place), isUndo);
  }

  private judgeChange(place: Place, old: string | undefined, isUndo: boolean): void {
    const { side, collection, key } = place;
    const id = idOf(place);
    const now = bytesAt(this.snapshot, place);
    const wasTheirs = this.theirs.delete(id);
    this.saved?.documents.delete(id);
    if (isUndo && now !== undefined && this.removed.get(id)?.has(now)) {
      if (this.removed.get(id)!.get(now)) this.theirs.add(id);
      for (const consent of this.consents) consent.writtenSince?.add(id);
      return;
    }
    if (old === undefined) return;
    this.removed.set(id, (this.removed.get(id) ?? new Map()).set(old, wasTheirs));

    // Capped collections and time series are overwritten by emptying and refilling them, which can be seen half done.
    const isRefill = !isPlain(collection) && bytesAt(this.snapshot, { ...place, side: opposite(side) }) !== undefined;
    // What a repair added there gives way when the bucket, or the room in the cap, is taken back. It is a mere copy.
    if (isUndo && !isPlain(collection) && bytesAt(this.snapshot, { ...place, side: opposite(side) }) === old) return;
    const isCaptured = this.isCaptured(side, collection, isRefill ? undefined : key);
    const consents = this.consents.filter(
      (it) => it.side === side && (it.mayDelete || now !== undefined || isRefill) && !it.writtenSince?.has(id),
    );
    if (consents.length > 0) {
      const documents = this.savedBy(consents.at(-1)!);
      if (!isCaptured && consents.length === 1) documents.set(id, { ...place, bytes: old });
    } else if (!isCaptured && (wasTheirs || isUndo)) {
      throw new Error(
        `Destroyed: ${this.database} ${id} went from ${showBytes(old)} to ${showBytes(now)}, with neither a captured change nor consent.`,
      );
    }
  }

  private judgeUndo(snapshot: Snapshot): void {
    if (!this.owesUndo) return;
    for (const [id, { bytes, ...place }] of this.saved!.documents) {
      const now = bytesAt(snapshot, place);
      if (now !== bytes)
        throw new Error(`Undo: ${this.database} ${id} holds ${showBytes(now)} in place of ${showBytes(bytes)}.`);
      this.checked.restored++;
    }
    this.checked.undos++;
  }

  private begin({ name, flags }: Command, { began, code, json }: Answer): void {
    const isMigration = name === 'run';
    const job = this.jobs[isMigration ? 'migrate' : 'rollback'];
    const online = isMigration ? this.online : flags.includes('--online');
    const restarts = flags.includes('--restart');
    // Waking the workflow of a job that has ended does not make its captured changes a reason again.
    const isCutOver = online && job.cutover?.dropped.length === 0;
    if (job.state !== 'open' && !restarts && (began === 'Joined' || isCutOver)) return;
    if (isMigration && (restarts || job.state === 'none')) this.beginMigration();
    if (restarts || job.state !== 'open') Object.assign(job, { state: 'open', online, verdict: null, cutover: null });
    if (isMigration) this.destinationIsLive = false;
    job.inDoubt = !json?.phase && (code !== null || !job.online);
  }

  private beginMigration(): void {
    const { migrate, rollback } = this.jobs;
    if (migrate.state !== 'open') migrate.changes = new Changes();
    Object.assign(rollback, { changes: new Changes(), cutover: null });
    // A restart knows an unfinished job's writes as its own. Anyone else's make the collection shared.
    const knowsItsOwn = migrate.state === 'open' || migrate.state === 'aborted';
    for (const [collection, { documents }] of this.snapshot.destination) {
      const isOthers = (key: number) => !knowsItsOwn || this.theirs.has(idOf({ side: 'destination', collection, key }));
      if ([...documents.keys()].some(isOthers)) this.shared.add(`destination ${collection}`);
    }
  }

  private learn({ name }: Command, { code, json }: Answer): void {
    if (name === 'cleanup' && code === 0) {
      Object.assign(this.jobs, { migrate: new Job(), rollback: new Job() });
      this.destinationIsLive = false;
      this.saved = null;
      this.missing.clear();
    }
    if (json?.kind === 'migrate' && json.verdict && name !== 'status' && this.isOwn(json)) this.noteMissing(json);
    const job: Job | undefined = this.jobs[json?.kind as JobKind];
    if (job?.state !== 'open' || !this.isOwn(json)) return;
    if (json.phase === 'aborted' && name !== 'status') Object.assign(job, { state: 'aborted', inDoubt: false });
    if (json.phase === 'completed') this.complete(json.kind, json.verdict);
  }

  private noteMissing({ collections = [] }: any): void {
    this.missing.clear();
    for (const [collection, { documents }] of this.snapshot.source) {
      if (!collections.some((it: any) => it.source === `${this.database}.${collection}` && it.missing > 0)) continue;
      for (const key of documents.keys())
        if (bytesAt(this.snapshot, { side: 'destination', collection, key }) === undefined)
          this.missing.add(idOf({ side: 'source', collection, key }));
    }
  }

  private complete(kind: JobKind, verdict: string): void {
    const job = this.jobs[kind];
    const read = this.snapshot[opposite(writtenBy(kind))];
    if (kind === 'migrate' && !job.inDoubt) this.jobs.rollback.changes = new Changes();
    if (job.online) job.cutover = { hash: hashOf(read), collections: [...read.keys()], dropped: [] };
    this.destinationIsLive = kind === 'migrate' && job.online;
    // From here on the copies are the application's data, whoever wrote them.
    if (verdict === 'verified') this.handOver(writtenBy(kind));
    Object.assign(job, { state: 'completed', verdict, inDoubt: false });
  }

  private handOver(side: Side): void {
    for (const [collection, { documents }] of this.snapshot[side])
      for (const key of documents.keys()) this.theirs.add(idOf({ side, collection, key }));
  }

  private written(place: Place, bytes?: string): void {
    const id = idOf(place);
    const documents = this.snapshot[place.side].get(place.collection)?.documents;
    if (bytes === undefined) {
      documents?.delete(place.key);
      this.theirs.delete(id);
    } else {
      documents?.set(place.key, bytes);
      this.theirs.add(id);
    }
    this.removed.delete(id);
    this.saved?.documents.delete(id);
    for (const consent of this.consents) consent.writtenSince?.add(id);
    this.noteChange(place.side, place.collection, place.key);
  }

  private noteChange(side: Side, collection: string, key?: number): void {
    const reader = this.jobs[kindWriting(opposite(side))];
    reader.changes.add(collection, key);
    if (reader.captures) this.forgetSaved(opposite(side), collection, key);
  }

  private isCaptured(to: Side, collection: string, key?: number): boolean {
    const job = this.jobs[kindWriting(to)];
    return job.captures && job.changes.cover(collection, key);
  }

  private savedBy(consent: Consent) {
    if (this.saved?.consent !== consent) this.saved = { consent, documents: new Map() };
    return this.saved.documents;
  }

  private forgetSaved(side: Side, collection: string, key?: number): void {
    for (const [id, it] of this.saved?.documents ?? [])
      if (it.side === side && it.collection === collection && (key ?? it.key) === it.key)
        this.saved!.documents.delete(id);
  }

  private isOwn(json: any): boolean {
    return (json.collections ?? []).every(({ source }: any) => source.startsWith(`${this.database}.`));
  }
}

function bytesAt(snapshot: Snapshot, { side, collection, key }: Place): string | undefined {
  return snapshot[side].get(collection)?.documents.get(key);
}
