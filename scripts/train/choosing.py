"""Chooses among tuned weights of `robust`, and sets their threshold, on held-out scenes.

In each group of ordinary scenes, a candidate must stay within an allowance of the base's scores. Of those
that do, the winner has the least error under drones (see drones.py) and on speech from the first sample. If
none does, the nearest wins.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from scripts.train.drones import DRONE_KINDS, DRONES, HARD_DRONES
from scripts.train.examples import BATCH_SCENES, batch_of_scenes
from scripts.train.scenes import DRILLS, GENERAL, NO, YES
from vadmux.detect.gate import gate_all
from vadmux.detect.robust import Robust
from vadmux.detect.trained.network import SPEECH, Weights
from vadmux.lab.detectors.scores import Score
from vadmux.units import Array, Flags, Samples

Arrays: TypeAlias = Mapping[str, Array]
Scores: TypeAlias = Mapping[str, Score]

_SCENES = ((GENERAL, 800), (DRILLS, 96), (DRONES, 400), (HARD_DRONES, 160))
# Added to the log odds of speech, which is the same as lowering the threshold.
_SHIFTS = (-0.2, -0.1, 0.0, 0.1)
_GROUPS = {
    **dict.fromkeys(("hushed", "steady", "drowned", "hiss", "loud hiss"), "steady"),
    **dict.fromkeys(("calm", "even", "noisy", "din"), "surroundings"),
    "plain": "nobody",
}
_MORE_CLIPPED, _LESS_RECLAIMED = 0.0015, 0.01
# The targets under a drone. Each error counts as a multiple of its target.
_TARGET_CLIPPED, _TARGET_UNRECLAIMED = 0.015, 0.2


class Trial(NamedTuple):
    """A batch of scenes: `samples` as [sample, scene], and their labels as [scene, frame]."""

    samples: Samples
    wanted: Flags
    silent: Flags
    groups: list[str]


def set_aside_trials(train: Path, seed: int) -> list[Trial]:
    trials: list[Trial] = []
    for mix, count in _SCENES:
        for _ in range(count // BATCH_SCENES):
            scenes = batch_of_scenes(train, "set aside", mix, seed, len(trials))
            answers = np.stack([scene.answers for scene in scenes])
            wanted = (answers == YES).any(axis=-1)
            samples = np.stack([scene.samples for scene in scenes], axis=1, dtype=np.float32)
            groups = [_GROUPS.get(scene.kind, scene.kind) for scene in scenes]
            trials.append(Trial(samples, wanted, (answers[..., SPEECH] == NO) & ~wanted, groups))
    return trials


def scores_of(arrays: Arrays, trials: Sequence[Trial]) -> Scores:
    """Score the whole detector, with its guard and its gate, in each group of scenes."""
    scores: dict[str, Score] = {}
    detector, weights = Robust(), Weights(arrays)
    for trial in trials:
        decisions = detector.bank_with(weights, BATCH_SCENES).process(trial.samples)
        for decided, wanted, silent, group in zip(
            decisions.T, trial.wanted, trial.silent, trial.groups, strict=True
        ):
            sent = gate_all(decided, detector.lookahead_ms, detector.hangover_ms)
            scores[group] = scores.get(group, Score()) + Score(
                speech_frames=wanted.sum(),
                silent_frames=silent.sum(),
                reclaimed_frames=(silent & ~sent).sum(),
                middle_frames=(wanted & ~sent).sum(),
            )
    return scores


def rank(scores: Scores, base: Scores) -> tuple[float, float]:
    """A sort key, lowest best: the excess over the allowances, then the error in the drone scenes."""
    excess = sum(
        max((scores[group].clipped - base[group].clipped) / _MORE_CLIPPED - 1, 0)
        + max((base[group].reclaimed - scores[group].reclaimed) / _LESS_RECLAIMED - 1, 0)
        for group in base
        if group not in DRONE_KINDS
    )
    targeted = (scores[group] for group in DRONE_KINDS)
    return excess, sum(
        one.clipped / _TARGET_CLIPPED + (1 - one.reclaimed) / _TARGET_UNRECLAIMED for one in targeted
    )


def _shifted(arrays: Arrays, shift: float) -> Arrays:
    output = arrays["output"].copy()
    output[-1, SPEECH] += shift
    return {**arrays, "output": output}


def _report(name: str, scores: Scores, base: Scores) -> None:
    cells = (f"{group} {one.clipped:.2%} / {one.reclaimed:.1%}" for group, one in sorted(scores.items()))
    excess, error = rank(scores, base)
    print(f"{name}: excess {excess:.2f}, error {error:.2f}; {', '.join(cells)}", flush=True)


def choose(base: Arrays, candidates: Mapping[str, Arrays], trials: Sequence[Trial]) -> Arrays:
    reference, ranks = scores_of(base, trials), {}
    _report("base", reference, reference)
    for name, arrays in candidates.items():
        for shift in _SHIFTS:
            scores = scores_of(_shifted(arrays, shift), trials)
            _report(f"{name}, shifted by {shift}", scores, reference)
            ranks[name, shift] = rank(scores, reference)
    name, shift = min(ranks, key=ranks.__getitem__)
    print(f"chose {name}, shifted by {shift}")
    return _shifted(candidates[name], shift)
