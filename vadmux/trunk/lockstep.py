"""Gaps in the line, for a trunk that must play one period for each period of the clock.

A live trunk learns of a gap when it ends, and skips its whole periods. In lockstep the gap is reported a
piece at a time while it lasts, and its periods must be skipped in the same way.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from vadmux.link.session import Arrival

# So many periods of zeros begin a gap. They bring out the period that is held back, and one that was cut.
_ZERO_PERIODS = 2


class PeriodRun(NamedTuple):
    """Line bytes, how many periods to take from the aligner once it has them, and how many then to skip."""

    line: bytes
    periods: int
    skipped: int


class GapSplitter:
    """Splits what arrives at each long gap, so that the aligner does not search the gap for periods."""

    def __init__(self, period_bytes: int) -> None:
        self._size = period_bytes
        self._gap_bytes = 0

    def split(self, arrivals: Sequence[Arrival]) -> Iterator[PeriodRun]:
        """The arrivals must come to whole periods, apart from the few bytes that slips add or take."""
        size, run = self._size, []
        position = given = 0
        for missing, data, _ in arrivals:
            zeros_due = max(_ZERO_PERIODS * size - self._gap_bytes, 0)
            skipped = max(missing - zeros_due, 0) // size
            self._gap_bytes = 0 if data else self._gap_bytes + missing
            run.append(bytes(missing - skipped * size))
            position += missing
            if skipped:
                yield PeriodRun(b"".join(run), position // size - skipped - given, skipped)
                given, run = position // size, []
            run.append(data)
            position += len(data)
        yield PeriodRun(b"".join(run), round(position / size) - given, 0)
