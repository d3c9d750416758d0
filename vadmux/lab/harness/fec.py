"""What error correction did in one direction of a simulated line."""

import math

import numpy as np

from vadmux.terminal import Terminal
from vadmux.units import Array, Figures


def capacity(ber: float) -> float:
    """Shannon's limit, in bits for each bit of a line with independent errors."""
    return 1 + sum(chance * math.log2(chance) for chance in (ber, 1 - ber) if chance)


class FecTally:
    """The totals of error correction in one direction. It has no figures if the terminals have no FEC."""

    def __init__(self, sender: Terminal, receiver: Terminal) -> None:
        self._sender, self._receiver = sender.adaptation, receiver.adaptation
        self.start()

    def start(self) -> None:
        """Leave out what has gone before."""
        self._before = self._totals()

    def follow(self, sender: Terminal, receiver: Terminal) -> None:
        """Go on counting with these terminals, one of which has restarted."""
        counted = self._totals() - self._before
        self._sender, self._receiver = sender.adaptation, receiver.adaptation
        self._before = self._totals() - counted

    def figures(self) -> Figures:
        if not self._sender:
            return {}
        periods, parity, bits, errors, corrected, failed = (self._totals() - self._before).tolist()
        return {
            "measured_ber": errors / bits if bits else None,
            "parity_share": parity / max(periods, 1),
            "fec_strength": self._sender.level,
            "bits_corrected": int(corrected),
            "uncorrected_words": int(failed),
        }

    def _totals(self) -> Array:
        if not (self._sender and self._receiver):
            return np.zeros(0)
        sent, meter = (self._sender.periods, self._sender.parity_periods), self._receiver.meter
        return np.array([*sent, meter.bits, meter.errors, meter.bits_corrected, meter.words_failed])
