"""The bit error rate of the direction that is heard, and the FEC level to ask the far end for."""

import math
from bisect import bisect_left

from vadmux.packet_trunk.link.block_code import DESIGN_RATES, STRONGEST

# How quickly old packets are forgotten: for the error rate, and for the share that cannot be read at all.
_RATE_MEMORY_S, _FAILURE_MEMORY_PACKETS = 3.0, 10
# The level allows for a rate this much above the one measured.
_MARGIN = 1.25
# One packet lost to a burst is no reason for more parity, but several in ten are.
_MANY_FAILURES, _MOST_FAILURES = 0.24, 0.5
_HOLD_S, _CLEAN_S = 1.5, 10.0


class BitErrorMeter:
    """Counts the bits that FEC corrects and the packets that it cannot."""

    def __init__(self) -> None:
        self.bits_corrected = self.packets_damaged = 0
        self.far_level = self.wanted_level = 0
        self._bits = self._errors = self._packets = self._failures = self._failing = 0.0
        self._header_bits = self._header_errors = 0.0
        self._counted_at = 0.0
        self._error_at = self._raised_at = -math.inf

    @property
    def error_rate(self) -> float | None:
        """Without FEC, it is inferred from the share of packets that are damaged, or from frame headers."""
        if not self._packets:
            return None
        if self.far_level and self._failures < self._packets / 2:
            return self._errors / self._bits
        if self._header_bits and self._failures > 0.9 * self._packets:
            return self._header_errors / self._header_bits
        intact = max(self._packets - self._failures, 0.5) / max(self._packets, 0.5)
        return -math.log(intact) * self._packets / self._bits

    def count_packet(self, size: int, level: int, corrected: int, now: float) -> None:
        self.far_level = level
        self.bits_corrected += corrected
        self._count(size, corrected, False, now)

    def count_damaged(self, size: int, now: float) -> None:
        self.packets_damaged += 1
        # A datagram may be empty, and the error rate is a share of the bits.
        self._count(max(size, 1), 0, True, now)

    def count_frame_header(self, bits: int, wrong: int) -> None:
        self._header_bits += bits
        self._header_errors += wrong

    def _count(self, size: int, corrected: int, failed: bool, now: float) -> None:
        kept, self._counted_at = math.exp((self._counted_at - now) / _RATE_MEMORY_S), now
        self._bits, self._errors = kept * self._bits + 8 * size, kept * self._errors + corrected
        self._packets, self._failures = kept * self._packets + 1, kept * self._failures + failed
        self._header_bits, self._header_errors = kept * self._header_bits, kept * self._header_errors
        self._failing += (failed - self._failing) / _FAILURE_MEMORY_PACKETS
        if corrected or failed:
            self._error_at = now
        self._choose_level(failed, now)

    def _choose_level(self, failed: bool, now: float) -> None:
        level = 0
        if now - self._error_at < _CLEAN_S:
            level = max(bisect_left(DESIGN_RATES, _MARGIN * self._errors / self._bits), 1)
        if failed and self._failing > _MANY_FAILURES:
            level = max(level, self.far_level + (3 if self._failing > _MOST_FAILURES else 1))
        level = min(level, STRONGEST)
        if level >= self.wanted_level:
            self.wanted_level, self._raised_at = level, now
        elif now - self._raised_at > _HOLD_S:
            self.wanted_level = level
