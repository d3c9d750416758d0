"""The sizes that both ends of a trunk work out from its talkers and bearers.

The bearers take turns on one line, a frame each. A *period* is 10 ms of them: first the control frames, which
hold an assignment message, then the speech of the talkers who hold a bearer, and then data slots. The message
is *basic*, or in format 2 it may be *extended*, to say which holders carry voice-band data (VBD) and which
FEC level is in use.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from vadmux.codec.adpcm import RATE_MODES
from vadmux.codec.filterbank import TwoBands
from vadmux.errors import VadmuxError, require_range
from vadmux.limits import MAX_TALKERS
from vadmux.units import FRAME_BYTES, FRAME_MS, FRAME_RATE, FRAME_SAMPLES, MAX_BEARERS, PAYLOAD_BITS

MAX_GAIN = 32
PERIOD_FRAMES = 5
PERIOD_RATE = FRAME_RATE // PERIOD_FRAMES
PERIOD_MS, PERIOD_SAMPLES = PERIOD_FRAMES * FRAME_MS, PERIOD_FRAMES * FRAME_SAMPLES
# The bits of a low-band and a high-band sample in each bit-rate mode, and what a talker's frame then takes.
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
# The most and the least bits of one talker in a period. The lowest bit-rate mode has no high band, whose step
# size cannot adapt meanwhile, so it is used for at most half the frames.
FULL_RATE_BITS, LEAST_BITS = (
    PERIOD_FRAMES * RATE_MODE_COSTS[0],
    PERIOD_FRAMES * sum(RATE_MODE_COSTS[-2:]) // 2,
)


class TrunkSizes(Protocol):
    """What the plans of all trunk formats have in common."""

    @property
    def talkers(self) -> int:
        """How many channels the trunk has."""

    @property
    def bearers(self) -> int:
        """How many bearers it has, or in format 3 how many its line is as good as."""

    @property
    def bit_dropping(self) -> bool:
        """Whether more talkers than bearers are carried, at fewer bits."""

    @property
    def most_vbd(self) -> int:
        """The most channels of voice-band data that can be admitted."""

    @property
    def signalling_share(self) -> float:
        """The share of a full line that goes to saying what the rest of it carries."""

    @property
    def capacity(self) -> int:
        """The most talkers that can be carried at once."""

    def room_beside(self, vbd: int, /) -> int:
        """How many talkers can be carried at once beside so many channels of voice-band data."""


@dataclass(frozen=True)
class TrunkPlan:
    """The size of a trunk, and the layout of its periods that follows from it. Both ends must agree on it."""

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
        """The frames in a period, on all the bearers."""
        return PERIOD_FRAMES * self.bearers

    @property
    def period_bytes(self) -> int:
        return self.line_frames * FRAME_BYTES

    @property
    def control_frames(self) -> int:
        """The frames of a basic assignment message."""
        return self.word_frames[BASIC]

    @cached_property
    def word_frames(self) -> tuple[int, int]:
        """The frames of a basic and of an extended assignment message."""
        return self._frames_for(self._bits_besides_noise(BASIC)), self._frames_for(
            self._bits_besides_noise(EXTENDED)
        )

    @property
    def parity_frames(self) -> tuple[int, ...]:
        """The frames of a period that parity takes at each FEC level. All are 0 on a trunk with no FEC."""
        return (0,) * (1 << PARITY_BITS)

    @property
    def pool_bits(self) -> int:
        """The bits that speech and data share in a period, after a basic assignment message."""
        return (self.line_frames - self._frames_for(self._bits_besides_noise(BASIC))) * PAYLOAD_BITS

    @cached_property
    def capacity(self) -> int:
        """The most talkers that can be carried at once."""
        return self.pool_bits // LEAST_BITS if self.bit_dropping else self.bearers

    @cached_property
    def most_vbd(self) -> int:
        """The most VBD channels at the full rate that leave room for one talker's DTMF and a slot of data."""
        return max((self._extended_pool_bits - LEAST_BITS) // FULL_RATE_BITS, 0)

    @property
    def signalling_share(self) -> float:
        """The share of the line that a basic assignment message takes."""
        return self.control_frames / self.line_frames

    @property
    def most_modems(self) -> int:
        """The released name of `most_vbd`."""
        return self.most_vbd

    def capacity_with(self, modems: int) -> int:
        """The most holders that an extended message may name, when so many of them are VBD channels."""
        return min(self.capacity, modems + (self._extended_pool_bits - modems * FULL_RATE_BITS) // LEAST_BITS)

    def room_beside(self, modems: int) -> int:
        """How many talkers can be carried at once beside so many VBD channels at the full rate."""
        return self.capacity_with(modems) - modems if modems else self.capacity

    @property
    def index_bits(self) -> int:
        return (self.talkers - 1).bit_length()

    def noise_entries(self, kind: int) -> int:
        """How many talkers' noise a message describes: as many as fit, and never more than a basic one."""
        room = self.word_frames[kind] * _FRAME_MESSAGE_BITS - self._bits_besides_noise(kind)
        return min(room // NOISE_BITS, self.talkers if kind == BASIC else self.noise_entries(BASIC))

    def floor_slots(self, bits: int) -> int:
        """The slots that a data floor keeps in a period, by stealing so many bits of every high-band code."""
        return bits and max(round(bits * FRAME_SAMPLES // 2 * self.line_frames / PAYLOAD_BITS), 1)

    @property
    def _extended_pool_bits(self) -> int:
        """The bits left after an extended message, less one slot that VBD must leave for a data floor."""
        return (self.line_frames - self.word_frames[EXTENDED] - 1) * PAYLOAD_BITS

    def _frames_for(self, other_bits: int) -> int:
        noise_bits = math.ceil(self.talkers / _NOISE_PERIODS) * NOISE_BITS
        return math.ceil((other_bits + noise_bits) / _FRAME_MESSAGE_BITS)

    def _bits_besides_noise(self, kind: int) -> int:
        basic = self.talkers + FLOOR_BITS + TURN_BITS + self.index_bits + CHECK_BITS
        if kind == BASIC:
            return basic
        return basic + PARITY_BITS + ERROR_RATE_BITS + min(self.talkers, self.capacity)
