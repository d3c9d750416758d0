"""Measuring the incoming line's bit error rate. Time is counted in periods of 10 ms.

Bursts and slips are left out of the rate, since no parity that fits in a block could correct them.
"""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from vadmux.units import Bytes
from vadmux.wire.fec.bch import FAILED
from vadmux.wire.fec.envelope import Word

_LONG_PERIODS, _SHORT_PERIODS = 120, 15
_BITS_TO_CLEAR = 12_000
# A header with one wrong bit counts as a random error only if no other header is wrong within this many
# frames.
_REACH = 2


class ErrorMeter:
    """Estimates the bit error rate from decoded BCH words and from the headers of plain frames."""

    def __init__(self) -> None:
        self.errors = self.bits = self.bits_corrected = self.words_failed = 0
        # A hit is a word or header with errors. These are the hits so far, and the count of bits at the last.
        self._hits, self._bits_at_hit = 0, -_BITS_TO_CLEAR
        # The errors, bits and hits as they were at the start of each recent period.
        self._history = deque([(0, 0, 0)], maxlen=_LONG_PERIODS)
        self._last_errors = 0
        self._last_headers = np.zeros(2 * _REACH, np.uint8)

    def tick(self) -> None:
        self._history.append((self.errors, self.bits, self._hits))

    @property
    def rate(self) -> float | None:
        """The bit error rate over the last 1.2 s, or None if nothing was heard."""
        errors, bits = self._since(0)
        return errors / bits if bits else None

    @property
    def is_clean(self) -> bool:
        """Whether the last 1.2 s had one hit at most, and none lately. One hit may be just a short burst."""
        return self._hits - self._history[0][2] <= 1 and self.bits - self._bits_at_hit >= _BITS_TO_CLEAR

    @property
    def least_rate_now(self) -> float:
        """A lower bound on the error rate over the last 0.15 s: two standard deviations below the count."""
        errors, bits = self._since(-min(_SHORT_PERIODS, len(self._history)))
        return max(errors - 2 * math.sqrt(errors), 0) / max(bits, 1)

    def count_words(self, words: Sequence[Word], errors: Sequence[int]) -> None:
        """Count the errors in the words of one block.

        A failed word counts as one error over its limit if the word before it had errors but decoded. After a
        clean word, it is taken for a burst and left out. A block's first word also counts after a failed
        word, since its signature was recognised.
        """
        last, wrong, bits, hits = abs(self._last_errors), 0, 0, 0
        for word, count in zip(words, errors, strict=True):
            if count != FAILED or last > 0:
                wrong += word.limit + 1 if count == FAILED else count
                bits, hits = bits + 8 * word.size, hits + (count != 0)
            last = count
        self._add(wrong, bits, hits)
        failed = errors.count(FAILED)
        self._last_errors = last
        self.words_failed += failed
        self.bits_corrected += sum(errors) - FAILED * failed

    def miss_block(self) -> None:
        self._last_errors = 0

    def count_headers(self, wrong: Bytes, header_bits: int) -> None:
        """Count the errors in consecutive plain frames. `wrong` has each header's number of wrong bits."""
        if not (wrong.any() or self._last_headers.any()):
            self.bits += header_bits * len(wrong)
            return
        headers = np.concatenate((self._last_headers, wrong))
        self._last_headers, middle = headers[-2 * _REACH :], headers[_REACH:-_REACH]
        others = np.convolve(headers, np.ones(2 * _REACH + 1, np.uint8), "valid") - middle
        counted = (others == 0) & (middle <= 1)
        errors = int(np.count_nonzero(middle[counted]))
        self._add(errors, header_bits * int(np.count_nonzero(counted)), errors)

    def _add(self, errors: int, bits: int, hits: int) -> None:
        self.errors, self.bits, self._hits = self.errors + errors, self.bits + bits, self._hits + hits
        self._bits_at_hit = self.bits if hits else self._bits_at_hit

    def _since(self, period: int) -> tuple[int, int]:
        errors, bits, _ = self._history[period]
        return self.errors - errors, self.bits - bits
