"""The search for the most talkers within a freeze-out limit.

Overloads are rare, so trying each size of trunk would take hours to tell neighbours apart. But talkers are
independent, so long-run freeze-out follows from one talker's activity by the binomial law, whatever the
timing. The search measures that activity on talkers of its own until its interval leaves one answer.
"""

import dataclasses
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from vadmux.errors import require_range
from vadmux.lab import intervals
from vadmux.lab.recording import Recording
from vadmux.lab.trunk.load import Load
from vadmux.lab.trunk.run import TrunkResult, run_trunk
from vadmux.lab.trunk.settings import TrunkRun
from vadmux.trunk.gating import WARM_UP_S
from vadmux.trunk.plan import MAX_GAIN, MAX_TALKERS, TrunkPlan
from vadmux.trunk.theory import freezeout_theory
from vadmux.units import FRAME_RATE, Figures

SURVEY_TALKERS, SURVEY_STEP_S, LONGEST_SURVEY_S = 64, 30, 300
_BLOCK_FRAMES = 250


def talkers_within(run: TrunkRun, max_freezeout: float, activity: Callable[[TrunkPlan], float]) -> int:
    """The most that the formula allows, given the activity on a trunk of each size."""
    most = min(MAX_TALKERS, MAX_GAIN * run.bearers)

    def freezeout(talkers: int) -> float:
        plan = TrunkPlan(talkers, run.bearers, run.bit_dropping)
        return freezeout_theory(talkers, plan.capacity, min(max(activity(plan), 1e-6), 1))

    return bisect_right(range(1, most + 1), max_freezeout, key=freezeout)


def largest_trunk(
    run: TrunkRun, recordings: Sequence[Recording], max_freezeout: float
) -> tuple[TrunkRun, Figures]:
    """The run with the most talkers, and how sure that is. If the survey ends undecided, the fewer."""
    require_range("the freeze-out limit", max_freezeout, 0, 0.5)
    load = Load(run, recordings, SURVEY_TALKERS, stream=1)
    last = load.speak(WARM_UP_S * FRAME_RATE)[2][-1:]
    added, onsets, seconds = np.zeros(SURVEY_TALKERS), np.zeros(SURVEY_TALKERS), 0

    def bound(plan: TrunkPlan, side: int) -> float:
        # The true activity is known, so only what the gate and whole periods add to it is measured.
        extra = (added + onsets * (plan.period_frames - 1)) / (seconds * FRAME_RATE)
        return load.activity + float(extra.mean()) + side * intervals.of_mean(extra)

    while True:
        for _ in range(SURVEY_STEP_S * FRAME_RATE // _BLOCK_FRAMES):
            _, pattern, speech = load.speak(_BLOCK_FRAMES)
            added += speech.sum(axis=0) - pattern.sum(axis=0)
            onsets += (speech & ~np.concatenate((last, speech[:-1]))).sum(axis=0)
            last = speech[-1:]
        seconds += SURVEY_STEP_S
        fewest = talkers_within(run, max_freezeout, lambda plan: bound(plan, 1))
        most = talkers_within(run, max_freezeout, lambda plan: bound(plan, -1))
        if fewest == most or seconds >= LONGEST_SURVEY_S:
            return dataclasses.replace(run, talkers=fewest), {
                "talkers_at_most": most,
                "gain_theory": talkers_within(run, max_freezeout, lambda plan: bound(plan, 0)) / run.bearers,
                "search_seconds": seconds,
            }


def most_talkers(
    run: TrunkRun, recordings: Sequence[Recording], max_freezeout: float, keep: Iterable[int] = ()
) -> TrunkResult:
    """Run the largest trunk whose long-run freeze-out, a share from 0 to 1, is within the limit.

    `run.talkers` is ignored. The run's talkers are not those that the search listened to.
    """
    largest, figures = largest_trunk(run, recordings, max_freezeout)
    result = run_trunk(largest, recordings, keep)
    return dataclasses.replace(result, figures=result.figures | figures)
