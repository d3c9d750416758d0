"""What each end of a trunk can read beyond format 1, and how it tells the other.

An *offer* is 24 bits: 6 capabilities and a check. It goes round and round, three bits at a time, in the
padding of the control frames, which format 1 sends as zeros and never reads. So it costs nothing, and is
never stale: a far end that restarts as another version is noticed within a round.
"""

import functools
from zlib import crc32

import numpy as np

from vadmux.trunk.control import TURN
from vadmux.trunk.plan import PERIOD_RATE, TrunkPlan
from vadmux.units import FRAME_BYTES, Bytes, Flags, Ints

# Capabilities. The other four bits are free.
EXTENDED_MESSAGES, CORRECTS_ERRORS = 1, 2
_PIECES, _PIECE_BITS, _CHECK_BITS = 8, 3, 18
_PIECE_MASK = (1 << _PIECE_BITS) - 1
# A far end that has offered nothing for this long is sent pure format 1.
_PATIENCE_PERIODS = 3 * PERIOD_RATE


@functools.cache
def offer_of(capabilities: int) -> int:
    """With no capabilities it is all zeros, as format 1's padding is."""
    check = crc32(b"offer" + bytes([capabilities])) % (1 << _CHECK_BITS)
    return capabilities and capabilities << _CHECK_BITS | check


class Capabilities:
    """`far` has the capabilities that the far end is known to have."""

    def __init__(self, plan: TrunkPlan, own: int = EXTENDED_MESSAGES) -> None:
        self.own, self.far = own, 0
        self._frames = min(plan.control_frames, _PIECES)
        self._padding = slice(FRAME_BYTES - 1, self._frames * FRAME_BYTES, FRAME_BYTES)
        pieces = offer_of(own) >> _PIECE_BITS * np.arange(_PIECES) & _PIECE_MASK
        # As [turn, frame].
        self._pieces = np.tile(pieces, self._frames).reshape(_PIECES, self._frames).astype(np.uint8)
        self._heard: dict[int, int] = {}
        self.forget()

    @property
    def format(self) -> int:
        """The format that this end sends."""
        return 2 if self.own & self.far & EXTENDED_MESSAGES else 1

    @property
    def heard(self) -> bool:
        """Whether it is known what the far end offers, even if that is nothing."""
        return bool(self.far) or self._far_offers_nothing

    @property
    def refused(self) -> bool:
        """The far end has had time to answer, and reads only format 1."""
        return self._far_offers_nothing and self._patience <= 0

    def forget(self) -> None:
        """The far end may be another from now on."""
        self.far, self._far_offers_nothing, self._patience = 0, False, _PATIENCE_PERIODS
        self._heard.clear()

    def write(self, lines: Bytes, last_turn: int) -> None:
        """Into [period, byte], in place. `last_turn` is the count in the last period's word."""
        if not self.refused:
            turns = range(last_turn + 1 - len(lines), last_turn + 1)
            lines[:, self._padding] |= self._pieces.take(turns, axis=0, mode="wrap")
            self._patience -= len(lines) * self._far_offers_nothing

    def read(self, lines: Bytes, fields: Ints, trusted: Flags) -> None:
        rows = zip(lines[:, self._padding].tolist(), fields[:, TURN].tolist(), trusted.tolist(), strict=True)
        for padding, turn, found in rows:
            for place, byte in enumerate(padding * found, turn * self._frames):
                self._heard[place % _PIECES] = (byte & _PIECE_MASK) << _PIECE_BITS * (place % _PIECES)
            if len(self._heard) == _PIECES:
                self._take(sum(self._heard.values()))
                self._heard.clear()

    def _take(self, offer: int) -> None:
        if offer == offer_of(offer >> _CHECK_BITS):
            self.far, self._far_offers_nothing = offer >> _CHECK_BITS, not offer
            if offer:
                self._patience = _PATIENCE_PERIODS
