"""A sweep's rows, summarised over their repeats."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from vadmux.lab import intervals
from vadmux.lab.intervals import Interval

Row = Mapping[str, Any]
Grid = Mapping[str, list[Any]]


def grouped(rows: Sequence[Row], names: Sequence[str]) -> list[list[Row]]:
    """The rows that agree in all of these settings."""
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(repr([row[name] for name in names]), []).append(row)
    return list(groups.values())


class Estimate(NamedTuple):
    """A figure's mean over the `repeats` that have a value, with its 95% interval. With none, it is NaN.

    If the figure might grow without limit in any repeat, it is `unbounded`, and has no interval.
    """

    interval: Interval
    repeats: int
    unbounded: bool


def estimate(repeats: Sequence[Row], figure: str) -> Estimate:
    """A few repeats may agree by chance, so the interval is never less than their own intervals give."""
    rows = [row for row in repeats if isinstance(row.get(figure), int | float)]
    unbounded = any(row.get(f"{figure}_ci") == math.inf for row in repeats)
    if not rows:
        return Estimate(Interval(math.nan, math.nan, math.nan), 0, unbounded)
    values = [row[figure] for row in rows]
    own = [row.get(figure.removeprefix("measured_") + "_ci") for row in rows]
    pooled = math.nan if None in own else math.hypot(*filter(None, own)) / len(rows)
    half_width = 0 if unbounded else intervals.widest(intervals.of_mean(values), pooled)
    # Unlike `fmean`, `mean` keeps a count whole where the repeats agree on it.
    interval = Interval.around(statistics.mean(values), half_width, intervals.scale_of(figure, rows[0]))
    if figure in ("gain", "talkers") and all(row.get("talkers_at_least") for row in rows):
        interval = _with_doubt_of_search(interval, rows, figure)
    return Estimate(interval, len(rows), unbounded)


def _with_doubt_of_search(interval: Interval, rows: Sequence[Row], figure: str) -> Interval:
    """A search gives whole talkers, so repeats that round alike do not narrow its range."""
    low, high = (
        statistics.mean(
            row[end] if figure == "talkers" else row["gain"] * row[end] / row["talkers"] for row in rows
        )
        for end in ("talkers_at_least", "talkers_at_most")
    )
    return interval._replace(low=min(low, interval.low), high=max(high, interval.high))
