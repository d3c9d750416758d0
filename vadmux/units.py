"""The fixed sizes of the line, and the array types that every layer shares."""

from enum import IntEnum
from typing import TYPE_CHECKING, Any, TypeAlias

SAMPLE_RATE = 12_000
"""The sampling rate of all audio on the line, in Hz."""
FRAME_SAMPLES = 24
FRAME_MS = 2
FRAME_RATE = 500
FRAME_BITS = 112
FRAME_BYTES = 14
PAYLOAD_BITS = 108
LINE_RATE = 56_000
MAX_BEARERS = 1024
# Live audio moves in ticks of 10 ms.
TICK_FRAMES = 5
TICK_SAMPLES = TICK_FRAMES * FRAME_SAMPLES
# After a longer stall the missed ticks are skipped, because sending them would only add delay.
CATCH_UP_TICKS = 20

# A socket address, which the core only compares and hands back.
Peer: TypeAlias = Any

# The figures that a run reports, by name. None stands for a ratio with nothing to divide by.
Figures: TypeAlias = dict[str, float | None]

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    # Full scale is ±1. One channel is [sample]; a bank is [sample, channel].
    Samples: TypeAlias = NDArray[np.float32]
    # One truth value per 2 ms frame: [frame], or [frame, channel] for a bank.
    Flags: TypeAlias = NDArray[np.bool_]
    Bytes: TypeAlias = NDArray[np.uint8]
    Ints: TypeAlias = NDArray[np.int32]
    Array: TypeAlias = NDArray[Any]
else:  # The command line imports this module, and must not wait for NumPy.
    Samples = Flags = Bytes = Ints = Array = Any


class FrameKind(IntEnum):
    """What a frame carries, or what the receiver took it for."""

    SPEECH = 0
    DATA = 1  # a slot of the data channel, whether or not it holds user data
    MARKER = 2  # a silent frame that carries the noise level or announces speech
    LOST = 3


class Verdict(IntEnum):
    """What a source of audio knows of a frame, before any detector."""

    DETECT = 0
    BACKGROUND = 1
    SPEECH = 2
