"""The bit error rate of a line with no FEC, estimated from its frames' sync patterns."""

import math

from vadmux.units import FRAME_RATE
from vadmux.wire.frame import SYNC

_SYNC_BITS, _MEMORY_S = 3, 3.0
# By a frame's first byte. Two wrong bits in three are far more often a slip or a gap than ordinary errors.
_HAS_ONE_ERROR = bytes((byte >> 8 - _SYNC_BITS ^ SYNC).bit_count() == 1 for byte in range(256))


class SyncErrorMeter:
    """A running estimate of the bit error rate, over about the last three seconds of frames."""

    def __init__(self) -> None:
        self._errors = self._bits = 0.0

    @property
    def error_rate(self) -> float:
        return self._errors / max(self._bits, _SYNC_BITS * FRAME_RATE)

    def count(self, first_bytes: bytes) -> None:
        """Take the first byte of each frame that was found on one bearer."""
        kept = math.exp(-len(first_bytes) / FRAME_RATE / _MEMORY_S)
        self._errors = kept * self._errors + first_bytes.translate(_HAS_ONE_ERROR).count(1)
        self._bits = kept * self._bits + _SYNC_BITS * len(first_bytes)
