"""Puts datagrams back in order, waiting for a missing one only as long as the path has shown to be needed.

A gap is timed from when a later datagram is first seen. Nothing is held unless there is a gap before it, and
on a path that keeps order a gap is given up at once.
"""

import heapq
import math
from bisect import bisect_right
from operator import attrgetter
from typing import Generic, NamedTuple, TypeVar

Piece = TypeVar("Piece")

LONGEST_WAIT_S = 0.2
_MEMORY_S, _NOTE_S = 30, 0.25
# A node reads its socket once a tick, so it may have seen lateness as a tick less than it was.
_MARGIN_S, _HEADROOM = 0.012, 1.5
# Greater lateness must recur. A lone straggler, or a stall of this end, would turn every loss into a stall.
_CREDIBLE_S, _RECURRENCES = 0.04, 3
_GAP_MEMORY_S = 1
_MOST_HELD = 4096
_END = attrgetter("end")


def wait_for(lateness_s: float) -> float:
    """How long a gap is kept open on a path where datagrams come so late."""
    return min(_MARGIN_S + _HEADROOM * lateness_s, LONGEST_WAIT_S)


class ReorderTimeout:
    """The timeout for a missing datagram, set by how late datagrams came in the last half minute."""

    def __init__(self) -> None:
        self._worst: dict[int, float] = {}  # by quarter of a second, oldest first
        self._wait_s = 0.0
        self._review_at = math.inf

    def note(self, lateness_s: float, now: float) -> None:
        if lateness_s > self._worst.get(quarter := int(now / _NOTE_S), -1):
            self._worst[quarter], self._review_at = lateness_s, now

    def wait_s(self, now: float) -> float:
        if now >= self._review_at:
            oldest = (now - _MEMORY_S) / _NOTE_S
            self._worst = {quarter: worst for quarter, worst in self._worst.items() if quarter > oldest}
            self._wait_s, self._review_at = 0.0, math.inf
            if worst := heapq.nlargest(_RECURRENCES, self._worst.values()):
                recurring = worst[-1] if len(worst) == _RECURRENCES else 0
                self._wait_s, self._review_at = wait_for(max(min(worst[0], _CREDIBLE_S), recurring)), now + 1
        return self._wait_s


class _Gap(NamedTuple):
    start: int
    end: int
    seen_at: float


class Resequencer(Generic[Piece]):
    """The buffer that puts one call's datagrams in order. Give it each sequence number at most once."""

    def __init__(self) -> None:
        self.highest = self.next = 0
        self._held: dict[int, Piece] = {}
        self._gaps: list[_Gap] = []

    @property
    def waiting_since(self) -> float | None:
        """When the gap that holds up the rest was first seen. It is valid after a call of `release`."""
        return self._gaps[bisect_right(self._gaps, self.next, key=_END)].seen_at if self._held else None

    def wants(self, sequence: int) -> bool:
        return sequence >= self.next and sequence not in self._held

    def lateness_s(self, sequence: int, now: float) -> float:
        """How long ago this datagram was overtaken, as far as is known."""
        index = bisect_right(self._gaps, sequence, key=_END)
        known = index < len(self._gaps) and self._gaps[index].start <= sequence
        return now - self._gaps[index].seen_at if known else 0

    def add(self, sequence: int, piece: Piece, now: float) -> None:
        """Add a datagram for which `wants` is true."""
        if not self.next:
            self.next = sequence
        elif sequence > self.highest + 1:
            self._gaps.append(_Gap(self.highest + 1, sequence, now))
        self.highest = max(self.highest, sequence)
        self._held[sequence] = piece

    def release(self, now: float, wait_s: float) -> tuple[list[Piece], list[int]]:
        """What is ready, in order, and the length of each gap that was given up."""
        held, gaps, ready, given_up = self._held, self._gaps, [], []
        while held:
            if self.next not in held:
                gap = gaps[bisect_right(gaps, self.next, key=_END)]
                if now < gap.seen_at + wait_s and len(held) < _MOST_HELD:
                    break
                given_up.append((resumed := min(held)) - self.next)
                self.next = resumed
            ready.append(held.pop(self.next))
            self.next += 1
        while gaps and gaps[0].end < self.next and gaps[0].seen_at < now - _GAP_MEMORY_S:
            del gaps[0]
        return ready, given_up
