"""The strengths of error correction, and what an end reports of them. This much is loaded even without it."""

from dataclasses import dataclass
from typing import Literal

# The error rate that each strength is made for, and the highest at which it is still chosen.
DESIGN_RATES = (0.0, 1e-3, 3e-3, 6e-3, 1e-2, 2e-2)
HIGHEST_RATES = (1e-5, 1.6e-3, 4e-3, 7.5e-3, 1.25e-2)
STRONGEST = len(DESIGN_RATES) - 1
CAPTURE_FEC_LEVEL = 4
FALLBACK = "the far end does not correct errors, so this end carries on without"

FarEnd = Literal["unknown", "corrects", "cannot"]


@dataclass(frozen=True)
class FecStats:
    """`error_rate` is of the line that is heard, over the last 1.2 s.

    `parity_share` is the part of the last second that was sent which parity took.
    """

    far_end: FarEnd = "unknown"
    error_rate: float | None = None
    strength_sent: int = 0
    strength_received: int = 0
    parity_share: float = 0
    bits_corrected: int = 0
    words_failed: int = 0
