/** Closes a vitest run with one plain line of counts, for whatever reads the log. */
export default class SummaryReporter {
  onTestRunEnd(modules, unhandledErrors) {
    const states = modules.flatMap((module) => [...module.children.allTests()].map((test) => test.result().state));
    const count = (state) => states.filter((each) => each === state).length;
    // A file can fail with no failed test: while it loads, or in a hook.
    const brokenFiles = modules.filter((module) => !module.ok() && module.children.allTests('failed').next().done);
    const failed = count('failed') + brokenFiles.length + unhandledErrors.length;
    console.log(`${count('passed')} passed, ${failed} failed, ${count('skipped')} skipped`);
  }
}
