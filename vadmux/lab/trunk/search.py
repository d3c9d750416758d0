"""The search for the most talkers within a limit on freeze-out, or on speech lost.

Overloads are rare, so running each size of trunk would take hours to tell neighbours apart. But talkers are
independent, so the search listens to talkers of its own, once. Where the binomial formula holds,
freeze-out follows from their activity, whatever the timing. Anything else is measured, by replaying them at
each size.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vadmux.arguments import checked
from vadmux.errors import VadmuxError, require_range, setting
from vadmux.lab import intervals
from vadmux.lab.corpus import as_recordings
from vadmux.lab.corpus.arrays import Recordings
from vadmux.lab.trunk.direction import TrunkResult
from vadmux.lab.trunk.replay import Replay, Share
from vadmux.lab.trunk.run import run_trunk
from vadmux.lab.trunk.settings import ORACLE, TrunkRun
from vadmux.lab.trunk.survey import Survey
from vadmux.limits import MAX_TALKERS
from vadmux.link.datagram import MAX_LINE_BYTES
from vadmux.traffic.recording import Recording
from vadmux.trunk.plan import MAX_GAIN, PERIOD_RATE, TrunkPlan
from vadmux.trunk.policy import FIFO
from vadmux.trunk.theory import freezeout_theory
from vadmux.units import LINE_RATE, Figures

SURVEY_TALKERS, SURVEY_STEP_S, LONGEST_SURVEY_S = 64, 30, 300
# A canceller costs many times what the rest of a talker does.
_CANCELLED_SURVEY_S = 90
# A faulty line is measured in so many runs, which come to so many talker-seconds in all.
_LINE_RUNS, _LINE_TALKER_S, _LONGEST_LINE_RUN_S = 8, 20_000, 120


def _largest_allowed(run: TrunkRun) -> int:
    """On a very narrow line in format 3, naming more talkers may leave no room for one to speak."""

    def is_allowed(talkers: int) -> bool:
        try:
            run.mix(talkers)
        except VadmuxError:
            return False
        return True

    most = min(MAX_TALKERS, MAX_GAIN * run.plan().bearers)
    return _most_that_fit(is_allowed, most, most)


def _most_that_fit(fits: Callable[[int], bool], guess: int, most: int) -> int:
    """The largest size up to `most` that fits, or 0. Few sizes far from the `guess` are tried."""
    low = high = min(max(guess, 1), most)
    step = max(low // 64, 1)
    while high <= most and fits(high):
        low, high, step = high, min(high + step, most + 1), 2 * step
    while low and not fits(low):
        low, high, step = max(low - step, 0), low, 2 * step
    return low + bisect_left(range(low + 1, high), True, key=lambda talkers: not fits(talkers))


class _Search:
    """Finds the largest trunk within the limits, from a survey of its talkers.

    A `side` of 1 takes the worst that the intervals allow, and -1 the best.
    """

    def __init__(
        self, run: TrunkRun, survey: Survey, max_freezeout: float | None, max_speech_lost: float | None
    ) -> None:
        self._run, self._survey = run, survey
        self._max_freezeout, self._max_speech_lost = max_freezeout, max_speech_lost
        self._most = _largest_allowed(run)

    def by_formula(self, limit: float, side: int) -> int:
        return _most_that_fit(
            lambda talkers: self._formula(talkers, side) <= limit, self._run.plan().bearers, self._most
        )

    def by_measure(self, recordings: Sequence[Recording]) -> list[int]:
        """The best estimate, and the least and the most that it may be."""
        replay, line = Replay(self._run, self._survey.tracks(), self._survey.activity()), Share(0, 0)

        def most(side: int, guess: int) -> int:
            return _most_that_fit(lambda talkers: self._fits(replay, line, talkers, side), guess, self._most)

        limits = [limit for limit in (self._max_freezeout, self._max_speech_lost) if limit is not None]
        best = most(0, self.by_formula(min(limits), 0))
        if best and self._max_speech_lost is not None:
            line = _lost_on_line(replace(self._run, talkers=best), recordings)
            best = most(0, best)
        if not best:
            losses = f"the detector alone loses {replay.missed.value:.2%} of the speech"
            losses += f", and the line {line.value:.2%}" * bool(line.value)
            cause = losses if self._max_speech_lost is not None else "the policy refuses even a lone talker"
            raise VadmuxError(f"no number of talkers is within the limit: {cause}")
        return [best, min(most(1, best), best), max(most(-1, best), best)]

    def _formula(self, talkers: int, side: int) -> float:
        """The freeze-out by formula. It passes every limit if any voice-band data cannot be admitted."""
        mix = self._run.mix(talkers)
        return freezeout_theory(mix.speakers, mix.room, self._survey.activity(side)) + (
            mix.modems > mix.admitted
        )

    def _fits(self, replay: Replay, line: Share, talkers: int, side: int) -> bool:
        usual = self._formula(talkers, 0)
        if usual >= 1:
            return False
        growth = self._formula(talkers, side) / usual if usual else 1

        def within(limit: float | None, figure: str, rest: float = 0) -> bool:
            if limit is None or (usual and not limit):  # any overload passes a limit of 0 in the end
                return limit is None
            while True:
                value, half_width = getattr(replay.losses(talkers), figure)
                excess = rest + value * growth - limit
                if abs(excess) >= 2 * half_width or not replay.refine(talkers):
                    return bool(excess + side * half_width <= 1e-12)

        # The line takes its share of whatever speech is left.
        kept = 1 - min(max(line.value + side * line.half_width, 0), 0.999)
        missed = max(replay.missed.value + side * replay.missed.half_width, 0)
        limit = None if self._max_speech_lost is None else 1 - (1 - self._max_speech_lost) / kept
        return within(self._max_freezeout, "freezeout") and within(limit, "speech", missed)


def _lost_on_line(run: TrunkRun, recordings: Sequence[Recording]) -> Share:
    """The share of speech that the line takes. Outages and restarts count against the run's length."""
    by_chance = run.ber or run.burst_rate or run.slip_rate or run.loss
    timed = run.outages or run.restarts
    if not (by_chance or timed):
        return Share(0, 0)
    seconds = run.seconds if timed else min(_LINE_TALKER_S / run.talkers / _LINE_RUNS, _LONGEST_LINE_RUN_S)
    bare = replace(run, seconds=seconds, detector=ORACLE, detector_settings={}, scored_talkers=0, policy=FIFO)
    seeds = (
        np.random.default_rng([run.seed, 0, 4]).integers(2**62, size=_LINE_RUNS if by_chance else 1).tolist()
    )
    rows = [
        run_trunk(replace(bare, seed=seed, duplex=False), recordings, trace=False).figures for seed in seeds
    ]
    # A period's later datagrams hold no assignment message, but their speech is lost all the same.
    plan = run.plan()
    later = 1 - 1 / math.ceil(plan.period_bytes / MAX_LINE_BYTES) if isinstance(plan, TrunkPlan) else 0
    shares = [
        (row["control_words_lost"] or 0) / PERIOD_RATE / seconds + later * (row["lost_datagram_share"] or 0)
        for row in rows
    ]
    return Share(float(np.mean(shares)), intervals.widest(intervals.of_mean(shares), 0))


def refuse_calls_in_search(erlangs: float | None) -> None:
    if erlangs is not None:
        raise VadmuxError(
            f"{setting('erlangs')} needs {setting('talkers')}, the number of channels; "
            f"{setting('admit_freezeout')} keeps its calls within a limit"
        )


def largest_trunk(
    run: TrunkRun,
    recordings: Sequence[Recording],
    max_freezeout: float | None = None,
    max_speech_lost: float | None = None,
) -> tuple[TrunkRun, Figures]:
    """The run with the most talkers, and how sure that is. Where the formula is in doubt, it has fewer."""
    if max_freezeout is None and max_speech_lost is None:
        raise VadmuxError(f"a search needs {setting('max_freezeout')} or {setting('max_speech_lost')}")
    refuse_calls_in_search(run.erlangs)
    if run.room_varies:
        cause = setting("rate_changes") if run.rate_changes else f"{setting('fec')} on a faulty line"
        raise VadmuxError(
            f"a search cannot foresee the room that {cause} leaves: give {setting('talkers')}, or sweep it"
        )
    require_range("the freeze-out limit", max_freezeout or 0, 0, 0.5)
    require_range("the limit on speech lost", max_speech_lost or 0, 0, 0.5)
    overloaded = replace(run, talkers=_largest_allowed(run))
    measured = max_speech_lost is not None or not overloaded.follows_formula
    survey = Survey(run, recordings, SURVEY_TALKERS, recorded=measured)
    search, gain_theory = _Search(run, survey, max_freezeout, max_speech_lost), None
    longest_s = (
        _CANCELLED_SURVEY_S if run.echo().echo_cancel and run.echo_loss_db is not None else LONGEST_SURVEY_S
    )
    if measured:
        survey.listen(longest_s)
        talkers, fewest, most = search.by_measure(recordings)
    else:
        fewest, most = 0, 1
        while fewest < most and survey.seconds < longest_s:
            survey.listen(SURVEY_STEP_S)
            fewest, best, most = (search.by_formula(max_freezeout or 0, side) for side in (1, 0, -1))
        talkers, gain_theory = fewest, best / (run.bearers or 1000 * (run.line_kbps or 0) / LINE_RATE)
    if not talkers:
        raise VadmuxError("no number of talkers is within the limit: the line has no room for one")
    return replace(run, talkers=talkers), {
        "talkers_at_least": fewest,
        "talkers_at_most": most,
        "gain_theory": gain_theory,
        "search_seconds": survey.seconds,
    }


@checked(recordings=Any)
def most_talkers(
    run: TrunkRun,
    recordings: Recordings,
    max_freezeout: float | None = None,
    keep: Iterable[int] = (),
    max_speech_lost: float | None = None,
    trace: bool | None = None,
) -> TrunkResult:
    """Run the largest trunk whose long-run freeze-out and speech lost are within limits.

    Give either limit or both, as a share from 0 to 1. `run.talkers` is ignored. The run's talkers are not
    those that the search listened to. `keep` and `trace` are as in `run_trunk`.
    """
    recordings = as_recordings(recordings)
    largest, figures = largest_trunk(run, recordings, max_freezeout, max_speech_lost)
    result = run_trunk(largest, recordings, keep, trace=trace)
    return replace(result, figures=result.figures | figures)
