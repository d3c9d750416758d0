"""How the talkers who speak in a period share its bytes. Only the sender needs to know.

A codec of fixed rate fills an equal share. One of variable rate is given a mean rate to aim at, and a ceiling
that leaves room for the talkers after it. Hard sounds then take the bytes that easy ones leave. A packet that
meets its ceiling sounds much worse, so the rates aim a little low.
"""

from collections.abc import Sequence

import numpy as np

from vadmux.codec.base import Codec
from vadmux.units import Samples

# A talker's weight falls from 1 to the least as it sinks from one of these levels to the other. They are
# relative to its usual level.
_PROMINENCE_DB, _WEIGHTS = (-35, -15), (0.55, 1.0)
# A talker aims this far under its share, divided by the root of the number left, since their errors cancel.
# The last has nobody to hand bytes on to, and aims at all that remain.
_MARGIN = 0.22
# A ceiling leaves the later talkers this much of their shares.
_RESERVE = 0.85
# However much room there is, the mean rate stays at this share of the codec's highest.
_HIGHEST_MEAN = 0.75


def equal_shares(budget_bytes: int, talkers: int, max_bytes: int) -> list[int]:
    """Packet lengths that differ by one byte at most."""
    return [min((budget_bytes + index) // talkers, max_bytes) for index in range(talkers)]


class BitSharing:
    """The rule that shares a period: talkers are coded in turn, and each hands on what it leaves."""

    def __init__(self, period_ms: int, min_bytes: int, max_bytes: int, variable_rate: bool) -> None:
        self._kbps_per_byte, self._min_bytes, self._max_bytes = 8 / period_ms, min_bytes, max_bytes
        self._variable_rate = variable_rate

    def encode(
        self, codecs: Sequence[Codec], audio: Samples, prominence_db: Samples, budget_bytes: int
    ) -> list[bytes]:
        """A packet from each codec. `audio` is [talker, sample], and `prominence_db` is [tick, talker]."""
        packets, peaks_db = [b""] * len(codecs), prominence_db.max(axis=0)
        weights = np.interp(peaks_db, _PROMINENCE_DB, _WEIGHTS).tolist()
        weight_left, later = sum(weights), len(codecs)
        # The faintest go first, so that the bytes that they leave reach the most prominent.
        for index in np.argsort(peaks_db, kind="stable").tolist():
            later -= 1
            most = min(budget_bytes - later * self._min_bytes, self._max_bytes)
            if self._variable_rate:
                share = budget_bytes * weights[index] / weight_left
                margin = _MARGIN / (later + 1) ** 0.5 if later else 0
                mean = min(share * (1 - margin), _HIGHEST_MEAN * self._max_bytes)
                codecs[index].set_rate(max(mean, self._min_bytes) * self._kbps_per_byte)
                ceiling = round(budget_bytes - _RESERVE * (budget_bytes - share))
            else:
                ceiling = budget_bytes // (later + 1)
            packets[index] = codecs[index].encode(audio[index], min(max(ceiling, self._min_bytes), most))
            budget_bytes -= len(packets[index])
            weight_left -= weights[index]
        return packets
