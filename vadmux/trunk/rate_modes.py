"""Choosing the bit-rate mode of each talker who holds a bearer."""

from typing import NamedTuple

import numpy as np

from vadmux.codec.adpcm import FULL_RATE, SILENT
from vadmux.jit import bank_kernel, inline
from vadmux.trunk.control import FLOOR, KIND, PARITY, TURN, AssignmentMessages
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
def _budget(pool_frames: int, floor_slots: int, bearers: int, vbd: int) -> int:
    """The bits for the holders that carry speech. The data floor steals none from a VBD channel."""
    kept = floor_slots - floor_slots * vbd // bearers
    return (pool_frames - kept) * PAYLOAD_BITS - vbd * FULL_RATE_BITS


@inline
def _modes_for(frames: int, budget: int) -> tuple[int, int, int]:
    """Fit so many frames of speech into `budget` bits.

    Returns the bit-rate mode that all go down to, how many go one mode further, and the bits that they take.
    """
    mode = 0
    while mode + 2 < len(RATE_MODE_COSTS) and frames * RATE_MODE_COSTS[mode + 1] >= budget:
        mode += 1
    saving, missing = (
        RATE_MODE_COSTS[mode] - RATE_MODE_COSTS[mode + 1],
        max(frames * RATE_MODE_COSTS[mode] - budget, 0),
    )
    further = min(-(-missing // saving), frames)
    return mode, further, frames * RATE_MODE_COSTS[mode] - further * saving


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
        count = vbd = 0
        for talker in range(granted.shape[1]):
            count, vbd = count + granted[period, talker], vbd + exempt[period, talker]
        count -= vbd
        word_frames[period] = frames_of_kind[fields[period, KIND]] + parity_frames[fields[period, PARITY]]
        pool = PERIOD_FRAMES * bearers - word_frames[period]
        budget = _budget(pool, floor_slots[fields[period, FLOOR]], bearers, vbd)
        everyone, further, bits = _modes_for(PERIOD_FRAMES * count, budget)
        speech_bits[period] = bits + vbd * FULL_RATE_BITS
        slots[period] = (pool * PAYLOAD_BITS - speech_bits[period]) // PAYLOAD_BITS
        first = fields[period, TURN] * _TURN_STEP % _TURNS * count // _TURNS
        for frame in range(PERIOD_FRAMES):
            before, upto = further * frame // PERIOD_FRAMES, further * (frame + 1) // PERIOD_FRAMES
            position = -(first + before) % max(count, 1)
            for talker in range(granted.shape[1]):
                shares = granted[period, talker] > exempt[period, talker]
                otherwise = FULL_RATE if exempt[period, talker] else SILENT
                modes[period * PERIOD_FRAMES + frame, talker] = (
                    -everyone - (position < upto - before) if shares else otherwise
                )
                position += shares
                position = 0 if position == count else position


class Shares(NamedTuple):
    """How periods are divided between the assignment message, each talker's speech, and data slots."""

    modes: Ints  # [frame, talker]
    word_frames: Ints  # [period], with the gap that is left for any parity
    speech_bits: Ints  # [period]
    slots: Ints  # [period]


class RateModeSelector:
    """The rule by which both ends work out the talkers' bit-rate modes from an assignment message.

    As few bits are dropped as will fit. Talkers differ by one mode at most, and take turns at the lower one.
    Even with no bit dropping, a full trunk drops a few bits to make room for its assignment message. Admitted
    voice-band data (VBD) never loses any.
    """

    def __init__(self, plan: TrunkPlan) -> None:
        self._plan, self._word_frames = plan, np.array(plan.word_frames, np.int32)
        self._parity_frames = np.array(plan.parity_frames, np.int32)
        self._floor_slots = np.array([plan.floor_slots(bits) for bits in (0, 1, 2, 2)], np.int32)

    def share(self, messages: AssignmentMessages) -> Shares:
        """Divide the periods, using only their assignment messages, so that both ends agree."""
        modes = np.empty((len(messages.granted) * PERIOD_FRAMES, self._plan.talkers), np.int32)
        shares = Shares(modes, *np.empty((3, len(messages.granted)), np.int32))
        _share(
            self._plan.bearers, self._word_frames, self._parity_frames, self._floor_slots, *messages, *shares
        )
        return shares

    def costs(
        self, holders: int, floor: int, vbd: int = 0, kind: int | None = None, fec_level: int = 0
    ) -> tuple[int, int]:
        """The bits that so many holders take in a period, and the slots that they leave.

        `vbd` of the holders carry voice-band data. With no `kind`, the message is extended only if some do.
        """
        plan = self._plan
        pool = plan.line_frames - plan.word_frames[(EXTENDED if vbd else BASIC) if kind is None else kind]
        pool -= plan.parity_frames[fec_level]
        budget = _budget(pool, int(self._floor_slots[floor]), plan.bearers, vbd)
        *_, bits = _modes_for(PERIOD_FRAMES * (holders - vbd), budget)
        bits += vbd * FULL_RATE_BITS
        return bits, (pool * PAYLOAD_BITS - bits) // PAYLOAD_BITS
