"""Sweeps, for programs and notebooks."""

import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from vadmux.arguments import checked
from vadmux.errors import VadmuxError
from vadmux.lab.sweep.driver import run_sweep
from vadmux.lab.sweep.experiment import Experiment, experiment_from, read_experiment
from vadmux.media.files import FileName
from vadmux.plugins import Plugin, class_of, is_importable


@checked()
def sweep(
    experiment: FileName | Mapping[str, Any],
    output: FileName | None = None,
    *,
    processes: int | None = 0,
    scheduler: str | None = None,
) -> list[dict[str, Any]]:
    """Run or resume an experiment in the folder `output`, and give the rows of its results.csv.

    The experiment is a file, or a dictionary with the same keys and tables. In a dictionary, `speech` may be
    arrays, and a detector, policy or codec may be a class or an object. With no `output`, no file is kept.

    By default the runs are done in this process. Other `processes` (None is one a core) start by importing
    the calling script, which then needs an `if __name__ == "__main__"`. A failed run's row has an `error`.
    """
    parsed = experiment_from(experiment) if isinstance(experiment, Mapping) else read_experiment(experiment)
    if processes != 0 and scheduler is None:
        _require_importable_classes(parsed)
    with TemporaryDirectory() if output is None else nullcontext(output) as folder:
        result = run_sweep(parsed, Path(folder), scheduler, processes)
    for message in result.warnings:
        warnings.warn(message, stacklevel=3)
    return result.rows


def _require_importable_classes(experiment: Experiment) -> None:
    for values in experiment.settings.values(), *experiment.grid.values():
        for value in values:
            if isinstance(value, Plugin) and not is_importable(class_of(value.target)):
                raise VadmuxError(
                    f"other processes cannot import {value}; move it to a file, or use processes=0"
                )
