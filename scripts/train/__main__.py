"""Makes a detector's weights: python -m scripts.train {stepsize,robust} [--train FOLDER] [--seed N]"""

import argparse
from pathlib import Path

import numpy as np

from scripts.train.examples import Examples, joined, make_examples
from scripts.train.fitting import Weights, fit
from scripts.train.recipes import RECIPES
from testbed.places import CORPUS, ROOT


def main() -> None:
    parser = argparse.ArgumentParser(description="Train a detector, and write its weights into the package.")
    parser.add_argument("detector", choices=RECIPES)
    parser.add_argument("--train", type=Path, default=CORPUS / "train", help="holds talkers/ and noise/")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    recipe = RECIPES[options.detector]
    weights: Weights = {}
    examples: list[Examples] = []
    for seed, phase in enumerate(recipe.phases, options.seed):
        examples = [
            joined([*examples, make_examples(options.detector, options.train, phase.mix, seed, phase.scenes)])
        ]
        weights = fit(examples[0], recipe, phase, seed, weights)
    np.savez(ROOT / "vadmux" / "detect" / options.detector / "weights.npz", allow_pickle=False, **weights)


if __name__ == "__main__":
    main()
