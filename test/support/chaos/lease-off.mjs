// Loaded into a worker with --import, this switches off the lease and its fence, to show what they prevent.
import { WriteGuard } from '../../../dist/mongo/data/write-guard.js';

WriteGuard.prototype.check = async () => {};
WriteGuard.prototype.write = (_server, send) => send({});
