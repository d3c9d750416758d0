"""Scenes turned into what a network trains on, by the very kernels that will run it."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scripts.train.scenes import EITHER, HOPS, YES, Mix, Scene, random_scene
from scripts.train.sources import Part, load_sources
from vadmux.detect.robust.features import SpectralFeatures
from vadmux.detect.stepsize.features import CoderFeatures
from vadmux.detect.trained.bank import Features
from vadmux.detect.trained.levels import HOP_FRAMES
from vadmux.units import Array

FEATURES: dict[str, Callable[[int], Features]] = {"stepsize": CoderFeatures, "robust": SpectralFeatures}
BATCH_SCENES = 16
_sources = cache(load_sources)


class Examples(NamedTuple):
    """Training data from many scenes.

    `features` is [scene, hop, feature], and `answers` is [scene, hop, output]. `kinds` has each scene's kind.
    """

    features: Array
    answers: Array
    kinds: Array


def joined(parts: list[Examples]) -> Examples:
    return Examples(*map(np.concatenate, zip(*parts, strict=True)))


def _answers_by_hop(answers: Array) -> Array:
    """Label each hop with the answer for the hop before it, the oldest that the look-ahead can still save."""
    hops = answers.reshape(HOPS, HOP_FRAMES, -1)
    by_hop = np.where((hops == YES).any(axis=1), YES, (hops == EITHER).any(axis=1) * EITHER).astype(np.int8)
    return np.concatenate((by_hop[:1], by_hop[:-1]))


def batch_of_scenes(train: Path, part: Part, mix: Mix, seed: int, index: int) -> list[Scene]:
    rng = np.random.default_rng([seed, index])
    return [random_scene(rng, _sources(train, part), mix) for _ in range(BATCH_SCENES)]


def _batch(detector: str, train: Path, part: Part, mix: Mix, seed: int, index: int) -> Examples:
    scenes = batch_of_scenes(train, part, mix, seed, index)
    features, _ = FEATURES[detector](BATCH_SCENES).process(
        np.stack([scene.samples for scene in scenes], axis=1)
    )
    answers = np.stack([_answers_by_hop(scene.answers) for scene in scenes])
    return Examples(
        features.transpose(2, 0, 1).astype(np.float16), answers, np.array([one.kind for one in scenes])
    )


def make_examples(detector: str, train: Path, part: Part, mix: Mix, seed: int, scenes: int) -> Examples:
    """Generate examples on all cores. The result is the same for any number of cores."""
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        make = partial(_batch, detector, train, part, mix, seed)
        return joined(list(pool.map(make, range(scenes // BATCH_SCENES))))
