import { fork } from 'node:child_process';
import { once } from 'node:events';
import type { CosmosSimulator, CosmosSimulatorOptions } from './index.js';

export type SpawnedCosmosSimulator = {
  [Name in keyof CosmosSimulator]: CosmosSimulator[Name] extends (...args: infer Args) => infer Result
    ? (...args: Args) => Promise<Awaited<Result>>
    : CosmosSimulator[Name];
};

/** The simulator in a process of its own, so that a benchmark's client does not share its thread. */
export async function spawnCosmosSimulator(options: CosmosSimulatorOptions): Promise<SpawnedCosmosSimulator> {
  const child = fork(new URL('child.ts', import.meta.url), {
    cwd: import.meta.dirname,
    execArgv: ['--import', 'tsx'],
    serialization: 'advanced',
  });
  const exited = once(child, 'exit');
  let calls = 0;
  const remote =
    <Result>(method: string) =>
    async (...args: unknown[]): Promise<Result> => {
      const id = calls++;
      const answered = once(child, `answer-${id}`);
      child.send({ id, method, args });
      const [answer] = await Promise.race([answered, exited.then(() => [{ error: new Error('The simulator ended') }])]);
      if (answer.error) throw answer.error;
      return answer.result;
    };
  child.on('message', (answer: { id: number }) => child.emit(`answer-${answer.id}`, answer));
  const stop = async () => {
    if (child.connected) child.disconnect();
    await exited;
  };
  const urls = await remote<Pick<CosmosSimulator, 'url' | 'observerUrl'>>('start')(options).catch(async (error) => {
    await stop();
    throw error;
  });
  return {
    ...urls,
    stats: remote('stats'),
    setBudget: remote('setBudget'),
    scale: remote('scale'),
    inject: remote('inject'),
    clearFaults: remote('clearFaults'),
    dropConnections: remote('dropConnections'),
    stop,
  };
}
