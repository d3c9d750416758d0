"""Keeping DTMF digits from being lost when a trunk is full.

A digit is detected within 40 ms of its start, and by then at most its first few ms have left the look-ahead.
From there on it takes a bearer, from a talker if need be, and its original tones are passed. If its start was
refused a bearer, or if other digits and voice-band data hold all the bearers, the original tones are muted.
The digit is then regenerated as soon as there is room. The receiver needs to know nothing of this.
"""

from collections import deque
from collections.abc import Callable, Set
from dataclasses import dataclass, field

import numpy as np

from vadmux.codec.dtmf import NO_DIGIT, dtmf_tones
from vadmux.trunk.plan import PERIOD_SAMPLES
from vadmux.units import Ints, Samples

# In periods. A digit's tones still come out of the look-ahead for _TAIL after its end is detected.
HEARD_WITHIN, _TAIL = 4, 2
_SHORTEST, _GAP = 6, 5
_DBM0 = -10
# The most digits of one talker that may wait for a bearer. Further digits are lost.
MOST_WAITING = 256


@dataclass
class _Digit:
    code: int
    heard_at: int
    # For how many periods its tones have lasted, and for how many it has been regenerated.
    held: int = 0
    regenerated: int = 0


@dataclass
class _TalkerDigits:
    current: _Digit | None = None
    # The periods for which the original audio may still hold a digit, and whether that audio is sent.
    original_left: int = 0
    passing: bool = False
    regenerating: _Digit | None = None
    waiting: deque[_Digit] = field(default_factory=deque)
    # The first periods in which a digit may be regenerated, or passed, without running into the last one.
    may_regenerate_at: int = 0
    may_pass_at: int = 0


class DtmfKeeper:
    """The stage that gets every talker's DTMF digits across a trunk, by passing or regenerating them."""

    def __init__(self, talkers: int) -> None:
        self._current = np.full(talkers, NO_DIGIT, np.int32)
        self._states: dict[int, _TalkerDigits] = {}
        self._now = 0

    @property
    def busy(self) -> bool:
        return bool(self._states)

    @property
    def sounding(self) -> set[int]:
        """The talkers whose digits need a bearer."""
        return {talker for talker, state in self._states.items() if state.passing or state.regenerating}

    def step(
        self, current: Ints, audio: Samples, room: int, vbd: Set[int], was_refused: Callable[[int], bool]
    ) -> None:
        """Take one period: each talker's current digit, and its audio, which is changed in place.

        There is `room` for so many digits, beside the channels in `vbd`, which have their bearers already.
        """
        self._now += 1
        started = self._follow(current)
        taken = self.sounding - vbd
        queue = [talker for talker, state in self._states.items() if state.waiting and not state.regenerating]
        for talker in sorted(queue, key=lambda talker: self._states[talker].waiting[0].heard_at):
            state = self._states[talker]
            if len(taken) >= room and talker not in vbd:
                continue
            alone = talker in started and len(state.waiting) == 1
            if alone and self._now >= state.may_pass_at and not was_refused(talker):
                state.passing = True
                state.waiting.clear()
            elif self._now >= state.may_regenerate_at:
                state.regenerating = state.waiting.popleft()
            else:
                continue
            taken |= {talker} - vbd
        for talker, state in self._states.items():
            if digit := state.regenerating:
                audio[:, talker] = dtmf_tones(
                    digit.code, _DBM0, digit.regenerated * PERIOD_SAMPLES, PERIOD_SAMPLES
                )
                digit.regenerated += 1
            elif state.original_left and not state.passing:
                audio[:, talker] = 0

    def reset(self, talker: int) -> None:
        self._current[talker] = NO_DIGIT
        self._states.pop(talker, None)

    def _follow(self, current: Ints) -> set[int]:
        """Note the digits that start and end. Returns the talkers whose digits have just started."""
        started = set()
        for talker in np.flatnonzero(current != self._current).tolist():
            state = self._states.setdefault(talker, _TalkerDigits())
            state.current = None if current[talker] == NO_DIGIT else _Digit(int(current[talker]), self._now)
            if state.current and not state.passing and len(state.waiting) < MOST_WAITING:
                state.waiting.append(state.current)
                started.add(talker)
        self._current[:] = current
        for talker, state in list(self._states.items()):
            state.original_left = _TAIL + 1 if state.current else max(state.original_left - 1, 0)
            if state.current:
                state.current.held += 1
            if state.passing and not state.original_left:
                state.passing, state.may_regenerate_at = False, self._now + _GAP
            if state.regenerating and state.regenerating.regenerated >= max(
                state.regenerating.held, _SHORTEST
            ):
                state.regenerating, state.may_regenerate_at = None, self._now + _GAP
                state.may_pass_at = state.may_regenerate_at + HEARD_WITHIN
            if not (state.original_left or state.regenerating or state.waiting) and self._now >= max(
                state.may_regenerate_at, state.may_pass_at
            ):
                del self._states[talker]
        return started
