"""The `sweep` command."""

from pathlib import Path

from vadmux.cli.output import progress, report, warn
from vadmux.config.commands import SweepCommand
from vadmux.config.sources import Given
from vadmux.errors import VadmuxError


def sweep(given: Given[SweepCommand]) -> int:
    """Run a grid of link or trunk settings.

    It writes a table and a report. Run it again to resume. The exit status is 1 if a run failed.
    """
    from vadmux.lab.sweep.driver import run_sweep
    from vadmux.lab.sweep.experiment import read_experiment
    from vadmux.lab.sweep.folder import REPORT, TABLE

    options = given.options
    if options.output == "-":
        raise VadmuxError("a sweep writes a folder, so it cannot write to standard output")
    plan, folder = read_experiment(options.experiment), Path(options.output)
    with progress(plan.title, len(plan.jobs())) as advance:
        result = run_sweep(plan, folder, options.scheduler, options.processes, advance)
    errors = [row["error"] for row in result.rows if row["error"]]
    for message in result.warnings:
        warn(message)
    if errors:
        warn(f"{len(errors)} of {len(result.rows)} runs failed, the first with: {errors[0]}")
    figures = {"runs": len(result.rows), "resumed": result.resumed, "failed": len(errors)}
    report({**figures, "table": str(folder / TABLE), "report": str(folder / REPORT)}, options.as_json)
    return 1 if errors else 0
