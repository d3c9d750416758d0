"""Which talkers' background noise to describe in a period."""

import numpy as np

from vadmux.codec.comfort import COLOUR_BITS
from vadmux.units import Ints
from vadmux.voice.player import DIGITAL_SILENCE

# Every talker is described this often in any case, since a description may have been lost.
_REPEAT_MS = 2400
_LEVEL_CHANGE_DB = 2


class NoiseSchedule:
    """Chooses the noise descriptions to send: those that have changed most, and then everyone's in turn."""

    def __init__(self, talkers: int, period_ms: int) -> None:
        self._levels_sent = np.zeros(talkers, np.int32)
        self._turns_per_period = talkers * period_ms / _REPEAT_MS
        self._turns_owed = 0.0
        self._next = 0
        self._were_reset: set[int] = set()

    def choose(self, descriptions: Ints, most: int) -> dict[int, int]:
        """Up to `most` of these descriptions, by talker."""
        talkers = len(descriptions)
        self._turns_owed = min(self._turns_owed + self._turns_per_period, talkers)
        chosen = {self._were_reset.pop(): DIGITAL_SILENCE for _ in range(min(len(self._were_reset), most))}
        change = np.abs((descriptions >> COLOUR_BITS) - self._levels_sent)
        changed = np.flatnonzero(change >= _LEVEL_CHANGE_DB)
        for talker in changed[np.argsort(-change[changed], kind="stable")][: most - len(chosen)].tolist():
            chosen.setdefault(talker, int(descriptions[talker]))
        while self._turns_owed >= 1 and len(chosen) < most:
            chosen.setdefault(self._next, int(descriptions[self._next]))
            self._next, self._turns_owed = (self._next + 1) % talkers, self._turns_owed - 1
        for talker, description in chosen.items():
            self._levels_sent[talker] = description >> COLOUR_BITS
        return chosen

    def repeat_all(self) -> None:
        """Describe everyone again as soon as there is room."""
        self._levels_sent[:] = DIGITAL_SILENCE

    def reset(self, talker: int) -> None:
        """Digital silence is described next, which tells the far end that the last call's speech is over."""
        self._were_reset.add(talker)
