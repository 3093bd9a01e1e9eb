import { JOB_NOUNS } from '../../client/job-names.js';
import type { CliCommand } from '../command.js';
import { GROUPS } from '../command.js';

export const cleanup: CliCommand<object> = {
  name: 'cleanup',
  group: GROUPS.check,
  summary: "remove docferry's own bookkeeping",
  description:
    "Lowers any throughput that docferry raised, lifts any write block that it set, and removes the migration's records. It touches no data, and is refused while a job runs. Save the report first: it goes too, as does the position that an online rollback needs.",
  argument: 'migration',
  options: [],
  examples: ['docferry cleanup shop'],
  async action({ docferry, target }) {
    const cleaned = await docferry.cleanup(target);
    const { name, jobs, released } = cleaned;
    const text =
      jobs.length === 0
        ? `The store holds no records of ${name}.`
        : `Removed the records of ${name} (${jobs.map((kind) => JOB_NOUNS[kind]).join(', ')}). No data was touched.` +
          (released
            ? '\nAny throughput that docferry had raised is lowered, and any write block that it had set is lifted.'
            : '');
    return { json: cleaned, text: () => text };
  },
};
