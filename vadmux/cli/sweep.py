"""The `sweep` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from vadmux.cli import options
from vadmux.cli.output import progress, report, warn
from vadmux.errors import VadmuxError


def sweep(
    experiment: Annotated[str, Argument(metavar="EXPERIMENT.toml", help="The grid and its settings.")],
    output: Annotated[Path, Option("--output", "-o", metavar="FOLDER", help="Where to write the results.")],
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler. Default: local processes.")
    ] = None,
    processes: Annotated[
        int | None, Option(help="How many local processes; 0 runs in this one. Default: one a core.")
    ] = None,
    as_json: options.Json = False,
) -> int:
    """Run a grid of link or trunk settings.

    It writes a table and a report. Run it again to resume. The exit status is 1 if a run failed.
    """
    from vadmux.lab.sweep.driver import run_sweep
    from vadmux.lab.sweep.experiment import read_experiment
    from vadmux.lab.sweep.folder import REPORT, TABLE

    if str(output) == "-":
        raise VadmuxError("a sweep writes a folder, so it cannot write to standard output")
    plan = read_experiment(experiment)
    with progress(plan.title, len(plan.jobs())) as advance:
        result = run_sweep(plan, output, scheduler, processes, advance)
    errors = [row["error"] for row in result.rows if row["error"]]
    for message in result.warnings:
        warn(message)
    if errors:
        warn(f"{len(errors)} of {len(result.rows)} runs failed, the first with: {errors[0]}")
    figures = {"runs": len(result.rows), "resumed": result.resumed, "failed": len(errors)}
    report({**figures, "table": str(output / TABLE), "report": str(output / REPORT)}, as_json)
    return 1 if errors else 0
