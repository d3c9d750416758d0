"""Runs an experiment: whatever its folder does not hold yet, then the table and the report."""

import hashlib
import json
import os
from collections.abc import Callable
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from vadmux import __version__
from vadmux.errors import import_extra, require_range
from vadmux.lab.corpus import load_recordings
from vadmux.lab.sweep import runs, workers
from vadmux.lab.sweep.experiment import Experiment, Job, nearest
from vadmux.lab.sweep.folder import REPORT, TABLE, SweepFolder, format_table
from vadmux.lab.sweep.material import Material, detector_digest
from vadmux.lab.sweep.report import format_report
from vadmux.lab.trunk.settings import ORACLE
from vadmux.lab.trunk.timing import read_timing

MAX_CLIPS = 8
MAX_PROCESSES = 256


class SweepResult(NamedTuple):
    """`rows` are those of the table. `resumed` runs were found in the folder."""

    rows: list[dict[str, Any]]
    resumed: int
    warnings: list[str]


def run_sweep(
    experiment: Experiment,
    output: Path,
    scheduler: str | None = None,
    processes: int | None = None,
    progress: Callable[[float], None] = lambda done: None,
) -> SweepResult:
    """Run on `processes` local processes (default: one a core; 0 is this one), or on a Dask cluster."""
    jobs = experiment.jobs()
    processes = _cores() if processes is None else processes
    require_range("processes", processes, 0, MAX_PROCESSES)
    import_extra("matplotlib", "plots")
    if any(job.settings.get("score") or job.settings.get("scored_talkers") for job in jobs):
        import_extra("pesq", "lab")
        import_extra("pystoi", "lab")
    warnings: list[str] = []
    timings = {job.settings["timing"] for job in jobs if "timing" in job.settings}
    material = Material(
        load_recordings(experiment.speech, warnings.append),
        {name: read_timing(experiment.folder / Path(name).expanduser()) for name in sorted(timings)},
    )
    digest = material.digest()
    names = {job.settings.get("detector", "") for job in jobs}
    code = {name: detector_digest(name) for name in names if name not in ("", ORACLE)}
    folder = SweepFolder(output)
    keys = [_key(job, digest + code.get(job.settings.get("detector", ""), "")) for job in jobs]
    clipped = _with_clips(jobs)
    tasks = {
        key: runs.Task(job.kind, job.settings, index in clipped, __version__)
        for index, (key, job) in enumerate(zip(keys, jobs, strict=True))
        if key not in folder.finished or (index in clipped and not folder.finished[key].clip)
    }
    pending, resumed = list(tasks), len(jobs) - len(tasks)
    progress(resumed)
    if scheduler and tasks:
        finished = workers.on_cluster(runs.perform, list(tasks.values()), material, scheduler)
    elif processes:
        finished = workers.on_processes(runs.perform, list(tasks.values()), material, processes)
    else:
        finished = enumerate(runs.perform(task, material) for task in tasks.values())
    # A cluster that cannot be reached leaves no folder behind.
    finished = chain(list(islice(finished, 1)), finished)
    if kept := folder.keep_earlier_results(__version__):
        warnings.append(f"another version of vadmux made these results, so they are run again; see {kept}")
    folder.start(_manifest(experiment, jobs, digest))
    for count, (index, outcome) in enumerate(finished, resumed + 1):
        folder.record(
            pending[index], runs.Outcome({}, str(outcome)) if isinstance(outcome, Exception) else outcome
        )
        progress(count)
    outcomes = [folder.finished[key] for key in keys]
    rows = [_row(job, outcome) for job, outcome in zip(jobs, outcomes, strict=True)]
    folder.write(TABLE, format_table(rows))
    clips = [(jobs[index].point, outcomes[index]) for index in clipped if outcomes[index].clip]
    figures = list({name: None for outcome in outcomes for name in outcome.figures})
    page, plots = format_report(experiment, rows, clips, material)
    folder.write(REPORT, page)
    folder.replace_plots(plots)
    unknown = [name for name in experiment.plots if figures and name not in figures]
    warnings += [f"no figure {name!r} to plot; {nearest(name, figures)}" for name in unknown]
    return SweepResult(rows, resumed, warnings)


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, MAX_PROCESSES)


def _key(job: Job, inputs_digest: str) -> str:
    identity = json.dumps([__version__, inputs_digest, job.kind, job.settings], sort_keys=True)
    return hashlib.sha256(identity.encode()).hexdigest()[:20]


def _with_clips(jobs: list[Job]) -> list[int]:
    """The runs whose audio is kept: first repeats, spread evenly over the grid."""
    firsts = [index for index, job in enumerate(jobs) if not job.repeat]
    return sorted({firsts[round(step * (len(firsts) - 1) / (MAX_CLIPS - 1))] for step in range(MAX_CLIPS)})


def _row(job: Job, outcome: runs.Outcome) -> dict[str, Any]:
    row = {**job.point, "repeat": job.repeat, "seed": job.settings["seed"], **job.settings}
    figures = {name: value for name, value in outcome.figures.items() if name not in row}
    return {**row, **figures, "error": outcome.error}


def _manifest(experiment: Experiment, jobs: list[Job], speech_digest: str) -> dict[str, object]:
    return {
        "vadmux_version": __version__,
        "title": experiment.title,
        "kind": experiment.kind,
        "speech_sha256": speech_digest,
        "defaults": runs.defaults(experiment.kind),
        "settings": experiment.settings,
        "grid": experiment.grid,
        "seeds": [job.settings["seed"] for job in jobs[: experiment.repeats]],
        "experiment": experiment.text,
    }
