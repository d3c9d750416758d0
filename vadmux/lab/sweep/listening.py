"""Which runs of a sweep keep their audio, so that a listener can compare them."""

import math
from collections.abc import Sequence
from typing import Any

from vadmux.lab.sweep.estimates import Grid
from vadmux.lab.sweep.experiment import Job

MAX_CLIPS = 8


def runs_with_clips(grid: Grid, jobs: Sequence[Job]) -> list[int]:
    """The first repeats of a smaller grid. They share a seed, and neighbours differ in one setting."""
    chosen = _smaller_grid(grid)
    return [
        index
        for index, job in enumerate(jobs)
        if not job.repeat and all(value in chosen[name] for name, value in job.point.items())
    ]


def _smaller_grid(grid: Grid) -> Grid:
    """The settings gain a value each in turn. The first comes last, since a plot compares the others."""
    first, *others = grid
    counts = dict.fromkeys([*others, first], 1)
    for _ in range(MAX_CLIPS):
        for name, count in counts.items():
            if count < len(grid[name]) and math.prod(counts.values()) // count * (count + 1) <= MAX_CLIPS:
                counts[name] += 1
    # Where only one value of the first setting fits, it is the last, which is usually the hardest case.
    return {
        name: _spread(values[::-1] if name == first else values, counts[name])
        for name, values in grid.items()
    }


def _spread(values: list[Any], count: int) -> list[Any]:
    return [values[round(step * (len(values) - 1) / max(count - 1, 1))] for step in range(count)]
