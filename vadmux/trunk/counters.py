"""What a trunk's terminal has done."""

import operator
from bisect import bisect_left
from collections import deque
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vadmux.trunk.clips import Clips, Waits
from vadmux.trunk.plan import PERIOD_FRAMES, PERIOD_RATE, TrunkSizes
from vadmux.trunk.sender import TrunkSent
from vadmux.trunk.theory import freezeout_theory, mixed_freezeout_theory
from vadmux.units import FRAME_SAMPLES, Array

CLIP_BOUNDS_S = (0.016, 0.032, 0.064, 0.128, 0.256, 0.512, 1.024)
RECENT_S = 60


@dataclass(frozen=True)
class LoadShares:
    """The load on a trunk, and the share of speech that it froze out.

    `freezeout_theory` is the binomial formula for the talkers that had audio, at their measured activity,
    with no waiting. Channels admitted as voice-band data are left out with their bearers, except in
    `bits_per_sample`.
    """

    activity: float
    freezeout: float
    freezeout_theory: float
    bits_per_sample: float


@dataclass(frozen=True)
class TrunkStats:
    """The statistics of one end of a trunk.

    They describe the direction that is sent, except for `control_words_lost` and `dropped_s`. `recent` covers
    the last minute of a steady load.
    """

    plan: TrunkSizes
    format: int
    talkers_with_audio: int
    active_talkers: int
    busy_bearers: int
    # The channels that carry voice-band data now, and those of them that are treated as talkers for lack of
    # room. Then the time for which such channels have had a bearer of their own, summed over them.
    modems: int
    modems_without_bearer: int
    modem_s: float
    whole_run: LoadShares
    recent: LoadShares
    carried_s: float
    frozen_out_s: float
    # How many freeze-outs ended within each of CLIP_BOUNDS_S, and beyond; and their total length.
    clip_counts: tuple[int, ...]
    clipped_s: float
    # How many talkspurts began late, their total wait, and the longest wait.
    waits: int
    waited_s: float
    longest_wait_s: float
    control_words_lost: int
    dropped_s: float


class TrunkUsage(NamedTuple):
    """How a trunk's sending direction is used.

    The frames are totals since the start, summed over the channels. They leave out admitted voice-band data.
    """

    frames_with_audio: int
    frames_wanting_the_line: int
    # How many talkers can be carried at once now, beside the channels of admitted voice-band data.
    room: int
    admitted_vbd: int


class Sums(NamedTuple):
    """The running totals from which a trunk's load is worked out.

    `offered`, `wanted` and `carried` count talkers' periods: with audio, wanting a bearer, and having one.
    `vbd` counts those among them that were admitted as voice-band data. `by_talkers` counts the periods in
    which 0, 1, ... other talkers had audio.
    """

    periods: int = 0
    offered: int = 0
    wanted: int = 0
    carried: int = 0
    speech_bits: int = 0
    vbd: int = 0
    by_talkers: Array = np.zeros(1, np.int64)

    @property
    def spoken(self) -> int:
        return self.wanted - self.vbd

    def since(self, then: "Sums") -> "Sums":
        return Sums(*map(operator.sub, self, then))

    def shares(self, plan: TrunkSizes) -> LoadShares:
        offered, vbd = self.offered - self.vbd, round(self.vbd / max(self.periods, 1))
        talkers = max(round(offered / max(self.periods, 1)), 1)
        activity = min(self.spoken / max(offered, 1), 1)
        room, varied = plan.room_beside(vbd), np.count_nonzero(self.by_talkers) > 1
        return LoadShares(
            activity,
            (self.wanted - self.carried) / max(self.spoken, 1),
            mixed_freezeout_theory(self.by_talkers, room, activity)
            if varied
            else freezeout_theory(talkers, room, activity),
            self.speech_bits / max(self.carried * PERIOD_FRAMES * FRAME_SAMPLES, 1),
        )


class TrunkCounters:
    """The counters of what one end of a trunk has sent."""

    def __init__(self, plan: TrunkSizes) -> None:
        self.sums = Sums()
        # In the latest period.
        self.active_talkers = self._holders = self._talkers_with_audio = 0
        self._vbd = self._admitted = self._overtaken = 0
        self._waits = Waits(plan.talkers)
        self.talkspurts = self.waited_periods = self._wait_count = self._longest_wait = 0
        self._clip_counts, self._clipped_periods = [0] * (len(CLIP_BOUNDS_S) + 1), 0
        self._plan, self._clips = plan, Clips(plan.talkers)
        self.start_measuring()

    @property
    def admitted_vbd(self) -> int:
        return self._admitted

    def usage(self, room: int) -> TrunkUsage:
        sums = self.sums
        with_audio, wanting = PERIOD_FRAMES * (sums.offered - sums.vbd), PERIOD_FRAMES * sums.spoken
        return TrunkUsage(with_audio, wanting, room, self._admitted)

    def start_measuring(self) -> None:
        """Leave what has gone before out of the shares."""
        self._unmeasured = self._before_this_load = self.sums
        self._frozen_out_by_formula = 0.0
        self._each_second = deque([self.sums], maxlen=RECENT_S)

    def note_new_load(self) -> None:
        """The formula holds only for a steady activity, so it is applied to each load apart."""
        self._frozen_out_by_formula, self._before_this_load = self._expected_frozen_out(), self.sums
        self._each_second = deque([self.sums], maxlen=RECENT_S)

    def add(self, sent: TrunkSent, talkers_with_audio: int, overtaken: int = 0) -> None:
        """Count sent periods. `overtaken` is the running total of waiting periods that were discarded.

        Those never fell due, but they count as frozen out too.
        """
        periods, bits = len(sent.wanted), sum(sent.shares.speech_bits.tolist())
        wanted, carried = int(np.count_nonzero(sent.wanted)), int(np.count_nonzero(sent.granted))
        wanted, self._overtaken = wanted + overtaken - self._overtaken, overtaken
        admitted = int(np.count_nonzero(sent.admitted))
        more = periods, periods * talkers_with_audio, wanted, carried, bits, admitted
        self._vbd, self._admitted = (int(np.count_nonzero(each[-1])) for each in (sent.vbd, sent.admitted))
        by_talkers = np.zeros(self._plan.talkers + 1, np.int64)
        by_talkers[max(talkers_with_audio - self._admitted, 0)] = periods
        self.sums = Sums(*map(operator.add, self.sums, (*more, by_talkers)))
        self.active_talkers = int(np.count_nonzero(sent.wanted[-1] | sent.waiting[-1]))
        self._holders = int(np.count_nonzero(sent.granted[-1]))
        self._talkers_with_audio = talkers_with_audio
        for length in self._clips.process(sent.wanted, sent.granted):
            self._clip_counts[bisect_left(CLIP_BOUNDS_S, length / PERIOD_RATE)] += 1
            self._clipped_periods += length
        waits = self._waits.process(sent.wanted, sent.lags)
        self.talkspurts += len(waits)
        for wait in filter(None, waits):
            self._wait_count += 1
            self.waited_periods += wait
            self._longest_wait = max(self._longest_wait, wait)
        if self.sums.periods - self._each_second[-1].periods >= PERIOD_RATE:
            self._each_second.append(self.sums)

    def stats(self, messages_lost: int, periods_dropped: int, trunk_format: int) -> TrunkStats:
        plan, sums, measured = self._plan, self.sums, self.sums.since(self._unmeasured)
        theory = self._expected_frozen_out() / max(measured.spoken, 1)
        return TrunkStats(
            plan=plan,
            format=trunk_format,
            talkers_with_audio=self._talkers_with_audio,
            active_talkers=self.active_talkers,
            busy_bearers=min(self._holders, plan.bearers),
            modems=self._vbd,
            modems_without_bearer=self._vbd - self._admitted,
            modem_s=sums.vbd / PERIOD_RATE,
            whole_run=replace(measured.shares(plan), freezeout_theory=theory),
            recent=sums.since(self._each_second[0]).shares(plan),
            carried_s=(sums.carried - sums.vbd) / PERIOD_RATE,
            frozen_out_s=(sums.wanted - sums.carried) / PERIOD_RATE,
            clip_counts=tuple(self._clip_counts),
            clipped_s=self._clipped_periods / PERIOD_RATE,
            waits=self._wait_count,
            waited_s=self.waited_periods / PERIOD_RATE,
            longest_wait_s=self._longest_wait / PERIOD_RATE,
            control_words_lost=messages_lost,
            dropped_s=periods_dropped / PERIOD_RATE,
        )

    def _expected_frozen_out(self) -> float:
        this_load = self.sums.since(self._before_this_load)
        return self._frozen_out_by_formula + this_load.spoken * this_load.shares(self._plan).freezeout_theory
