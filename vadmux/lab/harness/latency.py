"""How long data takes from end to end, worked out from a run without adding any traffic to it.

A byte waits for room on the line, crosses it, and is then held until all that was sent before it has arrived.
A run records the room in each tick, and how long its own stream of data was held up by lost packets.
"""

from array import array
from typing import NamedTuple

import numpy as np

from vadmux.data.datalink import DataLink
from vadmux.lab.harness.data import DataChecker
from vadmux.units import Array, Figures

PERCENTILES = (50, 95, 99)
LATENCY_KEYS = tuple(f"data_latency_p{each}_ms" for each in PERCENTILES)
ROUND_TRIP_KEYS = tuple(f"data_round_trip_p{each}_ms" for each in PERCENTILES)
# A small message has 32 bytes. With its headers, it takes this many slots.
MESSAGE_SLOTS = 4
# Only the start of a longer run is recorded, which bounds the memory.
LONGEST_RECORD_MS = 3_600_000
_ROUNDING = 1e-6


def percentiles(keys: tuple[str, ...], times_ms: Array, weights: Array | None = None) -> Figures:
    """The three percentiles, under these keys. One that falls on what never arrived is None."""
    if not len(times_ms):
        return dict.fromkeys(keys)
    values = np.percentile(times_ms, PERCENTILES, weights=weights, method="inverted_cdf").tolist()
    return {key: round(ms, 1) if np.isfinite(ms) else None for key, ms in zip(keys, values, strict=True)}


class DataPath(NamedTuple):
    """One direction of a line, as data meets it. What outlasts the run meets the same run again.

    For each tick, `slots` has its room for data, and `held_ms` the wait behind lost packets of what it
    carried. `transit_ms` is from the end of a tick to its arrival.
    """

    tick_ms: float
    slots: Array
    held_ms: Array
    transit_ms: float

    @property
    def moments_ms(self) -> Array:
        """The middle of each tick."""
        return (np.arange(len(self.slots)) + 0.5) * self.tick_ms

    def message_ms(self, written_ms: Array) -> Array:
        """How long a small message takes that is written at each of these times. It goes ahead of bulk."""
        is_written = np.isfinite(written_ms)
        written_ms = np.where(is_written, written_ms, 0) % (len(self.slots) * self.tick_ms)
        ticks = (written_ms // self.tick_ms).astype(np.int64)
        return np.where(is_written, self._arrival_ms(ticks, MESSAGE_SLOTS) - written_ms, np.inf)

    def steady_ms(self, slots_per_tick: float) -> Array:
        """How long a steady source's bytes take, from each tick. They queue by Lindley's recursion."""
        walk = np.concatenate(([0], np.cumsum(slots_per_tick - np.roll(self.slots, -1))[:-1]))
        queued = walk - np.minimum.accumulate(walk)
        return self._arrival_ms(np.arange(len(walk)), queued + slots_per_tick / 2) - self.moments_ms

    def _arrival_ms(self, ticks: Array, slots: Array | float) -> Array:
        """When so many slots, from the end of each of these ticks, have arrived."""
        room = np.cumsum(np.tile(self.slots, 2), dtype=np.float64)
        last = np.searchsorted(room, room[ticks] + np.maximum(slots - _ROUNDING, _ROUNDING))
        arrival_ms = (last + 1) * self.tick_ms + self.held_ms[last % len(self.slots)] + self.transit_ms
        return np.where(last < len(room), arrival_ms, np.inf)


def round_trip_figures(there: DataPath, back: DataPath) -> Figures:
    """Of a small message that is written at any moment, and its reply."""
    if not back.held_ms.any():
        # The way back has the same faults, but may have had no data to show what they cost.
        back = back._replace(held_ms=there.held_ms[::-1])
    there_ms = there.message_ms(there.moments_ms)
    return percentiles(ROUND_TRIP_KEYS, there_ms + back.message_ms(there.moments_ms + there_ms))


class DataRecord:
    """What one direction's data met in each step of a run."""

    def __init__(self, tick_ms: float) -> None:
        self.tick_ms, self.ticks = tick_ms, 0
        # The slots of each tick, as runs: a number of slots, and the tick from which it holds.
        self._slots, self._starts = array("f"), array("i")
        # At the end of each step: its time, and the bytes that had been offered, sent whole, and delivered.
        self._totals = array("d")

    def add(self, slots: Array, sender: DataLink, checker: DataChecker | None, unwritten: float = 0) -> None:
        """Take a step, with the slots of each of its ticks. The source still has `unwritten` bytes."""
        if self.ticks * self.tick_ms >= LONGEST_RECORD_MS:
            return
        starts = [0, *(np.flatnonzero(slots[1:] != slots[:-1]) + 1).tolist()]
        for start, count in zip(starts, slots[starts].tolist(), strict=True):
            if not self._slots or count != self._slots[-1]:
                self._slots.append(count)
                self._starts.append(self.ticks + start)
        self.ticks += len(slots)
        if checker:
            delivered, under_way = checker.bytes_delivered, checker.bytes_under_way
            sent = delivered + max(under_way - sender.unsent_bytes, 0)
            offered = delivered + under_way + int(unwritten)
            # Of a stretch in which nothing moves or is under way, only the two ends are kept.
            state = [offered, delivered, delivered]
            if sent == delivered and self._totals[-7:-4].tolist() == self._totals[-3:].tolist() == state:
                del self._totals[-4:]
            self._totals.extend((self.ticks * self.tick_ms, offered, sent, delivered))

    @property
    def bytes_per_slot(self) -> float:
        """What was delivered for each slot, if the writer never stopped."""
        times_ms, _, _, delivered = self._columns()
        slots = self._slots_by_tick()[round(times_ms[0] / self.tick_ms) :].sum()
        return float((delivered[-1] - delivered[0]) / slots) if slots else 0.0

    def path(self, transit_ms: float, usual_ms: float) -> DataPath:
        """`usual_ms` is how long the run itself took to deliver a packet that was not lost."""
        slots = self._slots_by_tick()
        if not self._totals:
            return DataPath(self.tick_ms, slots, np.zeros(len(slots)), transit_ms)
        times_ms, _, sent, delivered = self._columns()
        steps = np.searchsorted(delivered, sent)
        # It arrived between the ends of two steps. What had not arrived by the last is taken to arrive then.
        not_yet_ms, by_ms = (
            times_ms[np.clip(each, 0, len(times_ms) - 1)] - times_ms - usual_ms for each in (steps - 1, steps)
        )
        held_ms = np.where((steps > 0) & (not_yet_ms >= 0), (not_yet_ms + by_ms) / 2, 0)
        step_ticks = np.rint(np.diff(times_ms, prepend=0) / self.tick_ms).astype(np.int64)
        return DataPath(self.tick_ms, slots, held_ms.repeat(step_ticks), transit_ms)

    def latency_figures(self, more_ms: float) -> Figures:
        """Of the bytes that were really delivered. `more_ms` is what the times of the steps leave out."""
        times_ms, offered, _, delivered = self._columns()
        steps: Array = np.searchsorted(delivered, np.asarray(offered))
        counts = np.diff(offered, prepend=offered[0])
        arrived = (steps < len(times_ms)) & (counts > 0)
        latencies_ms = times_ms[steps[arrived]] - times_ms[arrived] + more_ms
        return percentiles(LATENCY_KEYS, latencies_ms, counts[arrived])

    def _slots_by_tick(self) -> Array:
        return np.array(self._slots, np.float64).repeat(np.diff(self._starts, append=self.ticks))

    def _columns(self) -> Array:
        return np.array(self._totals).reshape(-1, 4).T
