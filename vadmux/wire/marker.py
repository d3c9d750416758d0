"""Marker frames: silent frames that bound each pause and carry the comfort-noise description.

The flag is one unprotected bit, and a vote among neighbouring flags cannot locate the edge of a talkspurt. So
the first frame of a pause is a PAUSE marker and the last an ONSET marker. Each is a 60-bit pattern, then
three copies of a 16-bit word: the noise description (11 bits) and the scrambler's turn (5 bits).

The pattern has a *variant*: 0 on a plain line, and 1 to 8 with a data floor, which tell the floor's size and
whether this round and the next steal bits. So those facts are as well protected as the marker itself.
"""

import numpy as np

from vadmux.jit import inline
from vadmux.units import FRAME_BYTES, Bytes
from vadmux.wire.frame import DATA_HEADER
from vadmux.wire.words import word_at

NOT_A_MARKER, PAUSE, ONSET = range(3)
TURN_BITS = 5

PAUSE_PATTERN = 0x4B1_E6D2_38F5_A70C
_PATTERN_BITS = 60
_PATTERN_MASK = (1 << _PATTERN_BITS) - 1
_PATTERN_BYTES = 8
# A data slot passes both tests by chance about once in 10^14.
_MOST_PATTERN_ERRORS = 6
_MOST_DISPUTED_BITS = 3
# Rows of a Hadamard matrix keep the variants and their complements at least 28 bits apart.
_PATTERNS = np.array(
    [
        PAUSE_PATTERN ^ sum((variant & bit).bit_count() % 2 << bit for bit in range(_PATTERN_BITS))
        for variant in range(9)
    ]
)


def floor_variant(bits: int, steals: bool, next_steals: bool) -> int:
    return 1 + 4 * (bits - 1) + 2 * steals + next_steals


@inline
def floor_of_variant(variant: int) -> tuple[int, int, int]:
    """The inverse of `floor_variant`."""
    return 1 + ((variant - 1) >> 2), (variant - 1) >> 1 & 1, (variant - 1) & 1


@inline
def count_ones(value: int) -> int:
    """For values below 2**60."""
    value -= value >> 1 & 0x555_5555_5555_5555
    value = (value & 0x333_3333_3333_3333) + (value >> 2 & 0x333_3333_3333_3333)
    value = (value + (value >> 4)) & 0xF0F_0F0F_0F0F_0F0F
    return value % 255


@inline
def write_marker(
    frames: Bytes, frame: int, channel: int, which: int, variant: int, noise: int, turn: int
) -> None:
    pattern = _PATTERNS[variant] if which == PAUSE else _PATTERNS[variant] ^ _PATTERN_MASK
    for byte in range(_PATTERN_BYTES):
        frames[frame, channel, byte] = pattern >> (56 - 8 * byte) & 0xFF
    frames[frame, channel, 0] |= DATA_HEADER
    word = noise << TURN_BITS | turn
    for byte in range(_PATTERN_BYTES, _PATTERN_BYTES + 6, 2):
        frames[frame, channel, byte], frames[frame, channel, byte + 1] = word >> 8, word & 0xFF


@inline
def _copies(frames: Bytes, frame: int, channel: int) -> tuple[int, int, int]:
    tail = word_at(frames, (frame * frames.shape[1] + channel) * FRAME_BYTES + 6)
    return tail >> 32 & 0xFFFF, tail >> 16 & 0xFFFF, tail & 0xFFFF


@inline
def read_word(frames: Bytes, frame: int, channel: int) -> int:
    """The majority of the three copies."""
    a, b, c = _copies(frames, frame, channel)
    return a & b | a & c | b & c


@inline
def recognise_marker(frames: Bytes, frame: int, channel: int) -> tuple[int, int]:
    """Return PAUSE, ONSET or NOT_A_MARKER for a frame, and the marker's variant."""
    a, b, c = _copies(frames, frame, channel)
    if count_ones(a ^ b | a ^ c) <= _MOST_DISPUTED_BITS:
        pattern = word_at(frames, (frame * frames.shape[1] + channel) * FRAME_BYTES)
        for variant in range(len(_PATTERNS)):
            errors = count_ones((pattern ^ _PATTERNS[variant]) & _PATTERN_MASK)
            if not _MOST_PATTERN_ERRORS < errors < _PATTERN_BITS - _MOST_PATTERN_ERRORS:
                return PAUSE if errors <= _MOST_PATTERN_ERRORS else ONSET, variant
    return NOT_A_MARKER, 0
