"""What a trunk of any size loses in the long run, measured without coding any speech.

Each trial draws its talkers from a survey's tracks, each at a random offset, and gives them to the real
allocator. That takes hours of a trunk in seconds. Chance still gives some trials more overload than others.
But the binomial formula gives the mean overload, so that serves as a control variate.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vadmux.lab import intervals
from vadmux.lab.trunk.realign import FrozenSpeech
from vadmux.lab.trunk.settings import TrunkRun
from vadmux.lab.trunk.survey import Tracks
from vadmux.trunk.allocate import Allocator
from vadmux.trunk.levels import Levels
from vadmux.trunk.plan import PERIOD_RATE
from vadmux.trunk.policy import BUILT_IN
from vadmux.trunk.theory import freezeout_theory
from vadmux.units import Array

# A trial is one block that fills the queue, and some that are measured.
_BLOCK_PERIODS, _MOST_BLOCKS, _TALKER_BLOCKS = 5 * PERIOD_RATE, 20, 2000
FEWEST_TRIALS, MOST_TRIALS = 8, 300
# What one size may cost, in talkers' blocks. A policy in Python costs as much as hundreds of talkers.
_BUDGET, _PYTHON_POLICY = 400_000, 400


class Share(NamedTuple):
    """A share from 0 to 1, and the half-width of its 95% interval."""

    value: float
    half_width: float


class Losses(NamedTuple):
    """The share of what wanted a bearer that was frozen out, and the share of the true speech."""

    freezeout: Share
    speech: Share


class Replay:
    """Trials of a survey's tracks on trunks of any size.

    The tracks are drawn with weights that give them the long run's `activity`, not the survey's own.
    """

    def __init__(self, run: TrunkRun, tracks: Tracks, activity: float) -> None:
        self._run, self._sharing, self._length = run, run.sharing(), tracks.wanted.shape[1]
        self._plan = run.plan()
        shares = tracks.wanted.mean(axis=1)
        lean = (activity - shares.mean()) / shares.var() if shares.var() else 0
        weights = np.maximum(1 + lean * (shares - shares.mean()), 0)
        self._weights = weights / weights.sum()
        self._activity = float(self._weights @ shares)
        spoken = tracks.speech.sum(axis=1)
        self._speech = float(self._weights @ spoken) / self._length
        missed = (tracks.speech * ~tracks.wanted).sum(axis=1)
        self.missed = (
            Share(missed.sum() / spoken.sum(), intervals.of_ratio(missed, spoken))
            if spoken.any()
            else Share(0, 0)
        )
        self._windows = [
            sliding_window_view(
                np.ascontiguousarray(np.hstack((each, each[:, :_BLOCK_PERIODS]))), _BLOCK_PERIODS, axis=1
            )
            for each in (tracks.wanted, tracks.speech, *tracks.levels)
        ]
        self._trials: dict[int, list[Array]] = {}

    def losses(self, talkers: int) -> Losses:
        """The losses of a trunk of this size, from its trials so far."""
        if talkers not in self._trials:
            self.refine(talkers)
        overload, *losses = np.array(self._trials[talkers]).T
        mix = self._run.mix(talkers)
        luck = overload - freezeout_theory(mix.speakers, mix.room, self._activity)
        shares = []
        for loss in losses:
            slope = np.cov(luck, loss)[0, 1] / luck.var(ddof=1) if overload.var() else 0
            steadied = loss - slope * luck
            shares.append(Share(max(float(steadied.mean()), 0), intervals.of_mean(steadied)))
        return Losses(*shares)

    def refine(self, talkers: int) -> bool:
        """Double the trials of this size, if that can still be afforded."""
        trials, blocks = (
            self._trials.setdefault(talkers, []),
            min(math.ceil(_TALKER_BLOCKS / talkers), _MOST_BLOCKS),
        )
        cost = (blocks + 1) * (talkers + _PYTHON_POLICY * (self._run.policy not in BUILT_IN))
        most = max(min(_BUDGET // cost, MOST_TRIALS), FEWEST_TRIALS)
        more = range(len(trials), min(max(2 * len(trials), FEWEST_TRIALS), most))
        trials += [self._trial(talkers, number, blocks) for number in more]
        return bool(more)

    def _trial(self, talkers: int, number: int, blocks: int) -> Array:
        """The shares of overload, of freeze-out and of speech frozen out."""
        speakers, _, _, room = self._run.mix(talkers)
        # Trials of different sizes share their first talkers, so that chance does not hide the difference.
        picks, places = np.random.default_rng([self._run.seed, 0, 3, number]).spawn(2)
        tracks = picks.choice(len(self._weights), speakers, p=self._weights)
        starts = places.integers(self._length, size=speakers)
        allocator = Allocator(replace(self._plan, talkers=speakers), self._sharing)
        frozen_speech, sums = FrozenSpeech(speakers, self._sharing.max_wait_periods), np.zeros(3)
        for block in range(blocks + 1):
            at = (starts + block * _BLOCK_PERIODS) % self._length
            wanted, speech, *levels = (np.ascontiguousarray(each[tracks, at].T) for each in self._windows)
            shared = allocator.process(wanted, Levels(*levels) if levels else None, capacity=room)
            frozen = shared.wanted & ~shared.granted
            lost = frozen_speech.process(speech, frozen, shared.lags).sum()
            if block:
                overload = np.maximum(np.count_nonzero(wanted, axis=1) - room, 0).sum()
                sums += overload, np.count_nonzero(frozen), lost
        usual = np.maximum([self._activity, self._activity, self._speech], 1e-9)
        return sums / (usual * speakers * blocks * _BLOCK_PERIODS)
