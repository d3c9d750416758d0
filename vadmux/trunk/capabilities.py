"""What each end of a trunk can read beyond format 1, and how it tells the other.

A *capability message* is 24 bits: 6 capability flags and a check. It is sent over and over, three bits at a
time, in the padding of the control frames, which format 1 sends as zeros and never reads. So it costs
nothing, and is never stale: a far end that restarts as another version is noticed within one repetition.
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
# A far end that has stated no capabilities for this long is sent pure format 1.
_TIMEOUT_PERIODS = 3 * PERIOD_RATE


@functools.cache
def capability_message(capabilities: int) -> int:
    """Encode the flags with their check. With no capabilities the result is 0, like format 1's padding."""
    check = crc32(b"offer" + bytes([capabilities])) % (1 << _CHECK_BITS)
    return capabilities and capabilities << _CHECK_BITS | check


class Capabilities:
    """The exchange of capabilities at one end of a trunk.

    `own` has this end's flags, and `far` has those that the far end is known to have.
    """

    def __init__(self, plan: TrunkPlan, own: int = EXTENDED_MESSAGES) -> None:
        self.own, self.far = own, 0
        self._frames = min(plan.control_frames, _PIECES)
        self._padding = slice(FRAME_BYTES - 1, self._frames * FRAME_BYTES, FRAME_BYTES)
        pieces = capability_message(own) >> _PIECE_BITS * np.arange(_PIECES) & _PIECE_MASK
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
        """Whether the far end's capabilities are known, even if it has none."""
        return bool(self.far) or self._far_has_none

    @property
    def refused(self) -> bool:
        """The far end has had time to answer, and reads only format 1."""
        return self._far_has_none and self._periods_to_timeout <= 0

    def forget(self) -> None:
        """Discard what is known of the far end, which may have restarted as another version."""
        self.far, self._far_has_none, self._periods_to_timeout = 0, False, _TIMEOUT_PERIODS
        self._heard.clear()

    def write(self, lines: Bytes, last_turn: int) -> None:
        """Write the capabilities into the padding of [period, byte], in place.

        `last_turn` is the period count in the last period's assignment message.
        """
        if not self.refused:
            turns = range(last_turn + 1 - len(lines), last_turn + 1)
            lines[:, self._padding] |= self._pieces.take(turns, axis=0, mode="wrap")
            self._periods_to_timeout -= len(lines) * self._far_has_none

    def read(self, lines: Bytes, fields: Ints, trusted: Flags) -> None:
        rows = zip(lines[:, self._padding].tolist(), fields[:, TURN].tolist(), trusted.tolist(), strict=True)
        for padding, turn, found in rows:
            for index, byte in enumerate(padding * found, turn * self._frames):
                self._heard[index % _PIECES] = (byte & _PIECE_MASK) << _PIECE_BITS * (index % _PIECES)
            if len(self._heard) == _PIECES:
                self._take(sum(self._heard.values()))
                self._heard.clear()

    def _take(self, message: int) -> None:
        if message == capability_message(message >> _CHECK_BITS):
            self.far, self._far_has_none = message >> _CHECK_BITS, not message
            if message:
                self._periods_to_timeout = _TIMEOUT_PERIODS
