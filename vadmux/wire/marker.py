"""Marker frames: silent frames that bound each pause and carry the comfort-noise description.

The flag is one unprotected bit, and a vote among neighbouring flags cannot place the edge of a talkspurt.
So the first frame of a pause is a PAUSE marker and the last an ONSET marker. Each is a 60-bit pattern,
then three copies of a 16-bit word: the noise description (11 bits) and the scrambler's turn (5 bits).
"""

from vadmux.jit import inline
from vadmux.units import Bytes
from vadmux.wire.frame import DATA_HEADER

NOT_A_MARKER, PAUSE, ONSET = range(3)
TURN_BITS = 5

PAUSE_PATTERN = 0x4B1_E6D2_38F5_A70C
_PATTERN_BITS = 60
_PATTERN_MASK = (1 << _PATTERN_BITS) - 1
_PATTERN_BYTES = 8
# A data slot passes both tests by chance about once in 10^15.
_MOST_PATTERN_ERRORS = 6
_MOST_DISPUTED_BITS = 3


@inline
def count_ones(value: int) -> int:
    """For values below 2**60."""
    value -= value >> 1 & 0x555_5555_5555_5555
    value = (value & 0x333_3333_3333_3333) + (value >> 2 & 0x333_3333_3333_3333)
    value = (value + (value >> 4)) & 0xF0F_0F0F_0F0F_0F0F
    return value % 255


@inline
def write_marker(frames: Bytes, frame: int, channel: int, which: int, noise: int, turn: int) -> None:
    pattern = PAUSE_PATTERN if which == PAUSE else PAUSE_PATTERN ^ _PATTERN_MASK
    for byte in range(_PATTERN_BYTES):
        frames[frame, channel, byte] = pattern >> (56 - 8 * byte) & 0xFF
    frames[frame, channel, 0] |= DATA_HEADER
    word = noise << TURN_BITS | turn
    for byte in range(_PATTERN_BYTES, _PATTERN_BYTES + 6, 2):
        frames[frame, channel, byte], frames[frame, channel, byte + 1] = word >> 8, word & 0xFF


@inline
def _copy(frames: Bytes, frame: int, channel: int, index: int) -> int:
    byte = _PATTERN_BYTES + 2 * index
    return (0 | frames[frame, channel, byte]) << 8 | frames[frame, channel, byte + 1]


@inline
def read_word(frames: Bytes, frame: int, channel: int) -> int:
    """The majority of the three copies."""
    a, b, c = (
        _copy(frames, frame, channel, 0),
        _copy(frames, frame, channel, 1),
        _copy(frames, frame, channel, 2),
    )
    return a & b | a & c | b & c


@inline
def recognise_marker(frames: Bytes, frame: int, channel: int) -> int:
    pattern = 0
    for byte in range(_PATTERN_BYTES):
        pattern = pattern << 8 | frames[frame, channel, byte]
    errors = count_ones((pattern ^ PAUSE_PATTERN) & _PATTERN_MASK)
    if _MOST_PATTERN_ERRORS < errors < _PATTERN_BITS - _MOST_PATTERN_ERRORS:
        return NOT_A_MARKER
    a, b, c = (
        _copy(frames, frame, channel, 0),
        _copy(frames, frame, channel, 1),
        _copy(frames, frame, channel, 2),
    )
    if count_ones(a ^ b | a ^ c) > _MOST_DISPUTED_BITS:
        return NOT_A_MARKER
    return PAUSE if errors <= _MOST_PATTERN_ERRORS else ONSET
