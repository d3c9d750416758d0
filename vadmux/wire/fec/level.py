"""The FEC levels, and the statistics that an end reports. This module is imported even when FEC is off."""

from dataclasses import dataclass
from typing import Literal

# The error rate that each FEC level is designed for, and the highest at which it is still chosen.
DESIGN_RATES = (0.0, 1e-3, 3e-3, 6e-3, 1e-2, 2e-2)
HIGHEST_RATES = (1e-5, 1.6e-3, 4e-3, 7.5e-3, 1.25e-2)
STRONGEST = len(DESIGN_RATES) - 1
CAPTURE_FEC_LEVEL = 4
FALLBACK = "the far end does not correct errors, so this end carries on without"

FarEnd = Literal["unknown", "corrects", "cannot"]


@dataclass(frozen=True)
class FecStats:
    """The state of error correction at one end of a line.

    `error_rate` is the incoming line's bit error rate over the last 1.2 s. `strength_sent` and
    `strength_received` are FEC levels. `parity_share` is the share of the last second sent that was parity.
    """

    far_end: FarEnd = "unknown"
    error_rate: float | None = None
    strength_sent: int = 0
    strength_received: int = 0
    parity_share: float = 0
    bits_corrected: int = 0
    words_failed: int = 0
