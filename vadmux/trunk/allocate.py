"""Who gets a bearer, and how many bits each of them gets."""

from typing import NamedTuple

import numpy as np

from vadmux.codec.adpcm import SILENT
from vadmux.jit import bank_kernel, inline, kernel_input
from vadmux.trunk.plan import PERIOD_FRAMES, RUNG_COSTS, TURN_BITS, TrunkPlan
from vadmux.units import PAYLOAD_BITS, Flags, Ints

_HOLDING = -1
# Steps of this share of the holders, near the golden ratio, spread a run of turns evenly over them.
_TURNS, _TURN_STEP = 1 << TURN_BITS, 39


@bank_kernel
def _grant(waits: Ints, capacity: int, wanted: Flags, granted: Flags) -> None:
    """`waits` is the periods that each talker has waited, or _HOLDING."""
    for period in range(len(wanted)):
        free, waiting = capacity, 0
        for talker in range(len(waits)):
            if not wanted[period, talker]:
                waits[talker] = 0
            elif waits[talker] == _HOLDING:
                free -= 1
            else:
                waits[talker] += 1
                waiting += 1
        if free >= waiting:
            for talker in range(len(waits)):
                waits[talker] = _HOLDING if waits[talker] else 0
        for _ in range(free if free < waiting else 0):
            longest = 0
            for talker in range(len(waits)):
                if waits[talker] > waits[longest]:
                    longest = talker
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
def _rungs_for(frames: int, budget: int) -> tuple[int, int, int]:
    """The rung that all these frames of speech go down to, how many go one further, and their bits."""
    rung = 0
    while rung + 2 < len(RUNG_COSTS) and frames * RUNG_COSTS[rung + 1] >= budget:
        rung += 1
    saving, missing = RUNG_COSTS[rung] - RUNG_COSTS[rung + 1], max(frames * RUNG_COSTS[rung] - budget, 0)
    further = min(-(-missing // saving), frames)
    return rung, further, frames * RUNG_COSTS[rung] - further * saving


@bank_kernel
def _share(granted: Flags, turns: Ints, budgets: Ints, modes: Ints, speech_bits: Ints) -> None:
    for period, holders in enumerate(granted):
        count = 0
        for holder in holders:
            count += holder
        everyone, further, speech_bits[period] = _rungs_for(PERIOD_FRAMES * count, budgets[period])
        first = turns[period] * _TURN_STEP % _TURNS * count // _TURNS
        for frame in range(PERIOD_FRAMES):
            before, upto = further * frame // PERIOD_FRAMES, further * (frame + 1) // PERIOD_FRAMES
            place = -(first + before) % max(count, 1)
            for talker, holder in enumerate(holders):
                modes[period * PERIOD_FRAMES + frame, talker] = (
                    -everyone - (place < upto - before) if holder else SILENT
                )
                place += holder
                place = 0 if place == count else place


class Shares(NamedTuple):
    modes: Ints  # [frame, talker]
    speech_bits: Ints  # [period]
    slots: Ints  # [period]


class Ladder:
    """As few bits are dropped as will fit. Talkers differ by one rung at most, and take turns at it.

    Even with no bit dropping, a trunk that is full drops a few, to make room for its control word.
    """

    def __init__(self, plan: TrunkPlan) -> None:
        self._plan = plan
        floors = [plan.floor_slots(bits) * PAYLOAD_BITS for bits in (0, 1, 2, 2)]
        self._budgets = plan.pool_bits - np.array(floors, np.int32)

    def share(self, granted: Flags, turns: Ints, floors: Ints) -> Shares:
        """From control words alone, so that both ends agree."""
        modes = np.empty((len(granted) * PERIOD_FRAMES, self._plan.talkers), np.int32)
        speech_bits = np.empty(len(granted), np.int32)
        _share(granted, kernel_input(turns, np.int32), self._budgets.take(floors), modes, speech_bits)
        return Shares(modes, speech_bits, (self._plan.pool_bits - speech_bits) // PAYLOAD_BITS)

    def costs(self, holders: int, floor: int) -> tuple[int, int]:
        """The bits that so many holders take in a period, and the slots that they leave."""
        *_, bits = _rungs_for.py_func(PERIOD_FRAMES * holders, int(self._budgets[floor]))  # type: ignore[attr-defined]
        return bits, (self._plan.pool_bits - bits) // PAYLOAD_BITS
