"""The speech scrambler, which keeps a steady signal from imitating the sync pattern.

Each speech payload is XORed with one of 15 masks in turn. An additive scrambler turns one bit error into
one wrong bit, where a self-synchronizing one would make three. Its price is that the receiver must know
the turn. Markers state it. For a receiver that joins in mid-speech, the encoder also ends each frame on a
code whose lowest bit, the *mark*, follows a sequence of period 15. The five-band coder sends that
sequence inverted, so the marks name the coder too.

A *turn* holds both facts: 0-14 are the two-band coder's, and 15-29 the five-band coder's.
"""

import numpy as np

from vadmux.jit import inline
from vadmux.units import FRAME_BYTES, Bytes

PERIOD = 15
TURNS = 2 * PERIOD
_SEQUENCE = [0, 0, 0, 1, 0, 0, 1, 1, 0, 1, 0, 1, 1, 1, 1]  # from x^4 + x + 1
MARKS = np.array(_SEQUENCE + [1 - bit for bit in _SEQUENCE], np.uint8)


def _mask(turn: int) -> list[int]:
    """Bit b is the sequence at turn + 4b, so any three neighbours take every value as the turn goes round."""
    payload = [_SEQUENCE[(turn + 4 * bit) % PERIOD] for bit in range(107)]
    return [0] * 4 + payload + [0]


MASKS = np.packbits([_mask(turn) for turn in range(TURNS)], axis=1)


def first_turn(bands: int) -> int:
    return 0 if bands == 2 else PERIOD


@inline
def next_turn(turn: int) -> int:
    return turn + 1 - PERIOD if turn == PERIOD - 1 or turn == TURNS - 1 else turn + 1


@inline
def scramble(frames: Bytes, frame: int, channel: int, turn: int) -> None:
    """Doing it twice undoes it."""
    for byte in range(FRAME_BYTES):
        frames[frame, channel, byte] ^= MASKS[turn, byte]
