import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { networkInterfaces } from 'node:os';

/** True where a program that listens on all interfaces can still be reached only through loopback. */
export function hasOnlyLoopback(): boolean {
  return Object.values(networkInterfaces()).every((addresses) => addresses?.every(({ internal }) => internal));
}

/** Runs this whole program again in a new network namespace. Returns its exit code, or null if there can be none. */
export async function rerunConfined(): Promise<number | null> {
  const asRoot = process.getuid?.() === 0 ? [] : ['--map-root-user'];
  const confine = [...asRoot, '--net', 'sh', '-c', 'PATH=$PATH:/sbin:/usr/sbin ip link set lo up && exec "$@"', 'sh'];
  if (spawnSync('unshare', [...confine, 'true']).status !== 0) return null;
  const self = [process.execPath, ...process.execArgv, ...process.argv.slice(1), '--no-confine'];
  const confined = spawn('unshare', [...confine, ...self], { stdio: 'inherit' });
  process.once('exit', () => confined.kill());
  const [code] = (await once(confined, 'exit')) as [number | null];
  return code ?? 1;
}
