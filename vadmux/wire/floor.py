"""The data floor: a minimum rate for data during speech, provided by bit stealing.

The data channel steals the top one or two bits of each high-band code. It does so for a whole *round* of 18
frames or not at all, and only while data waits. A round's marks (see scrambler.py) announce the next round:
they are the floor's own sequence, inverted if the next round steals. Markers state both this round and the
next. A receiver that is not sure of a round conceals it.

A frame's *steal state* is one byte: its turn, plus STEALS if its bits are stolen. It is 0 with no floor.
`Transmitter` and `Receiver` give these bytes as `loans`.
"""

from collections.abc import Callable

import numpy as np

from vadmux.errors import VadmuxError
from vadmux.units import Bytes
from vadmux.wire.marker import floor_variant
from vadmux.wire.scrambler import FLOOR_TURNS, MARKS, ROUND, TURNS

FLOOR_KBPS = (0, 6, 12)
STEALS = 0x80
# For each steal state, the bits of each high-band code that could be stolen, and those that are.
OFFERED_BITS = np.zeros(256, np.uint8)
for _turn in range(FLOOR_TURNS, TURNS):
    OFFERED_BITS[[_turn, _turn | STEALS]] = 1 + (_turn - FLOOR_TURNS) // ROUND
STOLEN_BITS = OFFERED_BITS * (np.arange(256) >= STEALS)


def floor_bits(kbps: float) -> int:
    """How many bits of each high-band code a floor takes."""
    if kbps not in FLOOR_KBPS:
        raise VadmuxError(f"the data floor is 0, 6 or 12 kbps, not {kbps}")
    return FLOOR_KBPS.index(kbps)


def steal_state_for(bits: int) -> int:
    """The steal state of a frame that has `bits` stolen but no turn, as in an FEC block."""
    return bits and FLOOR_TURNS + (bits - 1) * ROUND | STEALS


class StealingSchedule:
    """Decides which rounds steal bits.

    It calls `waiting` as each round starts. If data is waiting, the round after that one steals.
    """

    def __init__(self, bits: int) -> None:
        self.waiting: Callable[[], bool] = lambda: False
        self.first_turn = FLOOR_TURNS + (bits - 1) * ROUND
        self.idle_variant = floor_variant(bits, False, False)
        self.frames_left = 0
        self._bits = bits
        self._steals = self._next_steals = False

    def take(self, count: int) -> Bytes:
        """The next frames' marks, steal states and marker variants, as three rows."""
        rows, done = np.empty((3, count), np.uint8), 0
        while done < count:
            if not self.frames_left:
                self._steals, self._next_steals, self.frames_left = self._next_steals, self.waiting(), ROUND
            turn = self.first_turn + ROUND - self.frames_left
            frames = min(self.frames_left, count - done)
            marks, steal_states, variants = rows[:, done : done + frames]
            marks[:] = MARKS[turn : turn + frames] ^ self._next_steals
            steal_states[:] = np.arange(turn, turn + frames) | STEALS * self._steals
            variants[:] = floor_variant(self._bits, self._steals, self._next_steals)
            self.frames_left -= frames
            done += frames
        return rows
