/** The process behind `spawnCosmosSimulator`. It ends with its parent. */
import { type CosmosSimulator, startCosmosSimulator } from './index.js';

let simulator: CosmosSimulator;

async function call(method: string, args: never[]): Promise<unknown> {
  if (method !== 'start') return (simulator[method as 'scale'] as (...args: never[]) => unknown)(...args);
  simulator = await startCosmosSimulator(args[0]);
  return { url: simulator.url, observerUrl: simulator.observerUrl };
}

process.on('message', ({ id, method, args }) =>
  call(method, args).then(
    (result) => process.send!({ id, result }),
    (error) => process.send!({ id, error }),
  ),
);
process.on('disconnect', () => process.exit());
