"""Keeping keys from being lost to load.

A key is heard within 40 ms of its start, and the look-ahead has then let at most the first few ms go. From
there on it takes a bearer, from a talker if need be, and its own sound is sent. If its start was refused a
bearer, or all bearers are taken by other keys and by modems, its own sound is muted. It is then made afresh,
as soon as there is room. Nothing is asked of the receiver.
"""

from collections import deque
from collections.abc import Callable, Set
from dataclasses import dataclass, field

import numpy as np

from vadmux.codec.dtmf import NO_DIGIT, dtmf_tones
from vadmux.trunk.plan import PERIOD_SAMPLES
from vadmux.units import Ints, Samples

# In periods. A key's sound is still coming out of the look-ahead for _TAIL after it is heard to end.
HEARD_WITHIN, _TAIL = 4, 2
_SHORTEST, _GAP = 6, 5
_DBM0 = -10
# Of one talker, waiting for a bearer. Beyond that, keys are lost.
MOST_WAITING = 256


@dataclass
class _Press:
    key: int
    heard_at: int
    # For how many periods it has been down, and has been made afresh.
    held: int = 0
    made: int = 0


@dataclass
class _Keypad:
    down: _Press | None = None
    # The periods for which its own sound may still be a key, and whether that is being sent.
    own_left: int = 0
    passing: bool = False
    making: _Press | None = None
    waiting: deque[_Press] = field(default_factory=deque)
    # The first periods in which a key may be made afresh, and may pass, without running into the last one.
    may_make_at: int = 0
    may_pass_at: int = 0


class DtmfKeeper:
    def __init__(self, talkers: int) -> None:
        self._down = np.full(talkers, NO_DIGIT, np.int32)
        self._keypads: dict[int, _Keypad] = {}
        self._now = 0

    @property
    def busy(self) -> bool:
        return bool(self._keypads)

    @property
    def sounding(self) -> set[int]:
        """The talkers whose keys need a bearer."""
        return {talker for talker, pad in self._keypads.items() if pad.passing or pad.making}

    def step(
        self, down: Ints, audio: Samples, room: int, modems: Set[int], was_refused: Callable[[int], bool]
    ) -> None:
        """Take a period: each talker's key, and its audio, which is changed in place.

        There is `room` for so many keys, beside the `modems`, which have their bearers already.
        """
        self._now += 1
        fresh = self._follow(down)
        taken = self.sounding - modems
        queue = [talker for talker, pad in self._keypads.items() if pad.waiting and not pad.making]
        for talker in sorted(queue, key=lambda talker: self._keypads[talker].waiting[0].heard_at):
            pad = self._keypads[talker]
            if len(taken) >= room and talker not in modems:
                continue
            alone = talker in fresh and len(pad.waiting) == 1
            if alone and self._now >= pad.may_pass_at and not was_refused(talker):
                pad.passing = True
                pad.waiting.clear()
            elif self._now >= pad.may_make_at:
                pad.making = pad.waiting.popleft()
            else:
                continue
            taken |= {talker} - modems
        for talker, pad in self._keypads.items():
            if press := pad.making:
                audio[:, talker] = dtmf_tones(press.key, _DBM0, press.made * PERIOD_SAMPLES, PERIOD_SAMPLES)
                press.made += 1
            elif pad.own_left and not pad.passing:
                audio[:, talker] = 0

    def reset(self, talker: int) -> None:
        self._down[talker] = NO_DIGIT
        self._keypads.pop(talker, None)

    def _follow(self, down: Ints) -> set[int]:
        """Note the keys that go down and up, and end what is over. Gives who has just pressed."""
        fresh = set()
        for talker in np.flatnonzero(down != self._down).tolist():
            pad = self._keypads.setdefault(talker, _Keypad())
            pad.down = None if down[talker] == NO_DIGIT else _Press(int(down[talker]), self._now)
            if pad.down and not pad.passing and len(pad.waiting) < MOST_WAITING:
                pad.waiting.append(pad.down)
                fresh.add(talker)
        self._down[:] = down
        for talker, pad in list(self._keypads.items()):
            pad.own_left = _TAIL + 1 if pad.down else max(pad.own_left - 1, 0)
            if pad.down:
                pad.down.held += 1
            if pad.passing and not pad.own_left:
                pad.passing, pad.may_make_at = False, self._now + _GAP
            if pad.making and pad.making.made >= max(pad.making.held, _SHORTEST):
                pad.making, pad.may_make_at = None, self._now + _GAP
                pad.may_pass_at = pad.may_make_at + HEARD_WITHIN
            if not (pad.own_left or pad.making or pad.waiting) and self._now >= max(
                pad.may_make_at, pad.may_pass_at
            ):
                del self._keypads[talker]
        return fresh
