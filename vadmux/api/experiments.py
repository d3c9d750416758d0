"""Sweeps, for programs and notebooks."""

import warnings
from pathlib import Path
from typing import Any

from vadmux.lab.sweep.driver import run_sweep
from vadmux.lab.sweep.experiment import read_experiment
from vadmux.media.files import FileName


def sweep(
    experiment: FileName, output: FileName, *, processes: int | None = 0, scheduler: str | None = None
) -> list[dict[str, Any]]:
    """Run or resume an experiment file in the folder `output`, and give the rows of its results.csv.

    By default the runs are done in this process. Other `processes` (None is one a core) start by importing
    the calling script, which then needs an `if __name__ == "__main__"`. A failed run's row has an `error`.
    """
    result = run_sweep(read_experiment(experiment), Path(output), scheduler, processes)
    for message in result.warnings:
        warnings.warn(message, stacklevel=2)
    return result.rows
