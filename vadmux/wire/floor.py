"""The data floor: speech frames that lend the top bits of each high-band code to the data channel.

Bits are lent for a whole *round* of 18 frames or not at all, and only while data waits. A round's marks
announce the next round: they are the floor's own sequence, inverted if the next round lends. Markers state
this round and the next. A receiver that is not sure of a round conceals it.

A *loan* says all this of one frame in a byte: its turn, plus LENDS if it lends. It is 0 with no floor.
"""

from collections.abc import Callable

import numpy as np

from vadmux.errors import VadmuxError
from vadmux.units import Bytes
from vadmux.wire.marker import floor_variant
from vadmux.wire.scrambler import FLOOR_TURNS, MARKS, ROUND, TURNS

FLOOR_KBPS = (0, 6, 12)
LENDS = 0x80
# For each loan, the bits of each high-band code that it offers, and those that it lends.
OFFERED_BITS = np.zeros(256, np.uint8)
for _turn in range(FLOOR_TURNS, TURNS):
    OFFERED_BITS[[_turn, _turn | LENDS]] = 1 + (_turn - FLOOR_TURNS) // ROUND
STOLEN_BITS = OFFERED_BITS * (np.arange(256) >= LENDS)


def floor_bits(kbps: int) -> int:
    """How many bits of each high-band code a floor takes."""
    if kbps not in FLOOR_KBPS:
        raise VadmuxError(f"the data floor is 0, 6 or 12 kbps, not {kbps}")
    return FLOOR_KBPS.index(kbps)


def loan_of(bits: int) -> int:
    """A loan that lends so many bits, for a frame that has no turn."""
    return bits and FLOOR_TURNS + (bits - 1) * ROUND | LENDS


class StealingSchedule:
    """Decides the rounds. `waiting` is asked as each round starts, and settles the round after it."""

    def __init__(self, bits: int) -> None:
        self.waiting: Callable[[], bool] = lambda: False
        self.first_turn = FLOOR_TURNS + (bits - 1) * ROUND
        self.resting_variant = floor_variant(bits, False, False)
        self.frames_left = 0
        self._bits = bits
        self._lends = self._next_lends = False

    def take(self, count: int) -> Bytes:
        """The next frames' marks, loans and marker variants, as three rows."""
        rows, done = np.empty((3, count), np.uint8), 0
        while done < count:
            if not self.frames_left:
                self._lends, self._next_lends, self.frames_left = self._next_lends, self.waiting(), ROUND
            turn = self.first_turn + ROUND - self.frames_left
            frames = min(self.frames_left, count - done)
            marks, loans, variants = rows[:, done : done + frames]
            marks[:] = MARKS[turn : turn + frames] ^ self._next_lends
            loans[:] = np.arange(turn, turn + frames) | LENDS * self._lends
            variants[:] = floor_variant(self._bits, self._lends, self._next_lends)
            self.frames_left -= frames
            done += frames
        return rows
