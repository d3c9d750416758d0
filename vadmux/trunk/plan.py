"""The sizes that both ends of a trunk work out from its talkers and bearers."""

import math
from dataclasses import dataclass
from functools import cached_property

from vadmux.codec.adpcm import RUNGS
from vadmux.codec.filterbank import TwoBands
from vadmux.errors import VadmuxError, require_range
from vadmux.units import FRAME_SAMPLES, PAYLOAD_BITS

MAX_TALKERS, MAX_BEARERS, MAX_GAIN = 2048, 1024, 32
# The last bit of each bearer's frame is signalling. A talker's last bit is always 0, and is not sent.
BEARER_BITS = PAYLOAD_BITS - 1
SLOT_BYTES = BEARER_BITS // 8
# The bits of a low and of a high sample on each rung, and what a talker's frame then takes.
RUNG_BITS = tuple(
    (TwoBands.groups[0].bits[0] - low, TwoBands.groups[0].bits[1] - high) for low, high in RUNGS
)
RUNG_COSTS = tuple((low + high) * FRAME_SAMPLES // 2 - (high > 0) for low, high in RUNG_BITS)
NOISE_BITS, INDEX_BITS, CHECK_BITS = 11, 11, 32
BLOCK_BITS, BLOCK_MESSAGE_BITS = 15, 11


@dataclass(frozen=True)
class TrunkPlan:
    """Bearers are assigned for a *period*. A *superframe* is the periods that one control word describes."""

    talkers: int
    bearers: int
    bit_dropping: bool = False

    def __post_init__(self) -> None:
        require_range("talkers", self.talkers, 1, MAX_TALKERS)
        require_range("bearers", self.bearers, 1, MAX_BEARERS)
        if self.talkers > MAX_GAIN * self.bearers:
            raise VadmuxError(f"a trunk takes at most {MAX_GAIN} talkers for each bearer")

    @property
    def capacity(self) -> int:
        """The most talkers that can be carried at once.

        The last rung has no high band, whose step cannot adapt meanwhile. So it gets half the frames at most.
        """
        return 2 * self.bearers * BEARER_BITS // sum(RUNG_COSTS[-2:]) if self.bit_dropping else self.bearers

    @property
    def period_frames(self) -> int:
        """Long enough that the assignments take little more than half of the signalling bits."""
        return max(4, math.ceil(2.5 * self.talkers / self.bearers))

    @property
    def noise_entries(self) -> int:
        """How many talkers' noise each control word describes."""
        return math.ceil(self.talkers / 32)

    @cached_property
    def periods(self) -> int:
        periods = 1
        while self.word_blocks(periods) * BLOCK_BITS > periods * self.period_frames * self.bearers:
            periods += 1
        return periods

    @property
    def superframe_frames(self) -> int:
        return self.periods * self.period_frames

    def message_bits(self, periods: int) -> int:
        return periods * self.talkers + INDEX_BITS + self.noise_entries * NOISE_BITS

    def word_blocks(self, periods: int) -> int:
        return math.ceil((self.message_bits(periods) + CHECK_BITS) / BLOCK_MESSAGE_BITS)
