"""What the sending half of a live trunk has done."""

from bisect import bisect_left
from collections import deque
from typing import NamedTuple

import numpy as np

from vadmux.trunk.clips import Clips
from vadmux.trunk.plan import PERIOD_FRAMES, TrunkPlan
from vadmux.trunk.sender import TrunkSent
from vadmux.trunk.terminal import PERIOD_RATE
from vadmux.trunk.theory import freezeout_theory
from vadmux.units import FRAME_SAMPLES

CLIP_BOUNDS_S = (0.016, 0.032, 0.064, 0.128, 0.256, 0.512, 1.024)
RECENT_S = 60


class Sums(NamedTuple):
    """`offered`, `wanted` and `carried` count talkers' periods: with audio, wanting a bearer, having one."""

    periods: int = 0
    offered: int = 0
    wanted: int = 0
    carried: int = 0
    speech_bits: int = 0
    slots: int = 0

    def since(self, then: "Sums") -> "Sums":
        return Sums(*(new - old for new, old in zip(self, then, strict=True)))

    def shares(self, plan: TrunkPlan) -> dict[str, float]:
        """The formula is for the talkers that had audio, at their measured activity."""
        talkers, activity = (
            round(self.offered / max(self.periods, 1)),
            min(self.wanted / max(self.offered, 1), 1),
        )
        return {
            "activity": activity,
            "freezeout": (self.wanted - self.carried) / max(self.wanted, 1),
            "freezeout_theory": freezeout_theory(max(talkers, 1), plan.capacity, activity),
            "bits_per_sample": self.speech_bits / max(self.carried * PERIOD_FRAMES * FRAME_SAMPLES, 1),
        }


class TrunkCounters:
    def __init__(self, plan: TrunkPlan) -> None:
        self.sums = Sums()
        # In the latest period.
        self.active_talkers = self.busy_bearers = 0
        self.clip_counts, self.clip_seconds = [0] * (len(CLIP_BOUNDS_S) + 1), 0.0
        self._plan, self._clips = plan, Clips(plan.talkers)
        self._each_second = deque([self.sums], maxlen=RECENT_S)

    @property
    def recent(self) -> Sums:
        return self.sums.since(self._each_second[0])

    def forget_recent(self) -> None:
        """The load has changed, and the formula holds only for a steady one."""
        self._each_second = deque([self.sums], maxlen=RECENT_S)

    def add(self, sent: TrunkSent, talkers_with_audio: int) -> None:
        periods, wanted, carried = (
            len(sent.wanted),
            np.count_nonzero(sent.wanted),
            np.count_nonzero(sent.granted),
        )
        bits, slots = sent.shares.speech_bits.tolist(), sent.shares.slots.tolist()
        more = periods, periods * talkers_with_audio, int(wanted), int(carried), sum(bits), sum(slots)
        self.sums = Sums(*map(int.__add__, self.sums, more))
        self.active_talkers = int(np.count_nonzero(sent.wanted[-1]))
        self.busy_bearers = min(self.active_talkers, self._plan.bearers)
        for length in self._clips.process(sent.wanted, sent.granted):
            self.clip_counts[bisect_left(CLIP_BOUNDS_S, length / PERIOD_RATE)] += 1
            self.clip_seconds += length / PERIOD_RATE
        if self.sums.periods - self._each_second[-1].periods >= PERIOD_RATE:
            self._each_second.append(self.sums)
