import { InvalidArgumentError, Option } from 'commander';
import type { MetricsOptions } from '../../client/hosting.js';
import { RECORDED_KINDS } from '../../client/job-names.js';
import { EXISTING_DOCUMENTS } from '../../spec/common-spec.js';
import type { ListenAddress } from '../../temporal/metrics-server.js';
import { renderLivePage } from '../render/live-page.js';

const UNIT_BYTES = { '': 1, k: 1024, m: 1024 ** 2, g: 1024 ** 3 };

export function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

/** Plain decimals only: `1,000` could mean one or a thousand. */
export function parseNumber(text: string): number {
  if (!/^(\d[\d_]*(\.\d+)?|\.\d+)$/.test(text.trim()))
    throw new InvalidArgumentError('Give a number such as 500 or 2.5.');
  return Number(text.replaceAll('_', ''));
}

export function parsePercent(text: string): number {
  return parseNumber(text.replace(/%\s*$/, ''));
}

export function parseSeconds(text: string): number {
  return parseNumber(text.replace(/s\s*$/i, ''));
}

/** Units are powers of 1024, as in the databases' own limits. */
export function parseSize(text: string): number {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)\s*(?:([kmg])i?)?b?$/.exec(text.trim().toLowerCase()) ?? [];
  if (amount === undefined) throw new InvalidArgumentError('Give a size such as 2MB, 512KB or 100000.');
  return Math.floor(Number(amount) * UNIT_BYTES[unit as keyof typeof UNIT_BYTES]);
}

export function parseListenAddress(text: string): ListenAddress {
  const [, bracketed, plain, port] = /^(?:(?:\[([\da-f:.]+)\]|([\w.-]*)):)?(\d{1,5})$/i.exec(text.trim()) ?? [];
  if (port === undefined || Number(port) > 65_535)
    throw new InvalidArgumentError('Give a port such as 9464, or 0.0.0.0:9464.');
  return { host: bracketed ?? (plain || undefined), port: Number(port) };
}

/** These say where a command's config is, so every command but `init` has them. */
export function sourceOptions(): Option[] {
  return [
    new Option('--from <uri>', "the source's connection string, in place of a config file"),
    new Option('--to <uri>', "the destination's connection string"),
    new Option('--db <name>', 'with --from: a database to move; repeat it for more (default: all)').argParser(collect),
    new Option('--name <name>', "with --from: the migration's name (default: from the databases)"),
    new Option('--existing-documents <kind>', 'with --from: what the documents already at the destination are').choices(
      EXISTING_DOCUMENTS,
    ),
    new Option('--properties-file <file>', 'the config file, as spark-submit takes it'),
    new Option('--conf <key=value>', 'replace a setting of a .properties file; repeat it for more').argParser(collect),
  ];
}

export const OPTIONS = {
  online: new Option('--online', 'with --from: also stream changes, until cutover'),
  noVerify: new Option('--no-verify', 'let exact counts decide, without comparing documents'),
  restart: new Option('--restart', 'forget earlier progress and begin again; no data is removed'),
  job: new Option('--job <kind>', 'the job to address (default: the one that runs, else the migration)').choices(
    RECORDED_KINDS,
  ),
  processes: new Option(
    '--processes <n>',
    'worker processes on this machine (default: one per two cores, up to 8)',
  ).argParser(parseNumber),
  metrics: new Option(
    '--metrics <[host:]port>',
    'serve a live page, /status, /metrics and /health; on loopback unless a host is given',
  ).argParser((text): MetricsOptions => ({ ...parseListenAddress(text), renderPage: renderLivePage })),
};

export const HOSTING_OPTIONS = [OPTIONS.processes, OPTIONS.metrics];
