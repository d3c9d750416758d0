"""Arithmetic in GF(256), modulo x^8 + x^4 + x^3 + x^2 + 1, on whole datagrams.

It is table look-ups by `bytes.translate` and sums of long integers, so a `link` has no kernel to load.
"""

import functools
from collections.abc import Iterable
from itertools import accumulate

_POWERS = list(accumulate(range(254), lambda power, _: power << 1 ^ (power >> 7) * 0x11D, initial=1))
_LOGS = {power: log for log, power in enumerate(_POWERS)}


@functools.cache
def times(factor: int) -> bytes:
    """The product of each byte and a factor that is not 0."""
    return bytes([0, *(_POWERS[(_LOGS[factor] + _LOGS[byte]) % 255] for byte in range(1, 256))])


def inverse(element: int) -> int:
    return _POWERS[-_LOGS[element] % 255]


def weighted_sum(terms: Iterable[tuple[int, bytes]]) -> bytes:
    """Shorter terms count as padded with zeros."""
    total = size = 0
    for factor, term in terms:
        total ^= int.from_bytes(term.translate(times(factor)), "little")
        size = max(size, len(term))
    return total.to_bytes(size, "little")
