"""A run's trace and clips as CSV files."""

from typing import BinaryIO

import numpy as np

from vadmux.lab.trunk.direction import TrunkResult
from vadmux.lab.trunk.trace import Table

_ROWS_AT_ONCE = 10_000


def write_trace(result: TrunkResult, file: BinaryIO) -> None:
    far = (result.far and result.far.trace) or {}
    far_columns = {f"far_{name}": column for name, column in far.items() if name != "time_s"}
    _write_csv((result.trace or {}) | far_columns, file)


def write_clips(result: TrunkResult, file: BinaryIO) -> None:
    near, far = result.clips or {}, result.far and result.far.clips
    _write_csv(_merged(near, far) if far else near, file)


def _merged(near: Table, far: Table) -> Table:
    clips = {name: np.concatenate((near[name], far[name])) for name in near}
    clips["far"] = np.arange(len(clips["start_s"])) >= len(near["start_s"])
    order = np.argsort(clips["start_s"], kind="stable")
    return {name: column[order] for name, column in clips.items()}


def _write_csv(table: Table, file: BinaryIO) -> None:
    """Truth is 1 or 0, and what has no value is empty."""
    file.write((",".join(table) + "\n").encode())
    for first in range(0, len(next(iter(table.values()))), _ROWS_AT_ONCE):
        columns = (
            column[first : first + _ROWS_AT_ONCE].astype(float).round(4).tolist() for column in table.values()
        )
        rows = (",".join(f"{cell:.10g}" for cell in row) + "\n" for row in zip(*columns, strict=True))
        file.write("".join(rows).replace("nan", "").encode())
