"""The speech scrambler, which keeps a steady signal from imitating the sync pattern.

Each speech payload is XORed with the next of 15 masks. The position in that cycle is the frame's *turn*. An
additive scrambler turns one bit error into one wrong bit, where a self-synchronizing one would make three.
Its price is that the receiver must know the turn. Markers state it. For a receiver that joins in mid-speech,
the encoder also ends each frame on a code whose lowest bit, the *mark*, follows a sequence of period 15. The
five-band coder sends that sequence inverted, so the marks name the coder too.

In the code, a turn's number also names the coder: 0-14 are the two-band coder's, and 15-29 the five-band
coder's. With a data floor the turns go in rounds of 18: 30-47 for 6 kbps, and 48-65 for 12.
"""

import numpy as np

from vadmux.jit import inline
from vadmux.units import FRAME_BYTES, Bytes
from vadmux.wire.words import put_word, word_at

PERIOD = 15
ROUND = 18
FLOOR_TURNS = 2 * PERIOD
TURNS = FLOOR_TURNS + 2 * ROUND
_SEQUENCE = [0, 0, 0, 1, 0, 0, 1, 1, 0, 1, 0, 1, 1, 1, 1]  # from x^4 + x + 1
# Found by search. A round of either, plain or inverted, differs in five marks or more from any other 18 in
# a row that any sender makes; and any 18 of a floor's differ that much from any 18 of the plain frame's.
_FLOOR_MARKS = "011100101010000000" + "011111110100111110"
MARKS = np.array([*_SEQUENCE, *(1 - bit for bit in _SEQUENCE), *map(int, _FLOOR_MARKS)], np.uint8)
_CYCLES = [PERIOD, PERIOD, ROUND, ROUND]
# The first turn of each turn's cycle.
CYCLE_STARTS = np.repeat(np.cumsum([0, *_CYCLES[:-1]]), _CYCLES).astype(np.uint8)
_NEXT_TURNS = (CYCLE_STARTS + (np.arange(TURNS) + 1 - CYCLE_STARTS) % np.repeat(_CYCLES, _CYCLES)).astype(
    np.uint8
)


def _mask(turn: int) -> list[int]:
    """Bit b is the sequence at turn + 4b, so any three neighbours take every value as the turn goes round."""
    payload = [_SEQUENCE[(turn + 4 * bit) % PERIOD] for bit in range(107)]
    return [0] * 4 + payload + [0]


MASKS = np.packbits([_mask(turn - int(CYCLE_STARTS[turn])) for turn in range(TURNS)], axis=1)


def first_turn(bands: int) -> int:
    return 0 if bands == 2 else PERIOD


@inline
def next_turn(turn: int) -> int:
    return 0 | _NEXT_TURNS[turn]


@inline
def scramble(frames: Bytes, frame: int, channel: int, turn: int) -> None:
    """Scramble a frame in place, or descramble it: the two are the same operation."""
    first = (frame * frames.shape[1] + channel) * FRAME_BYTES
    head, tail = word_at(frames, first), word_at(frames, first + 6)
    put_word(frames, first, head ^ word_at(MASKS, turn * FRAME_BYTES))
    put_word(frames, first + 6, tail ^ word_at(MASKS, turn * FRAME_BYTES + 6))
