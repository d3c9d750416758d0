"""The sizes that both ends of a trunk work out from its talkers and bearers.

The bearers take turns on one line, a frame each. A *period* is 10 ms of them: first the frames of a control
word, then the speech of the talkers who hold a bearer, and then data slots.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from vadmux.codec.adpcm import RUNGS
from vadmux.codec.filterbank import TwoBands
from vadmux.errors import VadmuxError, require_range
from vadmux.units import FRAME_BYTES, FRAME_MS, FRAME_RATE, FRAME_SAMPLES, MAX_BEARERS, PAYLOAD_BITS

MAX_TALKERS, MAX_GAIN = 2048, 32
PERIOD_FRAMES = 5
PERIOD_RATE = FRAME_RATE // PERIOD_FRAMES
PERIOD_MS, PERIOD_SAMPLES = PERIOD_FRAMES * FRAME_MS, PERIOD_FRAMES * FRAME_SAMPLES
# The bits of a low and of a high sample on each rung, and what a talker's frame then takes.
RUNG_BITS = tuple(
    (TwoBands.groups[0].bits[0] - low, TwoBands.groups[0].bits[1] - high) for low, high in RUNGS
)
RUNG_COSTS = tuple((low + high) * FRAME_SAMPLES // 2 for low, high in RUNG_BITS)
FLOOR_BITS, TURN_BITS, NOISE_BITS, CHECK_BITS = 2, 6, 11, 32
# A control frame holds seven Hamming blocks.
BLOCKS, BLOCK_BITS, BLOCK_MESSAGE_BITS = 7, 15, 11
_FRAME_MESSAGE_BITS = BLOCKS * BLOCK_MESSAGE_BITS
# Every talker's noise is described at least once in this many periods.
_NOISE_PERIODS = 128


@dataclass(frozen=True)
class TrunkPlan:
    talkers: int
    bearers: int
    bit_dropping: bool = False

    # Bearers are assigned, and the assignment is sent, once a period.
    period_frames = PERIOD_FRAMES

    def __post_init__(self) -> None:
        require_range("talkers", self.talkers, 1, MAX_TALKERS)
        require_range("bearers", self.bearers, 1, MAX_BEARERS)
        if self.talkers > MAX_GAIN * self.bearers:
            raise VadmuxError(f"a trunk takes at most {MAX_GAIN} talkers for each bearer")

    @property
    def line_frames(self) -> int:
        """In a period, on all the bearers."""
        return PERIOD_FRAMES * self.bearers

    @property
    def period_bytes(self) -> int:
        return self.line_frames * FRAME_BYTES

    @cached_property
    def control_frames(self) -> int:
        noise_bits = math.ceil(self.talkers / _NOISE_PERIODS) * NOISE_BITS
        return math.ceil((self._other_word_bits + noise_bits) / _FRAME_MESSAGE_BITS)

    @property
    def pool_bits(self) -> int:
        """What speech and data share in a period."""
        return (self.line_frames - self.control_frames) * PAYLOAD_BITS

    @property
    def capacity(self) -> int:
        """The most talkers that can be carried at once.

        The last rung has no high band, whose step cannot adapt meanwhile. So it gets half the frames at most.
        """
        return (
            2 * self.pool_bits // (PERIOD_FRAMES * sum(RUNG_COSTS[-2:]))
            if self.bit_dropping
            else self.bearers
        )

    @property
    def index_bits(self) -> int:
        return (self.talkers - 1).bit_length()

    @property
    def noise_entries(self) -> int:
        """How many talkers' noise each control word describes: as many as there is room for."""
        return min(
            (self.control_frames * _FRAME_MESSAGE_BITS - self._other_word_bits) // NOISE_BITS, self.talkers
        )

    def floor_slots(self, bits: int) -> int:
        """What a data floor keeps in a period: so many bits of every bearer's high codes, as whole slots."""
        return bits and max(round(bits * FRAME_SAMPLES // 2 * self.line_frames / PAYLOAD_BITS), 1)

    @property
    def _other_word_bits(self) -> int:
        return self.talkers + FLOOR_BITS + TURN_BITS + self.index_bits + CHECK_BITS
