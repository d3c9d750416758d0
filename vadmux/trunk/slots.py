"""The data channel's slots, which are the last frames of each period."""

import functools
from itertools import repeat

import numpy as np

from vadmux.data.datalink import DataLink
from vadmux.jit import bank_kernel
from vadmux.trunk.align import Periods
from vadmux.trunk.control import FLOOR, KIND, PARITY
from vadmux.trunk.plan import TrunkPlan
from vadmux.trunk.rate_modes import RateModeSelector
from vadmux.units import FRAME_BYTES, Bytes, Ints
from vadmux.wire.frame import DATA_HEADER

_MOST_LOADS = 4096


@bank_kernel
def _move_slots(writing: bool, counts: Ints, slots: Bytes, lines: Bytes) -> None:
    done = 0
    for period, line in enumerate(lines):
        own, loose = line[len(line) - counts[period] * FRAME_BYTES :], slots[done:]
        source, target = (loose, own) if writing else (own, loose)
        for byte in range(len(own)):
            target[byte] = source[byte]
        for first in range(0, len(own) * writing, FRAME_BYTES):
            own[first] = own[first] & 0x0F | DATA_HEADER
        done += len(own)


class TrunkSlots:
    """The adapter that moves the data channel's slots into and out of a trunk's periods."""

    def __init__(self, plan: TrunkPlan, data: DataLink, floor: int) -> None:
        self._data, selector = data, RateModeSelector(plan)
        self._slots_left = functools.lru_cache(_MOST_LOADS)(lambda *load: selector.costs(*load)[1])
        # An assignment message states a data floor only while it is in force. Until one does, the far end's
        # floor is assumed to equal ours.
        self._far_floor = floor
        self.slots_read = 0

    def write(self, lines: Bytes, counts: Ints) -> None:
        """Fill the slots of [period, byte], in place."""
        slots = bytearray(self._data.fill(sum(counts.tolist())))
        _move_slots(True, counts, np.frombuffer(slots, np.uint8), lines)

    def read(self, periods: Periods) -> None:
        holders, floors = periods.granted.sum(axis=1).tolist(), periods.fields[:, FLOOR].tolist()
        kinds, fec_levels = periods.fields[:, KIND].tolist(), periods.fields[:, PARITY].tolist()
        vbd = periods.exempt.sum(axis=1).tolist() if any(kinds) else kinds
        counts = (
            np.array(list(map(self._slots_left, holders, floors, vbd, kinds, fec_levels)), np.int32)
            * periods.trusted
        )
        slots = np.empty(FRAME_BYTES * (total := int(counts.sum())), np.uint8)
        _move_slots(False, counts, slots, periods.lines)
        self._data.accept(slots.tobytes())
        self.slots_read += total
        self._far_floor = max(floors) or self._far_floor
        if self._far_floor:
            offered = list(map(self._slots_left, holders, repeat(self._far_floor), vbd, kinds, fec_levels))
            self._data.count_unused(max(int(periods.trusted @ np.array(offered)) - total, 0))
