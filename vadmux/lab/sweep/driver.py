"""Runs an experiment: whatever its folder does not hold yet, then the table and the report."""

import hashlib
import json
import math
import os
from collections.abc import Callable
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vadmux import __version__
from vadmux.config.toml import as_key
from vadmux.errors import import_extra, require_range, settings_spelt
from vadmux.lab.corpus import load_recordings
from vadmux.lab.sweep import cautions, runs, workers
from vadmux.lab.sweep.experiment import Experiment, Job
from vadmux.lab.sweep.folder import REPORT, TABLE, SweepFolder, detail_file, format_table
from vadmux.lab.sweep.libraries import changes, library_versions
from vadmux.lab.sweep.listening import runs_with_clips
from vadmux.lab.sweep.material import Material, codec_digest, detector_digest, policy_digest
from vadmux.lab.sweep.report import format_report
from vadmux.lab.sweep.trade_offs import figures_in
from vadmux.lab.trunk.cautions import has_no_bound
from vadmux.plugins import suggestion
from vadmux.traffic.noise import GENERATED, noise_source
from vadmux.traffic.timing import read_timing

MAX_PROCESSES = 256


class SweepResult(NamedTuple):
    """A finished sweep: its table's `rows`, and how many runs were `resumed` from its folder."""

    rows: list[dict[str, Any]]
    resumed: int
    warnings: list[str]


@settings_spelt(as_key)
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
    warnings = list(experiment.warnings)
    material = _material(experiment, warnings.append)
    digest = material.digest()
    classes = [tuple(map(job.settings.get, ("detector", "policy", "codec"))) for job in jobs]
    code = {
        names: detector_digest(names[0]) + policy_digest(names[1]) + codec_digest(names[2])
        for names in set(classes)
    }
    folder = SweepFolder(output)
    keys = [_key(job, digest + code[names]) for job, names in zip(jobs, classes, strict=True)]
    clipped = runs_with_clips(experiment.grid, jobs)
    tasks = {
        key: runs.Task(job.kind, job.settings, index in clipped, __version__)
        for index, (key, job) in enumerate(zip(keys, jobs, strict=True))
        if key not in folder.finished
        or (index in clipped and not folder.finished[key].clip)
        or not all((output / name).exists() for name in _detail_files(job, key).values())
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
    kept = folder.keep_earlier_results(__version__)
    libraries = library_versions()
    # Runs that are taken from the journal keep the record of what made them.
    earlier = [each for each in folder.libraries if resumed and changes(each, libraries)]
    if earlier:
        warnings.append(f"some runs were resumed from other libraries ({changes(earlier[0], libraries)})")
    folder.start(_manifest(experiment, jobs, digest) | {"libraries": libraries, "earlier_libraries": earlier})
    for count, (index, outcome) in enumerate(finished, resumed + 1):
        folder.record(
            pending[index], runs.RunOutcome({}, str(outcome)) if isinstance(outcome, Exception) else outcome
        )
        progress(count)
    outcomes = [folder.finished[key] for key in keys]
    rows = [_row(*each) for each in zip(jobs, keys, outcomes, strict=True)]
    folder.write(TABLE, format_table(rows))
    clips = [(jobs[index].point, outcomes[index]) for index in clipped if outcomes[index].clip]
    figures = list({name: None for outcome in outcomes for name in outcome.figures})
    unknown = [
        name for plot in experiment.plots for name in figures_in(plot) if figures and name not in figures
    ]
    warnings += [f"no figure {name!r} to plot; {suggestion(name, figures)}" for name in unknown]
    warnings += cautions.about_settings(experiment, jobs, outcomes, material)
    warnings += cautions.about_losses(experiment, rows)
    page, plots = format_report(experiment, rows, clips, material, warnings)
    folder.write(REPORT, page)
    folder.replace_plots(plots)
    if kept:
        warnings.append(f"another version of vadmux made these results, so they are run again; see {kept}")
    return SweepResult(rows, resumed, warnings)


def _material(experiment: Experiment, warn: Callable[[str], None]) -> Material:
    def files(key: str) -> dict[str, Path]:
        names = experiment.grid.get(key, [experiment.settings.get(key)])
        return {name: experiment.folder / Path(name).expanduser() for name in sorted(set(names) - {None})}

    noises = {
        name: np.asarray(noise_source(path))
        for name, path in files("noise").items()
        if name != runs.NO_NOISE and name.lower() not in GENERATED
    }
    timings = {name: read_timing(path) for name, path in files("timing").items()}
    return Material(load_recordings(experiment.speech, warn), timings, noises)


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, MAX_PROCESSES)


def _key(job: Job, inputs_digest: str) -> str:
    identity = json.dumps([__version__, inputs_digest, job.kind, job.settings], sort_keys=True)
    return hashlib.sha256(identity.encode()).hexdigest()[:20]


def _detail_files(job: Job, key: str) -> dict[str, str]:
    return {f"{name}_file": detail_file(key, name) for name in runs.DETAILS if job.settings.get(name)}


def _row(job: Job, key: str, outcome: runs.RunOutcome) -> dict[str, Any]:
    settings = {name: value for name, value in job.settings.items() if name not in runs.DETAILS}
    row = {**job.point, "repeat": job.repeat, "seed": job.settings["seed"], **settings}
    figures = {name: value for name, value in outcome.figures.items() if name not in row}
    for name in {"data_delay_ms", "far_data_delay_ms"} & set(figures):
        delay: Any = figures[name], figures.get(f"{name}_ci")
        if delay[0] is None or has_no_bound(*delay):
            figures[f"{name}_ci"] = math.inf
    files = {} if outcome.error else _detail_files(job, key)
    return {**row, **figures, **files, "error": outcome.error}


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
