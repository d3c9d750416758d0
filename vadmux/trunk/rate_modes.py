"""How many bits each holder of a bearer gets."""

from typing import NamedTuple

import numpy as np

from vadmux.codec.adpcm import FULL_RATE, SILENT
from vadmux.jit import bank_kernel, inline
from vadmux.trunk.control import FLOOR, KIND, PARITY, TURN, Words
from vadmux.trunk.plan import (
    BASIC,
    EXTENDED,
    FULL_RATE_BITS,
    PERIOD_FRAMES,
    RATE_MODE_COSTS,
    TURN_BITS,
    TrunkPlan,
)
from vadmux.units import PAYLOAD_BITS, Flags, Ints

# Steps of this share of the holders, near the golden ratio, spread a run of turns evenly over them.
_TURNS, _TURN_STEP = 1 << TURN_BITS, 39


@inline
def _budget(pool_frames: int, floor_slots: int, bearers: int, modems: int) -> int:
    """The bits for the holders that are not modems. A modem's bearer lends nothing to the data floor."""
    kept = floor_slots - floor_slots * modems // bearers
    return (pool_frames - kept) * PAYLOAD_BITS - modems * FULL_RATE_BITS


@inline
def _rungs_for(frames: int, budget: int) -> tuple[int, int, int]:
    """The rung that all these frames of speech go down to, how many go one further, and their bits."""
    rung = 0
    while rung + 2 < len(RATE_MODE_COSTS) and frames * RATE_MODE_COSTS[rung + 1] >= budget:
        rung += 1
    saving, missing = (
        RATE_MODE_COSTS[rung] - RATE_MODE_COSTS[rung + 1],
        max(frames * RATE_MODE_COSTS[rung] - budget, 0),
    )
    further = min(-(-missing // saving), frames)
    return rung, further, frames * RATE_MODE_COSTS[rung] - further * saving


@bank_kernel
def _share(
    bearers: int,
    frames_of_kind: Ints,
    parity_frames: Ints,
    floor_slots: Ints,
    granted: Flags,
    exempt: Flags,
    fields: Ints,
    modes: Ints,
    word_frames: Ints,
    speech_bits: Ints,
    slots: Ints,
) -> None:
    for period in range(len(granted)):
        count = modems = 0
        for talker in range(granted.shape[1]):
            count, modems = count + granted[period, talker], modems + exempt[period, talker]
        count -= modems
        word_frames[period] = frames_of_kind[fields[period, KIND]] + parity_frames[fields[period, PARITY]]
        pool = PERIOD_FRAMES * bearers - word_frames[period]
        budget = _budget(pool, floor_slots[fields[period, FLOOR]], bearers, modems)
        everyone, further, bits = _rungs_for(PERIOD_FRAMES * count, budget)
        speech_bits[period] = bits + modems * FULL_RATE_BITS
        slots[period] = (pool * PAYLOAD_BITS - speech_bits[period]) // PAYLOAD_BITS
        first = fields[period, TURN] * _TURN_STEP % _TURNS * count // _TURNS
        for frame in range(PERIOD_FRAMES):
            before, upto = further * frame // PERIOD_FRAMES, further * (frame + 1) // PERIOD_FRAMES
            place = -(first + before) % max(count, 1)
            for talker in range(granted.shape[1]):
                shares = granted[period, talker] > exempt[period, talker]
                otherwise = FULL_RATE if exempt[period, talker] else SILENT
                modes[period * PERIOD_FRAMES + frame, talker] = (
                    -everyone - (place < upto - before) if shares else otherwise
                )
                place += shares
                place = 0 if place == count else place


class Shares(NamedTuple):
    modes: Ints  # [frame, talker]
    word_frames: Ints  # [period], with the gap that is left for any parity
    speech_bits: Ints  # [period]
    slots: Ints  # [period]


class RateModeSelector:
    """As few bits are dropped as will fit. Talkers differ by one rung at most, and take turns at it.

    Even with no bit dropping, a trunk that is full drops a few, to make room for its control word. Modems
    never do.
    """

    def __init__(self, plan: TrunkPlan) -> None:
        self._plan, self._word_frames = plan, np.array(plan.word_frames, np.int32)
        self._parity_frames = np.array(plan.parity_frames, np.int32)
        self._floor_slots = np.array([plan.floor_slots(bits) for bits in (0, 1, 2, 2)], np.int32)

    def share(self, words: Words) -> Shares:
        """From control words alone, so that both ends agree."""
        modes = np.empty((len(words.granted) * PERIOD_FRAMES, self._plan.talkers), np.int32)
        shares = Shares(modes, *np.empty((3, len(words.granted)), np.int32))
        _share(self._plan.bearers, self._word_frames, self._parity_frames, self._floor_slots, *words, *shares)
        return shares

    def costs(
        self, holders: int, floor: int, modems: int = 0, kind: int | None = None, strength: int = 0
    ) -> tuple[int, int]:
        """The bits that so many holders take in a period, and the slots that they leave.

        `modems` are among the holders. Unless its `kind` is given, the word is long just when there are some.
        """
        plan = self._plan
        pool = plan.line_frames - plan.word_frames[(EXTENDED if modems else BASIC) if kind is None else kind]
        pool -= plan.parity_frames[strength]
        budget = _budget.py_func(pool, int(self._floor_slots[floor]), plan.bearers, modems)  # type: ignore[attr-defined]
        *_, bits = _rungs_for.py_func(PERIOD_FRAMES * (holders - modems), budget)  # type: ignore[attr-defined]
        bits += modems * FULL_RATE_BITS
        return bits, (pool * PAYLOAD_BITS - bits) // PAYLOAD_BITS
