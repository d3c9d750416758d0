"""Calls that come and go on a simulated trunk, through a live node's own call control and admission."""

from collections import Counter
from collections.abc import Sequence
from random import Random
from typing import Any

import numpy as np

from vadmux.lab.trunk.blocking import measure_blocking, open_table
from vadmux.lab.trunk.line import TrunkEnds
from vadmux.lab.trunk.settings import TrunkRun
from vadmux.lab.trunk.survey import Survey
from vadmux.lab.trunk.traffic import GatedTraffic
from vadmux.signalling.admission import Admission
from vadmux.traffic.calls import OfferedCalls, Traffic, call_chances, erlang_b
from vadmux.traffic.recording import Recording
from vadmux.trunk.plan import PERIOD_RATE
from vadmux.units import Array, Figures

# Calls begin and end only between blocks.
LONGEST_BLOCK_PERIODS = 10
_SURVEY_TALKERS, _SURVEY_S = 32, 15


class Calls:
    """They take the speakers' channels, the same at both ends. Modems keep theirs throughout.

    The run begins as on a trunk that has long been up: with calls under way, and its activity measured.
    """

    def __init__(
        self, run: TrunkRun, traffic: Traffic, recordings: Sequence[Recording], trunk: TrunkEnds[Any, Any]
    ) -> None:
        self._run, self._trunk, self._mix = run, trunk, run.mix()
        self.in_call = np.zeros(self._mix.speakers, np.bool_)
        self._changed: set[int] = set()
        self._admissions: list[Admission] = []
        if run.admit_freezeout is not None:
            survey = Survey(run, recordings, _SURVEY_TALKERS, recorded=False)
            survey.listen(_SURVEY_S)
            self._admissions = [
                Admission(terminal.sizes, run.admit_freezeout, run.mix(far=bool(side)).admitted)
                for side, terminal in enumerate(trunk.terminals[: 1 + run.duplex])
            ]
            for admission in self._admissions:
                admission.assume(survey.activity(), talker_s=np.inf)
        # The most calls that were admitted, at each second of the run.
        self._limits: list[int] = []
        self._call_periods = self._periods = 0
        table = open_table(self._mix.speakers, lambda calls: calls < self._most_calls())
        self._offered = OfferedCalls(table, traffic, Random(f"calls {run.seed}"), self._connect)
        self._offered.fill(self._most_calls())
        self._changed.clear()

    def advance(self, now: int, periods: int, loads: Sequence[GatedTraffic]) -> None:
        """Before the block that starts at the period `now`. Both ends forget each call that has gone."""
        if now < 0:  # the calls stay as they are while the detectors learn
            return
        for admission, terminal in zip(self._admissions, self._trunk.terminals, strict=False):
            admission.measure(terminal)
        self._offered.advance(now / PERIOD_RATE)
        if now < self._run.seconds * PERIOD_RATE:
            self._periods += periods
            self._call_periods += periods * int(self.in_call.sum())
            if now >= len(self._limits) * PERIOD_RATE:
                self._limits.append(self._most_calls())
        for channel in sorted(self._changed):
            self._trunk.reset(channel, in_call=self.in_call[channel])
            for load in loads:
                load.reset(channel)
        self._changed.clear()

    def chances(self) -> Array:
        """That 0, 1, ... calls are under way in the long run."""
        chances = np.zeros(self._mix.speakers + 1)
        for most, seconds in Counter(self._limits).items():
            chances[: most + 1] += seconds * call_chances(self._offered.traffic.erlangs, most)
        return chances / len(self._limits)

    def figures(self, ways: Sequence[Figures]) -> Figures:
        """`ways` has each direction's figures. Where their activity is in doubt, so is the limit."""
        traffic, channels = self._offered.traffic, self._mix.speakers
        blocking = measure_blocking(traffic, channels, self._limits, self._run.seed)
        theory = sum(erlang_b(traffic.erlangs, most) * n for most, n in Counter(self._limits).items())
        theory /= len(self._limits)
        doubts = [0.0]
        for side in (-1, 1) if self._admissions else ():
            activities = [
                (way["activity"] or 0.5) + side * (way["activity_ci"] or 0.5 * (way["activity"] is None))
                for way in ways
            ]
            doubts.append(abs(erlang_b(traffic.erlangs, self._most_calls(activities)) - theory))
        return {
            "calls_offered": blocking.offered,
            "blocking": blocking.share,
            "blocking_ci": blocking.half_width + max(doubts),
            "blocking_theory": theory,
            "blocking_by_admission": blocking.not_admitted,
            "most_calls": float(np.mean(self._limits)),
            "carried_erlangs": traffic.erlangs * (1 - blocking.share),
            "mean_calls": self._call_periods / self._periods,
        }

    def _most_calls(self, activities: Sequence[float | None] = (None, None)) -> int:
        mix = self._mix
        limits = (
            each.most_talkers(activity) - mix.modems
            for each, activity in zip(self._admissions, activities, strict=False)
        )
        return max(min(limits, default=mix.speakers), 0)

    def _connect(self, channel: int, in_call: bool) -> None:
        self.in_call[channel] = in_call
        self._changed.add(channel)
