"""The sizes that both ends of a trunk work out from its talkers and bearers.

The bearers take turns on one line, a frame each. A *period* is 10 ms of them: first the frames of a control
word, then the speech of the talkers who hold a bearer, and then data slots. The word is *plain*, or in
format 2 it may be *long*, to say which of the holders are modems.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from vadmux.codec.adpcm import RATE_MODES
from vadmux.codec.filterbank import TwoBands
from vadmux.errors import VadmuxError, require_range
from vadmux.units import FRAME_BYTES, FRAME_MS, FRAME_RATE, FRAME_SAMPLES, MAX_BEARERS, PAYLOAD_BITS

MAX_TALKERS, MAX_GAIN = 2048, 32
PERIOD_FRAMES = 5
PERIOD_RATE = FRAME_RATE // PERIOD_FRAMES
PERIOD_MS, PERIOD_SAMPLES = PERIOD_FRAMES * FRAME_MS, PERIOD_FRAMES * FRAME_SAMPLES
# The bits of a low and of a high sample on each rung, and what a talker's frame then takes.
RATE_MODE_BITS = tuple(
    (TwoBands.groups[0].bits[0] - low, TwoBands.groups[0].bits[1] - high) for low, high in RATE_MODES
)
RATE_MODE_COSTS = tuple((low + high) * FRAME_SAMPLES // 2 for low, high in RATE_MODE_BITS)
FLOOR_BITS, TURN_BITS, NOISE_BITS, CHECK_BITS = 2, 6, 11, 32
BASIC, EXTENDED = KINDS = range(2)
PARITY_BITS, ERROR_RATE_BITS = 3, 4
# A control frame holds seven Hamming blocks.
BLOCKS, BLOCK_BITS, BLOCK_MESSAGE_BITS = 7, 15, 11
_FRAME_MESSAGE_BITS = BLOCKS * BLOCK_MESSAGE_BITS
# Every talker's noise is described at least once in this many periods.
_NOISE_PERIODS = 128
# In a period. The last rung has no high band, whose step cannot adapt meanwhile, so it gets half the frames.
FULL_RATE_BITS, LEAST_BITS = (
    PERIOD_FRAMES * RATE_MODE_COSTS[0],
    PERIOD_FRAMES * sum(RATE_MODE_COSTS[-2:]) // 2,
)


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

    @property
    def control_frames(self) -> int:
        """Of a plain word."""
        return self.word_frames[BASIC]

    @cached_property
    def word_frames(self) -> tuple[int, int]:
        """For each kind of word."""
        return self._frames_for(self._other_word_bits(BASIC)), self._frames_for(
            self._other_word_bits(EXTENDED)
        )

    @property
    def parity_frames(self) -> tuple[int, ...]:
        """What a period gives up at each strength of error correction, if the trunk has that."""
        return (0,) * (1 << PARITY_BITS)

    @property
    def pool_bits(self) -> int:
        """What speech and data share in a period, after a plain word."""
        return (self.line_frames - self._frames_for(self._other_word_bits(BASIC))) * PAYLOAD_BITS

    @cached_property
    def capacity(self) -> int:
        """The most talkers that can be carried at once."""
        return self.pool_bits // LEAST_BITS if self.bit_dropping else self.bearers

    @cached_property
    def most_vbd(self) -> int:
        """As many as keep the full rate and still leave room for one talker's keys and a slot of data."""
        return max((self._long_pool_bits - LEAST_BITS) // FULL_RATE_BITS, 0)

    def capacity_with(self, modems: int) -> int:
        """The most holders that a long word may name, when so many of them keep the full rate."""
        return min(self.capacity, modems + (self._long_pool_bits - modems * FULL_RATE_BITS) // LEAST_BITS)

    def room_beside(self, modems: int) -> int:
        """How many talkers can be carried at once beside so many modems at the full rate."""
        return self.capacity_with(modems) - modems if modems else self.capacity

    @property
    def index_bits(self) -> int:
        return (self.talkers - 1).bit_length()

    def noise_entries(self, kind: int) -> int:
        """How many talkers' noise a word describes: what fits, but no more in a long word than a plain."""
        room = self.word_frames[kind] * _FRAME_MESSAGE_BITS - self._other_word_bits(kind)
        return min(room // NOISE_BITS, self.talkers if kind == BASIC else self.noise_entries(BASIC))

    def floor_slots(self, bits: int) -> int:
        """What a data floor keeps in a period: so many bits of every bearer's high codes, as whole slots."""
        return bits and max(round(bits * FRAME_SAMPLES // 2 * self.line_frames / PAYLOAD_BITS), 1)

    @property
    def _long_pool_bits(self) -> int:
        """Less a slot, so that a data floor gets something however many modems there are."""
        return (self.line_frames - self.word_frames[EXTENDED] - 1) * PAYLOAD_BITS

    def _frames_for(self, other_bits: int) -> int:
        noise_bits = math.ceil(self.talkers / _NOISE_PERIODS) * NOISE_BITS
        return math.ceil((other_bits + noise_bits) / _FRAME_MESSAGE_BITS)

    def _other_word_bits(self, kind: int) -> int:
        plain = self.talkers + FLOOR_BITS + TURN_BITS + self.index_bits + CHECK_BITS
        if kind == BASIC:
            return plain
        return plain + PARITY_BITS + ERROR_RATE_BITS + min(self.talkers, self.capacity)
