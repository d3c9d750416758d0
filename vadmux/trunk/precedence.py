"""Voice-band data (VBD) and DTMF digits take their bearers first, and a policy shares out the rest.

VBD channels, such as modems and faxes, are *admitted* in the order in which they were detected, as many as
the plan can keep at the full rate. Any more are *queued*, and are carried as talkers are until there is room.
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
    """An allocation of bearers, and the channels that are admitted as VBD in it."""

    allocation: Allocation
    admitted: Flags  # [period, talker]


class Precedence:
    """The stage before the allocator, which puts admitted VBD channels and DTMF digits ahead of speech."""

    def __init__(self, plan: TrunkPlan, allocator: Allocator, lookahead_frames: int) -> None:
        self._plan, self.allocator, self._dtmf = plan, allocator, DtmfKeeper(plan.talkers)
        self._whole_plan, self._extended_messages = plan, False
        # How many talkers fitted beside the admitted VBD channels in the last period.
        self.room = plan.capacity
        self._vbd = np.zeros(plan.talkers, np.bool_)
        self._admitted: set[int] = set()
        self._queued: list[int] = []
        # How many periods of a digit may have been sent by the time that it is detected.
        self._exposed = max(HEARD_WITHIN - lookahead_frames // PERIOD_FRAMES, 0)
        self._recent: deque[Allocation] = deque(maxlen=max(self._exposed, 1))

    @property
    def holds_digits(self) -> bool:
        return self._dtmf.busy

    def make_room(self, plan: TrunkPlan | None) -> None:
        """Take the limits of `plan` while parity shortens the periods. VBD that no longer fits is queued."""
        self._plan, self._extended_messages = plan or self._whole_plan, plan is not None
        while len(self._admitted) > self._plan.most_vbd:
            self._admitted.remove(talker := max(self._admitted))
            self._queued.insert(0, talker)

    def process(
        self, wanted: Flags, levels: Levels | None, signals: Signals, audio: Samples, full_rate: bool
    ) -> Assignment:
        """Assign the bearers, and mute or regenerate DTMF digits in `audio`, in place.

        `full_rate` is whether admitted VBD channels keep all their bits.
        """
        if self._is_settled(signals):
            return self._allocate(wanted, levels, full_rate)
        parts = []
        for period, (vbd, digits) in enumerate(zip(*signals, strict=True)):
            self._admit_vbd(vbd)
            sound, rows = audio[period * PERIOD_SAMPLES :][:PERIOD_SAMPLES], slice(period, period + 1)
            # The same in both formats, so that a change of format cuts no digit short.
            room = self._plan.room_beside(len(self._admitted))
            self._dtmf.step(digits, sound, room, self._admitted, self._was_refused)
            parts.append(
                self._allocate(wanted[rows], levels and Levels(*(x[rows] for x in levels)), full_rate)
            )
        allocations, admitted = zip(*parts, strict=True)
        return Assignment(
            Allocation(*map(np.concatenate, zip(*allocations, strict=True))), np.concatenate(admitted)
        )

    def reset(self, talker: int) -> None:
        self._dtmf.reset(talker)
        self._vbd[talker] = False
        self._admitted.discard(talker)
        self._queued = [each for each in self._queued if each != talker]

    def _is_settled(self, signals: Signals) -> bool:
        return (
            not self._dtmf.busy
            and signals.digits.max(initial=NO_DIGIT) == NO_DIGIT
            and signals.vbd.tobytes() == self._vbd.tobytes() * len(signals.vbd)
            and not (self._queued and len(self._admitted) < self._plan.most_vbd)
        )

    def _admit_vbd(self, vbd: Flags) -> None:
        changed = np.flatnonzero(vbd != self._vbd).tolist()
        self._vbd[:] = vbd
        self._admitted -= set(changed)
        self._queued = [talker for talker in (*self._queued, *changed) if vbd[talker]]
        while self._queued and len(self._admitted) < self._plan.most_vbd:
            digits = self._dtmf.sounding - self._admitted - {self._queued[0]}
            if len(digits) > self._plan.room_beside(len(self._admitted) + 1):
                break
            self._admitted.add(self._queued.pop(0))

    def _was_refused(self, talker: int) -> bool:
        """Whether the start of a digit that has just been detected may have been frozen out or delayed."""
        refused = [
            (each.wanted[:, talker] > each.granted[:, talker])
            | each.waiting[:, talker]
            | (each.lags[:, talker] > 0)
            for each in self._recent
        ]
        return bool(self._exposed and refused and np.concatenate(refused)[-self._exposed :].any())

    def _allocate(self, wanted: Flags, levels: Levels | None, full_rate: bool) -> Assignment:
        admitted, vbd = np.zeros(wanted.shape, np.bool_), list(self._admitted)
        if vbd:
            admitted[:, vbd] = True
        capacity = self._plan.capacity_with(len(vbd)) if vbd and full_rate else self._plan.capacity
        first = list(self._admitted | self._dtmf.sounding)
        if self._extended_messages:
            capacity = self._plan.capacity_with(len(vbd))
            first = [*vbd, *(self._dtmf.sounding - self._admitted)][:capacity]
        self.room = capacity - len(vbd)
        self._recent.append(self.allocator.process(wanted, levels, first, capacity))
        return Assignment(self._recent[-1], admitted)
