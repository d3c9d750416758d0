"""Who gets a bearer, and how many bits each of them gets."""

import numpy as np

from vadmux.codec.adpcm import SILENT
from vadmux.jit import bank_kernel, inline
from vadmux.trunk.plan import BEARER_BITS, RUNG_COSTS, TrunkPlan
from vadmux.units import Array, Flags, Ints

_HOLDING = -1


@bank_kernel
def _grant(waits: Ints, capacity: int, wanted: Flags, granted: Flags) -> None:
    """`waits` is the periods that each talker has waited, or _HOLDING."""
    for period in range(len(wanted)):
        free = capacity
        for talker in range(len(waits)):
            if not wanted[period, talker]:
                waits[talker] = 0
            elif waits[talker] == _HOLDING:
                free -= 1
            else:
                waits[talker] += 1
        for _ in range(free):
            longest = 0
            for talker in range(len(waits)):
                if waits[talker] > waits[longest]:
                    longest = talker
            if waits[longest] <= 0:
                break
            waits[longest] = _HOLDING
        for talker in range(len(waits)):
            granted[period, talker] = waits[talker] == _HOLDING


class Allocator:
    """A talker keeps its bearer to the end of its talkspurt. Those frozen out are served in order."""

    def __init__(self, plan: TrunkPlan) -> None:
        self._capacity = plan.capacity
        self._waits = np.zeros(plan.talkers, np.int32)

    def process(self, wanted: Flags) -> Flags:
        """Both are [period, talker]."""
        granted = np.empty_like(wanted)
        _grant(self._waits, self._capacity, wanted, granted)
        return granted


@inline
def _rungs_for(talkers: int, pool_bits: int) -> tuple[int, int]:
    """The rung that every talker must go down to, and how many must go one further."""
    rung = 0
    while rung + 2 < len(RUNG_COSTS) and talkers * RUNG_COSTS[rung + 1] >= pool_bits:
        rung += 1
    missing = max(talkers * RUNG_COSTS[rung] - pool_bits, 0)
    return rung, -(-missing // (RUNG_COSTS[rung] - RUNG_COSTS[rung + 1]))


def speech_bits(plan: TrunkPlan, talkers: int) -> int:
    """What so many talkers, who all have a bearer, take of each frame."""
    rung, extra = _rungs_for.py_func(talkers, plan.bearers * BEARER_BITS)  # type: ignore[attr-defined]
    return (talkers - extra) * RUNG_COSTS[rung] + extra * RUNG_COSTS[rung + 1]


@bank_kernel
def _share(granted: Flags, rotations: Array, pool_bits: int, modes: Ints) -> None:
    period_frames, superframe_frames = len(modes) // len(granted), len(modes) // len(rotations)
    for frame in range(len(modes)):
        holders = granted[frame // period_frames]
        count = 0
        for holder in holders:
            count += holder
        everyone, extra = _rungs_for(count, pool_bits)
        place = (rotations[frame // superframe_frames] + frame % superframe_frames * extra) % max(count, 1)
        for talker, holder in enumerate(holders):
            modes[frame, talker] = -everyone - (place < extra) if holder else SILENT
            if holder:
                place = place + 1 if place + 1 < count else 0


def share_bits(plan: TrunkPlan, granted: Flags, rotations: Array) -> Ints:
    """Each talker's coding mode, as [frame, talker], from control words alone.

    As few bits are dropped as will fit. Talkers differ by one rung at most, and take turns at it.
    """
    modes = np.empty((len(granted) * plan.superframe_frames, plan.talkers), np.int32)
    _share(
        np.ascontiguousarray(granted.reshape(-1, plan.talkers)),
        rotations.astype(np.int64),
        plan.bearers * BEARER_BITS,
        modes,
    )
    return modes
