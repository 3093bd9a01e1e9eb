import { expect, onTestFinished, test } from 'vitest';
import { Cluster } from '../../../src/cassandra/connection/cluster.js';
import { configOf } from '../../support/cassandra-jobs.js';
import { startCuttingProxy, startSilencingProxy } from '../../support/cassandra-proxy.js';
import { waitFor } from '../../support/wait-for.js';

export function connectionSuite(server) {
  const connectBehindProxy = async (firstCuts: number) => {
    const proxy = await startCuttingProxy(server().port);
    onTestFinished(() => proxy.close());
    proxy.cut(firstCuts);
    const { spec, secrets } = configOf(proxy.port, { 'schema.origin.keyspaceTable': 'shop.items' });
    const cluster = await Cluster.connect('origin', spec as any, secrets);
    onTestFinished(() => cluster.close());
    return { proxy, cluster };
  };

  test('connecting outlasts connections that break', async () => {
    const { cluster } = await connectBehindProxy(2);
    expect(await cluster.query('SELECT key FROM system.local')).toMatchObject([{ key: 'local' }]);
  });

  test('a connection that falls silent is replaced after one timeout, also of a statement to prepare', async () => {
    const proxy = await startSilencingProxy(server().port);
    onTestFinished(() => proxy.close());
    const { spec, secrets } = configOf(proxy.port, { 'schema.origin.keyspaceTable': 'shop.items' });
    const cluster = await Cluster.connect('origin', spec as any, secrets);
    onTestFinished(() => (proxy.close(), cluster.close()));
    await cluster.query('SELECT key FROM system.local');
    (cluster as any).client.options.socketOptions.readTimeout = 3000;
    for (const columns of ['key', 'key, rack']) {
      proxy.silence();
      expect(await cluster.query(`SELECT ${columns} FROM system.local`)).toMatchObject([{ key: 'local' }]);
    }
  });

  test('the control connection comes back after each cut, by one attempt at a time', async () => {
    const { proxy, cluster } = await connectBehindProxy(0);
    const control = (cluster as any).client.controlConnection;
    const reconnect = control._refreshControlConnection.bind(control);
    let [atOnce, mostAtOnce] = [0, 0];
    control._refreshControlConnection = (hosts) => {
      mostAtOnce = Math.max(mostAtOnce, ++atOnce);
      return reconnect(hosts).finally(() => atOnce--);
    };
    for (const more of [0, 0, 1, 0, 2, 0]) {
      const lost = control.connection;
      proxy.cut(more);
      await waitFor(() => control.connection !== lost && control.connection?.connected && atOnce === 0);
      await waitFor(() => cluster.query('SELECT key FROM system.local'));
    }
    expect(mostAtOnce).toBe(1);
  });
}
