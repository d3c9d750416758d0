"""What a speech codec must do to serve on a trunk of format 3."""

import math
from typing import ClassVar

from vadmux.units import SAMPLE_RATE, Samples


class Codec:
    """A speech codec for one talker in one direction. It turns each period of audio into one packet.

    Audio is float32 [sample] at 12 kHz, and a period has `period_samples` of it. Nothing is coded in a
    pause, so a packet may follow the last one after a gap. A subclass sets these attributes:

    - `name`: both ends of a trunk must have the same.
    - `min_kbps`: the lowest rate that is worth hearing. A talker is frozen out rather than given less.
    - `good_kbps`: the rate to which speech steps down when data is waiting.
    - `max_kbps`: the highest rate that any packet needs.
    - `delay_samples`: how far the decoded audio lags behind the input.
    """

    name: ClassVar[str]
    min_kbps: ClassVar[float]
    good_kbps: ClassVar[float]
    max_kbps: ClassVar[float]
    delay_samples: ClassVar[int] = 0

    def __init__(self, period_ms: int) -> None:
        """`period_ms` is 20, 40, 60, 80, 100 or 120."""
        self.period_ms = period_ms
        self.period_samples = period_ms * SAMPLE_RATE // 1000

    def encode(self, samples: Samples, budget_bytes: int) -> bytes:
        """One period as a packet of 1 to `budget_bytes` bytes. The budget is never under `min_kbps`."""
        raise NotImplementedError

    def decode(self, packet: bytes) -> Samples | None:
        """One period of audio, or None if the packet is malformed."""
        raise NotImplementedError

    def conceal(self) -> Samples | None:
        """One period of audio in place of a lost packet. With None, the speech fades to comfort noise."""
        return None

    def set_rate(self, kbps: float) -> None:
        """Aim at this mean rate from the next packet on. Only a codec of variable bit rate defines it.

        Such a codec's budget is a ceiling, which is often well above its share of the line.
        """

    def reset(self) -> None:
        """Forget all audio, because the channel passes to a new call."""


def packet_bytes(kbps: float, period_ms: int) -> int:
    """The length of a period's packet at this rate, rounded up."""
    return math.ceil(round(kbps * period_ms / 8, 6))
