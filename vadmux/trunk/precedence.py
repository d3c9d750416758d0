"""Modems and keys take their bearers first, and a policy shares out the rest.

Modems are *seated* in the order in which they were recognised, as many as the plan can keep at the full rate.
Any more are carried as talkers are, until a seat comes free.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from vadmux.codec.dtmf import NO_DIGIT
from vadmux.trunk.allocate import Allocator
from vadmux.trunk.dtmf import HEARD_WITHIN, DtmfKeeper
from vadmux.trunk.levels import Levels
from vadmux.trunk.plan import PERIOD_FRAMES, PERIOD_SAMPLES, TrunkPlan
from vadmux.trunk.queue import Allocation
from vadmux.trunk.signals import Signals
from vadmux.units import Flags, Samples


class Assignment(NamedTuple):
    allocation: Allocation
    admitted: Flags  # [period, talker]


class Precedence:
    def __init__(self, plan: TrunkPlan, allocator: Allocator, lookahead_frames: int) -> None:
        self._plan, self._allocator, self._keys = plan, allocator, DtmfKeeper(plan.talkers)
        self._whole_plan, self._long_words = plan, False
        # How many talkers fitted beside the seated modems in the last period.
        self.room = plan.capacity
        self._modems = np.zeros(plan.talkers, np.bool_)
        self._admitted: set[int] = set()
        self._queued: list[int] = []
        # The periods that may have held a key's start by the time that it is heard.
        self._exposed = max(HEARD_WITHIN - lookahead_frames // PERIOD_FRAMES, 0)
        self._recent: deque[Allocation] = deque(maxlen=max(self._exposed, 1))

    @property
    def holds_digits(self) -> bool:
        return self._keys.busy

    def make_room(self, plan: TrunkPlan | None) -> None:
        """While parity shortens the periods, `plan` has their limits. The modems that don't fit stand."""
        self._plan, self._long_words = plan or self._whole_plan, plan is not None
        while len(self._admitted) > self._plan.most_vbd:
            self._admitted.remove(talker := max(self._admitted))
            self._queued.insert(0, talker)

    def process(
        self, wanted: Flags, levels: Levels | None, signals: Signals, audio: Samples, full_rate: bool
    ) -> Assignment:
        """Keys are mended in `audio`, in place. `full_rate` is whether seated modems keep all their bits."""
        if self._is_settled(signals):
            return self._allocate(wanted, levels, full_rate)
        parts = []
        for period, (modems, keys) in enumerate(zip(*signals, strict=True)):
            self._seat(modems)
            sound, rows = audio[period * PERIOD_SAMPLES :][:PERIOD_SAMPLES], slice(period, period + 1)
            # The same in both formats, so that a change of format cuts no key short.
            room = self._plan.room_beside(len(self._admitted))
            self._keys.step(keys, sound, room, self._admitted, self._was_refused)
            parts.append(
                self._allocate(wanted[rows], levels and Levels(*(x[rows] for x in levels)), full_rate)
            )
        allocations, admitted = zip(*parts, strict=True)
        return Assignment(
            Allocation(*map(np.concatenate, zip(*allocations, strict=True))), np.concatenate(admitted)
        )

    def reset(self, talker: int) -> None:
        self._keys.reset(talker)
        self._modems[talker] = False
        self._admitted.discard(talker)
        self._queued = [each for each in self._queued if each != talker]

    def _is_settled(self, signals: Signals) -> bool:
        return (
            not self._keys.busy
            and signals.keys.max(initial=NO_DIGIT) == NO_DIGIT
            and signals.modems.tobytes() == self._modems.tobytes() * len(signals.modems)
            and not (self._queued and len(self._admitted) < self._plan.most_vbd)
        )

    def _seat(self, modems: Flags) -> None:
        changed = np.flatnonzero(modems != self._modems).tolist()
        self._modems[:] = modems
        self._admitted -= set(changed)
        self._queued = [talker for talker in (*self._queued, *changed) if modems[talker]]
        while self._queued and len(self._admitted) < self._plan.most_vbd:
            keys = self._keys.sounding - self._admitted - {self._queued[0]}
            if len(keys) > self._plan.room_beside(len(self._admitted) + 1):
                break
            self._admitted.add(self._queued.pop(0))

    def _was_refused(self, talker: int) -> bool:
        """Whether some of a key that has just been heard may have been frozen out, or be waiting."""
        refused = [
            (each.wanted[:, talker] > each.granted[:, talker])
            | each.waiting[:, talker]
            | (each.lags[:, talker] > 0)
            for each in self._recent
        ]
        return bool(self._exposed and refused and np.concatenate(refused)[-self._exposed :].any())

    def _allocate(self, wanted: Flags, levels: Levels | None, full_rate: bool) -> Assignment:
        admitted, modems = np.zeros(wanted.shape, np.bool_), list(self._admitted)
        if modems:
            admitted[:, modems] = True
        capacity = self._plan.capacity_with(len(modems)) if modems and full_rate else self._plan.capacity
        first = list(self._admitted | self._keys.sounding)
        if self._long_words:
            capacity = self._plan.capacity_with(len(modems))
            first = [*modems, *(self._keys.sounding - self._admitted)][:capacity]
        self.room = capacity - len(modems)
        self._recent.append(self._allocator.process(wanted, levels, first, capacity))
        return Assignment(self._recent[-1], admitted)
