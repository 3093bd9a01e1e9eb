import { DocferryError } from '../../messages/errors.js';
import type { CliCommand } from './command.js';
import { GROUPS } from './command.js';

export const ui: CliCommand = {
  name: 'ui',
  group: GROUPS.check,
  summary: "open the Temporal Web UI on the state folder's history",
  description:
    'Prints the address of the Temporal Web UI for the state folder, and serves it on loopback until Ctrl-C, which ends it with exit code 0. It starts no worker and needs no database credentials. The history of a job is kept for 30 days after its end.',
  argument: null,
  options: [],
  examples: ['docferry ui', 'docferry ui --state-dir /var/lib/docferry'],
  action: ({ docferry, terminal }) =>
    docferry
      .ui(
        (url) =>
          void (terminal.json
            ? terminal.printJson({ url })
            : terminal.print(`Temporal Web UI: ${url}\nCtrl-C closes it.`)),
      )
      .catch((error: unknown) => {
        if (error instanceof DocferryError && error.kind === 'interrupted') return null;
        throw error;
      }),
};
