"""Makes a detector's weights: python -m scripts.train {stepsize,robust} [--base FILE] [--seed N]"""

import argparse
from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path

import numpy as np

from scripts.train.choosing import choose, set_aside_trials
from scripts.train.examples import Examples, joined, make_examples
from scripts.train.fitting import Weights, fit
from scripts.train.recipes import RECIPES, TUNINGS
from scripts.train.scenes import Mix
from scripts.train.sources import Part
from testbed.places import CORPUS, ROOT

# So that tuning repeats no scene of the phases before it.
_TUNING_SEED = 10


def _examples(
    detector: str, train: Path, part: Part, scenes: Sequence[tuple[Mix, int]], seed: int
) -> Iterator[Examples]:
    for (mix, size), own_seed in zip(scenes, count(seed)):
        yield make_examples(detector, train, part, mix, own_seed, size)


def trained(detector: str, train: Path, first_seed: int) -> Weights:
    recipe = RECIPES[detector]
    part: Part = "fitted" if detector == "robust" else "all"
    weights: Weights = {}
    examples: list[Examples] = []
    for seed, phase in enumerate(recipe.phases, first_seed):
        examples = [joined([*examples, *_examples(detector, train, part, phase.scenes, seed)])]
        weights = fit(examples[0], recipe, phase, seed, weights)
    return weights


def tuned(base: Weights, train: Path, seed: int) -> Weights:
    weights, candidates = base, {}
    examples: list[Examples] = []
    for index, phase in enumerate(TUNINGS):
        examples = [joined([*examples, *_examples("robust", train, "fitted", phase.scenes, seed + index)])]
        weights = fit(examples[0], RECIPES["robust"], phase, seed + index, weights, base)
        candidates[f"tuning {index + 1}"] = weights
    return dict(choose(base, candidates, set_aside_trials(train, seed)))


def main() -> None:
    parser = argparse.ArgumentParser(description="Train a detector, and write its weights into the package.")
    parser.add_argument("detector", choices=RECIPES)
    parser.add_argument("--train", type=Path, default=CORPUS / "train", help="holds talkers/ and noise/")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--base", type=Path, help="weights of robust to tune, in place of training anew")
    options = parser.parse_args()
    if options.base and options.detector != "robust":
        parser.error("only robust is tuned from a base")
    if options.base and not options.base.is_file():
        parser.error(f"no such file: {options.base}")
    weights = (
        dict(np.load(options.base))
        if options.base
        else trained(options.detector, options.train, options.seed)
    )
    if options.detector == "robust":
        weights = tuned(weights, options.train, options.seed + _TUNING_SEED)
    np.savez(ROOT / "vadmux" / "detect" / options.detector / "weights.npz", allow_pickle=False, **weights)


if __name__ == "__main__":
    main()
