"""Fits the weights of `robust`: python -m scripts.robust.fit [CORPUS]

Writes vadmux/detect/robust_weights.py. Then fits again with each fold of the corpus left out, and prints
the scores on what was left out. Needs flite and the prompts that calls.py names, and takes about 15 minutes.
"""

import sys
from pathlib import Path

import numpy as np

from scripts.robust import network
from scripts.robust.calls import FOLDS, load_sources, random_call
from tests.support import CORPUS, ROOT
from vadmux.detect.gate import gate_all
from vadmux.detect.robust import Robust
from vadmux.detect.robust_cues import HOP, WINDOW, CueTracker
from vadmux.lab.detection import Score, score
from vadmux.lab.labelled import LabelledFolder
from vadmux.units import FRAME_MS, FRAME_SAMPLES

WEIGHTS = ROOT / "vadmux" / "detect" / "robust_weights.py"
CALLS_PER_FOLD, UNITS, UPDATES = 1400, 20, 10_000
# How many frames of lost silence one clipped frame is worth. In a quiet room every clip is heard.
CLIP_COSTS = {"hushed": 24, "quiet": 50, "steady": 7, "unsteady": 3, "recorded": 4, "din": 3, "found": 6}
# A call that opens in mid-word must not be clipped while the noise is still unknown.
OPENING_HOPS, OPENING_COST = 12, 5
# A decision is asked about the audio this long ago, which the gate's 32 ms of look-ahead still covers.
HINDSIGHT_MS = 24


def example(samples, speech, scene):
    """For each hop: the cues, whether the call starts here, the right answer, and the cost of a wrong one."""
    padded = np.concatenate((np.zeros(WINDOW - HOP, np.float32), samples))
    cues = CueTracker().process(np.lib.stride_tricks.sliding_window_view(padded, WINDOW)[::HOP])
    hops = np.arange(len(cues))
    targets = speech[np.maximum((hops + 1) * HOP // FRAME_SAMPLES - 1 - HINDSIGHT_MS // FRAME_MS, 0)]
    clip_costs = CLIP_COSTS[scene] * np.where(hops < OPENING_HOPS, OPENING_COST, 1)
    return cues, hops == 0, targets, np.where(targets, clip_costs, 1).astype(np.float32)


def fitted(folds):
    rng = np.random.default_rng(0)
    examples = [one for fold in folds for one in fold]
    shuffled = (examples[index] for index in rng.permutation(len(examples)))
    columns = map(np.concatenate, zip(*shuffled, strict=True))
    from_cues, from_memory, bias, output = network.fit(rng, *columns, UNITS, UPDATES)
    return np.vstack((from_cues, from_memory, bias)), output


def write(drive, output):
    def row(values):
        return " ".join(f"{value:.3f}" for value in values)

    lines = "".join(f"{row(part)}\n" for part in drive.reshape(-1, UNITS // 2))
    WEIGHTS.write_text(
        '"""The weights of `robust`, written by scripts/robust/fit.py."""\n\n'
        "# For each cue, each unit and a constant: two lines of the units' rates, then two of targets.\n"
        f'DRIVE = """\n{lines}"""\n'
        "# For each unit and a constant.\n"
        f'OUTPUT = """\n{row(output[: UNITS // 2])}\n{row(output[UNITS // 2 :])}\n"""\n'
    )


def scored(weights, recordings):
    total = Score()
    for samples, spans in recordings:
        decisions = Robust(weights=weights).process(samples)
        total += score(gate_all(decisions, Robust.lookahead_ms, Robust.hangover_ms), spans)
    return total


def show(title, scores):
    cells = (
        f"{name} {100 * found.clipped:.2f} / {100 * found.reclaimed:.0f}" for name, found in scores.items()
    )
    print(f"{title}: {', '.join(cells)}", flush=True)


def main(corpus=CORPUS):
    corpus, folds = Path(corpus), []
    for fold in range(FOLDS):
        rng, sources = np.random.default_rng(fold), load_sources(corpus, fold)
        folds.append([example(*random_call(rng, sources)) for _ in range(CALLS_PER_FOLD)])
    paths = [corpus / "labelled", *sorted((corpus / "calls").iterdir())]
    folders = {path.name: list(LabelledFolder(path)) for path in paths}

    weights = fitted(folds)
    write(*weights)
    show("fitted on all", {name: scored(weights, folder) for name, folder in folders.items()})

    held_out = dict.fromkeys(folders, Score())
    for fold in range(FOLDS):
        weights = fitted(folds[:fold] + folds[fold + 1 :])
        scores = {name: scored(weights, folder[fold::FOLDS]) for name, folder in folders.items()}
        show(f"fold {fold} held out", scores)
        held_out = {name: held_out[name] + scores[name] for name in folders}
    show("held out, pooled", held_out)


if __name__ == "__main__":
    main(*sys.argv[1:])
