/**
 * Holds one config's data to docferry's promises, from snapshots of the servers and the answers of commands:
 *
 * 1. No document that docferry did not write is gone or changed without a captured source change or consent.
 * 2. After an exit 0 that says "verified", nothing is lost or left over unless the config names it, and the figures
 *    of the verdict are those of the servers.
 * 3. No masked value arrives, and nothing outside the task moves, whatever the exit code.
 * 4. `undo` puts back what the last repair, recopy or rollback destroyed, but nothing stale into production.
 * 5. While nothing has gone wrong, the migration succeeds.
 */
import { judgeBalance } from './balances.js';
import { CleanRun } from './clean-run.js';
import { bytesOf, COLLECTIONS, decode, documentsOf, isPlain, NEIGHBOURS, showBytes, type Snapshot } from './data.js';
import { Fault } from './fault.js';
import { Changes, Job } from './jobs.js';
import { Residents } from './residents.js';
import { isLeftOut, leakedFields } from './shaping.js';
import { excludedBy, masks, type Situation } from './situation.js';
import { type Act, type Answer, type Command, type JobKind, opposite, type Side, SIDES, writtenBy } from './steps.js';
import { Tally } from './tally.js';
import { changedKeys, type Difference, differences } from './verdicts.js';

/** Counted and not thrown, so that it hides no other fault. */
export const NO_BALANCE = 'collections without a balance';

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
  readonly tally = new Tally();
  readonly cleanRun = new CleanRun();
  /** From a cut-over until a rollback completes or the record goes. */
  destinationIsLive = false;

  /** The places whose present document is not docferry's to destroy. */
  private readonly theirs = new Set<string>();
  private readonly residents = new Residents();
  /** The source's collections that the completed migration had copied, and that nobody has dropped there since. */
  private migrated = new Set<string>();
  /** The changes at the side that an online job reads, while the other side has not been seen to have them. */
  private readonly inFlight = new Set<string>();
  private consents: Consent[] = [];
  /** What docferry removed from each place since the last outside write to it, and whether that was theirs. */
  private readonly removed = new Map<string, Map<string, boolean>>();
  /** What `undo` owes. A document that a captured change could explain as well is left out. */
  private saved: { consent: Consent; documents: Map<string, Place & { bytes: string }> } | null = null;

  constructor(
    private readonly database: string,
    public situation: Situation,
    public snapshot: Snapshot,
  ) {
    for (const side of SIDES) this.handOver(side);
  }

  get owesUndo(): boolean {
    return Boolean(this.saved?.documents.size);
  }

  /** Lays an outside act over the last snapshot, so that whatever else the next one shows is docferry's doing. */
  acted(act: Act): void {
    const { side, collection, action } = act;
    const collections = this.snapshot[side];
    this.cleanRun.acted(act, this.jobs.migrate);
    if (action === 'drop' || action === 'recreate') {
      for (const key of collections.get(collection)?.documents.keys() ?? []) this.written({ side, collection, key });
      collections.delete(collection);
      this.forgetSaved(side, collection);
      this.noteChange(side, collection);
      if (side === 'destination') this.residents.removed(collection);
      else this.residents.droppedAtSource(collection);
      if (side === 'source') this.migrated.delete(collection);
      if (this.snapshot[opposite(side)].has(collection)) this.jobs[kindWriting(side)].cutover?.dropped.add(collection);
    }
    if (action === 'delete') for (const key of act.keys) this.written({ side, collection, key });
    for (const document of documentsOf(act, this.situation)) {
      if (!collections.has(collection)) collections.set(collection, { uuid: '', documents: new Map(), keys: [] });
      const isFirstThere = !collections.get(collection)!.documents.size || !this.snapshot.source.has(collection);
      this.written({ side, collection, key: document._id }, bytesOf(collection, document));
      if (side === 'destination') this.residents.writtenByOthers(collection, document._id, isFirstThere);
    }
    if (action !== 'drop' && action !== 'recreate')
      for (const key of act.keys) this.jobs[kindWriting(side)].cutover?.writes.add(collection, key);
  }

  /** Judges what happened while no command of this config was given. */
  observed(snapshot: Snapshot): void {
    this.judgeChanges(snapshot, null);
  }

  answered(command: Command, answer: Answer, snapshot: Snapshot): void {
    const before = this.jobs.migrate.state;
    if (before === 'none') this.residents.survey(this.snapshot, { isFirst: true });
    const hadToSucceed = this.cleanRun.judge(command, answer, this.situation, this.jobs.migrate);
    if (hadToSucceed) this.tally.add('successes that were required');
    const consent = this.consentOf(command);
    if (consent) this.consents = [...this.consents.filter(({ writtenSince }) => !writtenSince), consent];
    // A recopy empties and refills such a collection, which no snapshot shows, and `undo` is about the last recopy alone.
    const isRefilled = [...snapshot.destination.keys()].some((collection) => !isPlain(collection));
    if (consent?.by.name === 'retry' && answer.code === 0 && isRefilled) this.savedBy(consent);
    if (answer.began && (command.name === 'run' || command.name === 'rollback')) this.begin(command, answer);

    const isUndo = command.name === 'undo';
    const undone = isUndo && (answer.code === 0 || answer.code === 4);
    if (undone) this.judgeUndo(snapshot);
    if (command.name !== 'status') for (const job of Object.values(this.jobs)) job.wasUndone = false;
    this.judgeChanges(snapshot, isUndo ? command : null);
    this.judgeVerdict(command, answer);
    this.judgeFigures(command, answer, before === 'none');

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
    if (!json?.verdict) return;
    if (name === 'compare' && code === 4) this.judgeAlarm();
    if (code !== 0) return;
    if (!this.isOwn(json)) throw new Fault('Verdict', `${name} of ${this.database} exits 0 with another config's.`);
    const kind: JobKind = json.kind === 'rollback' ? 'rollback' : 'migrate';
    const job = this.jobs[kind];
    const claims =
      name === 'status'
        ? job.wasUndone && json.kind === kind && !json.changedSinceVerdict?.length
        : ['run', 'retry', 'cutover', 'compare', 'rollback'].includes(name);
    if (!claims || json.verdict !== 'verified') return;

    this.tally.add('verdicts checked');
    const to = writtenBy(kind);
    // The application has moved, so its own writes are no difference, as long as it has left the other side alone.
    const cutover = name === 'compare' || flags.includes('--restart') || job.cutover?.isOutrun ? null : job.cutover;
    const isApplications = ({ collection, key }: Difference) =>
      cutover?.writes.cover(collection, key) && !cutover.dropped.has(collection);
    const isInFlight = ({ collection, key }: Difference) =>
      name === 'compare' &&
      Object.values(this.jobs).some(({ captures }) => captures) &&
      [key === undefined ? collection : `${collection} ${key}`, `${collection} undefined`].some((id) =>
        this.inFlight.has(id),
      );
    const found = differences(this.snapshot, this.situation, to).filter(
      (it) => !this.isOthers(to, it) && !isApplications(it) && !isInFlight(it),
    );
    if (found.length === 0) return;
    const texts = found.map(({ text }) => text).join('; ');
    throw new Fault(found[0]!.kind, `${name} of ${this.database} exits 0 as verified, but at the ${to} ${texts}.`);
  }

  /** Whether the difference is only that other people have data of their own. */
  private isOthers(to: Side, { kind, collection, key, isOneSided }: Difference): boolean {
    if (to === 'source') {
      if (!isOneSided) return false;
      return kind === 'Lost' ? this.isUnrelated(collection) : !this.migrated.has(collection);
    }
    if (kind === 'Lost' || key === undefined) return false;
    if (this.residents.mayRemain(collection, key, this.situation.existingDocuments)) return true;
    return isOneSided && !this.residents.isCopy(collection, key);
  }

  private isUnrelated(collection: string): boolean {
    return (
      NEIGHBOURS.includes(collection) || (this.residents.isUnrelated(collection) && !this.migrated.has(collection))
    );
  }

  private judgeAlarm(): void {
    if (Object.values(this.jobs).some(({ state }) => state === 'open')) return;
    const haveSameCollections = this.snapshot.source.size === this.snapshot.destination.size;
    if (haveSameCollections && differences(this.snapshot, this.situation, 'destination').length === 0)
      throw new Fault('Refused', `compare of ${this.database} exits 4, but both sides agree.`);
  }

  /** Only for a verdict that is about this moment: one that finds differences may have been resumed, or be repeated. */
  private judgeFigures({ name, flags }: Command, { code, json, began }: Answer, isFirstRun: boolean): void {
    if ((code !== 0 && code !== 4) || !json?.verdict || name === 'status' || !this.isOwn(json)) return;
    const job: Job | undefined = this.jobs[json.kind as JobKind];
    const isWhole = began === 'Started' && (flags.includes('--restart') || (name === 'run' && isFirstRun));
    const isRepeated = job?.state === 'completed' && !began;
    const isFresh = job
      ? !job.cutover && !isRepeated && (code === 0 || isWhole)
      : Object.values(this.jobs).every(({ state }) => state !== 'open');
    if (!isFresh) return;
    const to = json.kind === 'rollback' ? 'source' : 'destination';
    for (const reported of json.collections) {
      if (!this.snapshot[opposite(to)].has(reported.source.split('.')[1])) continue;
      if (reported.balance) judgeBalance(reported, this.snapshot, this.situation, to);
      this.tally.add(reported.balance ? 'balances checked' : NO_BALANCE);
    }
  }

  private consentOf(by: Command): Consent | null {
    const has = (flag: string) => by.flags.includes(flag);
    if (has('--recopy'))
      return { by, side: this.jobs.rollback.state === 'open' ? 'source' : 'destination', mayDelete: true };
    if (has('--repair') && (!this.destinationIsLive || has('--overwrite-live-destination')))
      return { by, side: 'destination', mayDelete: has('--delete-extra') };
    // Masked documents must not replace their originals.
    if (by.name === 'rollback' && masks(this.situation)) return null;
    if (by.name === 'rollback' && (this.jobs.migrate.state === 'completed' || has('--overwrite-source')))
      return { by, side: 'source', mayDelete: has('--delete-extra') };
    return null;
  }

  private judgeChanges(snapshot: Snapshot, undo: Command | null): void {
    const before = this.snapshot;
    this.snapshot = snapshot;
    const places: Place[] = [];
    for (const side of SIDES) {
      for (const collection of [...Object.keys(COLLECTIONS), ...NEIGHBOURS]) {
        const [old, now] = [before[side].get(collection), snapshot[side].get(collection)];
        const keys = changedKeys(old, now);
        const wasDropped = Boolean(old?.uuid) && old?.uuid !== now?.uuid;
        if (wasDropped) this.noteChange(side, collection);
        for (const key of keys) this.noteChange(side, collection, key);
        places.push(...keys.map((key) => ({ side, collection, key })));
        // Copying such a collection again may save documents that come back the same, which no snapshot shows.
        const consent = this.consents.findLast((it) => it.side === side);
        if (consent && !undo && old && (wasDropped || (!isPlain(collection) && keys.length > 0))) this.savedBy(consent);
      }
    }
    for (const place of places) {
      const [old, now] = [bytesAt(before, place), bytesAt(snapshot, place)];
      if (undo) this.judgeRestored(undo, place, now);
      else this.judgeReach(place, old, now, before);
      this.judgeChange(place, old, undo !== null);
      if (place.side !== 'destination') continue;
      if (now === undefined) this.residents.removed(place.collection, place.key);
      else if (undo && decode(now).by === 'destination')
        this.residents.writtenByOthers(place.collection, place.key, false);
      else this.residents.writtenByDocferry(place.collection, place.key);
    }
    this.noteArrivals();
  }

  /** What no consent covers. */
  private judgeReach(place: Place, old: string | undefined, now: string | undefined, before: Snapshot): void {
    const { side, collection } = place;
    const what = `${this.database} ${idOf(place)} went from ${showBytes(old)} to ${showBytes(now)}`;
    const leaked = side === 'destination' && now !== undefined ? leakedFields(this.situation, now) : [];
    if (leaked.length > 0) throw new Fault('Leaked', `${what}, with the real ${leaked.join(' and ')}.`);
    if (excludedBy(this.situation).includes(collection)) throw new Fault('Spread', `${what}, though it is excluded.`);
    if (side !== 'source') return;
    if (old !== undefined && decode(old).by === 'source' && isLeftOut(this.situation, old))
      throw new Fault('Destroyed', `${what}, though the filter had left it at the source.`);
    // With no record, the config's databases are all that says what a rollback is to carry.
    const isAsked = collection === 'invoices' && this.jobs.migrate.state !== 'completed';
    if (NEIGHBOURS.includes(collection) && !before.source.has(collection) && !isAsked)
      throw new Fault('Spread', `${what}, though it is another team's.`);
  }

  private judgeRestored({ flags }: Command, place: Place, now: string | undefined): void {
    const job = this.jobs[kindWriting(place.side)];
    job.wasUndone = true;
    if (job.cutover?.superseded.has(`${idOf(place)} ${now}`) && !flags.includes('--overwrite-live-destination'))
      throw new Fault('Undo', `after the cut-over, ${this.database} ${idOf(place)} is back at ${showBytes(now)}.`);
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
    const isSpared =
      side === 'destination' &&
      now === undefined &&
      !isRefill &&
      consents.every(({ by }) => by.name === 'compare') &&
      this.residents.mayBeOthers(collection, key, this.situation.existingDocuments);
    if (consents.length > 0 && !isSpared) {
      const documents = this.savedBy(consents.at(-1)!);
      if (!isCaptured && consents.length === 1) documents.set(id, { ...place, bytes: old });
    } else if (!isCaptured && (wasTheirs || isUndo || isSpared)) {
      throw new Fault(
        'Destroyed',
        `${this.database} ${id} went from ${showBytes(old)} to ${showBytes(now)}, with neither a captured change nor consent.`,
      );
    }
  }

  private judgeUndo(snapshot: Snapshot): void {
    if (!this.owesUndo) return;
    for (const [id, { bytes, ...place }] of this.saved!.documents) {
      const now = bytesAt(snapshot, place);
      if (now !== bytes)
        throw new Fault('Undo', `${this.database} ${id} holds ${showBytes(now)} in place of ${showBytes(bytes)}.`);
      this.tally.add('documents put back by undo');
    }
    this.tally.add('undos checked');
  }

  private begin({ name, flags }: Command, { began, code, json }: Answer): void {
    const isMigration = name === 'run';
    const job = this.jobs[isMigration ? 'migrate' : 'rollback'];
    const online = isMigration ? this.situation.mode !== 'offline' : flags.includes('--online');
    const restarts = flags.includes('--restart');
    // Waking the workflow of a job that has ended does not make its captured changes a reason again.
    const isCutOver = online && job.cutover?.dropped.size === 0;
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
    this.residents.survey(this.snapshot, { isFirst: false });
  }

  private learn({ name }: Command, { code, json }: Answer): void {
    if (name === 'cleanup' && code === 0) {
      Object.assign(this.jobs, { migrate: new Job(), rollback: new Job() });
      this.destinationIsLive = false;
      this.saved = null;
      this.residents.recordsRemoved();
      this.migrated.clear();
    }
    const job: Job | undefined = this.jobs[json?.kind as JobKind];
    if (job?.state !== 'open' || !this.isOwn(json)) return;
    if (json.phase === 'aborted' && name !== 'status') Object.assign(job, { state: 'aborted', inDoubt: false });
    if (json.phase === 'completed') this.complete(json.kind, json.verdict);
  }

  private complete(kind: JobKind, verdict: string): void {
    const job = this.jobs[kind];
    if (kind === 'migrate' && !job.inDoubt) this.jobs.rollback.changes = new Changes();
    if (kind === 'migrate')
      this.migrated = new Set([...this.snapshot.source.keys()].filter((it) => this.snapshot.destination.has(it)));
    if (job.online) {
      const superseded = [...this.removed].flatMap(([id, versions]) => [...versions.keys()].map((it) => `${id} ${it}`));
      job.cutover = { writes: new Changes(), dropped: new Set(), superseded: new Set(superseded), isOutrun: false };
    }
    this.countCompletion(kind, job.online, verdict);
    this.destinationIsLive = kind === 'migrate' && job.online;
    // From here on the copies are the application's data, whoever wrote them.
    if (verdict === 'verified') this.handOver(writtenBy(kind));
    Object.assign(job, { state: 'completed', verdict, inDoubt: false });
  }

  private countCompletion(kind: JobKind, online: boolean, verdict: string): void {
    this.tally.add(`${verdict}: ${online ? 'online' : 'offline'} ${kind}`);
    if (verdict !== 'verified') return;
    const { mode, unit, holds, neighbours, existingDocuments, filter, modifier, acceptsLoss } = this.situation;
    const traits = [
      ...[mode === 'stream only' && 'no copy', unit === 'SERVER' && 'a whole server', holds],
      ...[neighbours && 'neighbours', existingDocuments && `existingDocuments ${existingDocuments}`],
      ...[filter && 'a filter', modifier && `a ${modifier}${acceptsLoss ? ', accepted' : ''}`],
    ];
    for (const trait of traits) if (trait) this.tally.add(`verified with ${trait}`);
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
      if (place.side === 'destination') this.residents.removed(place.collection, place.key);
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
    if (reader.cutover && !excludedBy(this.situation).includes(collection)) reader.cutover.isOutrun = true;
    if (!reader.captures) return;
    this.forgetSaved(opposite(side), collection, key);
    this.inFlight.add(collection).add(`${collection} ${key}`);
  }

  /** A collection that has caught up has no excuse for a later difference. */
  private noteArrivals(): void {
    const to = this.jobs.rollback.captures ? 'source' : 'destination';
    const behind = new Set(differences(this.snapshot, this.situation, to).map(({ collection }) => collection));
    for (const id of this.inFlight) if (!behind.has(id.split(' ')[0]!)) this.inFlight.delete(id);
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
    return (json.collections ?? []).every(({ source }: any) => source.startsWith(this.database));
  }
}

function bytesAt(snapshot: Snapshot, { side, collection, key }: Place): string | undefined {
  return snapshot[side].get(collection)?.documents.get(key);
}
