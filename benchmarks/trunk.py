"""The figures of trunks in docs/measurements.md: python -m benchmarks.trunk [PART ...]"""

import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import fmean, median

from testbed.places import CORPUS, need_folder
from vadmux import TrunkRun, load_recordings, most_talkers, run_trunk
from vadmux.lab.trunk.search import largest_trunk
from vadmux.traffic.recording import Recording
from vadmux.traffic.timing import read_timing
from vadmux.units import Figures

SEEDS = range(20)
WITH_INTERVALS = (
    "activity",
    "freezeout",
    "speech_lost",
    "bits_per_sample",
    "data_goodput_kbps",
    "data_delay_ms",
)


def recordings(folder: str) -> list[Recording]:
    return load_recordings(need_folder(CORPUS / folder))


def shown(figures: Figures, name: str, scale: float = 100, digits: int = 2) -> str:
    return f"{scale * (figures[name] or 0):.{digits}f} ± {scale * (figures[f'{name}_ci'] or 0):.{digits}f}"


def gain() -> Iterator[str]:
    """What 24 bearers carry, on real speech."""
    for folder, detector, talkers, dropping in (
        ("phone", "stepsize", 40, False),
        ("noisy/30db", "stepsize", 40, False),
        ("noisy/15db", "stepsize", 40, False),
        ("noisy/15db", "robust", 40, False),
        ("talkers", "stepsize", 40, False),
        ("talkers", "stepsize", 72, True),
        ("talkers", "stepsize", 96, True),
    ):
        run, speech = (
            TrunkRun(talkers, 24, seconds=600, detector=detector, bit_dropping=dropping),
            recordings(folder),
        )
        figures = run_trunk(run, speech).figures
        line = f"{folder}, {detector}, {talkers}: activity {shown(figures, 'activity', 1, 3)}, "
        line += f"freeze-out {shown(figures, 'freezeout')}%, lost {shown(figures, 'speech_lost')}%, "
        line += f"bits {shown(figures, 'bits_per_sample', 1)}"
        if folder == "talkers":
            scored = run_trunk(replace(run, seconds=60, scored_talkers=20), speech).figures
            line += f", PESQ {shown(scored, 'pesq', 1)}"
        yield line


def timing() -> Iterator[str]:
    """The formula beside measured conversations, and beside the model with their activity."""
    for name in ("alimeeting", "spjallromur"):
        measured = read_timing(need_folder(CORPUS / "timing") / f"{name}.rttm")
        talkers = round(20 / measured.activity)
        run = TrunkRun(talkers, 24, measured.activity, seconds=1800, detector="oracle")
        for label, each in (name, replace(run, timing=measured)), ("the model", run):
            figures = run_trunk(each, load_recordings()).figures
            yield (
                f"{label}, {talkers} talkers: activity {figures['activity']:.3f}, "
                f"freeze-out {shown(figures, 'freezeout')}%, formula {figures['freezeout_theory']:.2%}, "
                f"clips {figures['clip_mean_ms']:.0f} ms on average, 95% under {figures['clip_p95_ms']} ms"
            )


def intervals() -> Iterator[str]:
    """In how many of 20 seeds each interval of a minute's run covers a run of an hour."""
    model, phone = TrunkRun(14, 6, seconds=60), recordings("phone")
    for label, run in (
        ("model", model),
        ("timing", replace(model, timing=read_timing(need_folder(CORPUS / "timing") / "alimeeting.rttm"))),
        ("whole calls", replace(model, bearers=4, whole_calls=True)),
    ):
        truth = run_trunk(replace(run, seconds=3600, seed=1000), phone).figures
        rows = [run_trunk(replace(run, seed=seed), phone).figures for seed in SEEDS]
        for name in WITH_INTERVALS:
            pairs = [(abs((row[name] or 0) - (truth[name] or 0)), row[f"{name}_ci"] or 0) for row in rows]
            covered, width = (
                sum(error <= reach for error, reach in pairs),
                median(reach for _, reach in pairs),
            )
            ideal = 1.96 * fmean(error**2 for error, _ in pairs) ** 0.5
            yield f"{label}, {name}: {covered} of {len(rows)}" + (
                f", {width / ideal:.1f} x the least width" if ideal > 1e-9 else ""
            )


def search() -> Iterator[str]:
    """What the search answers over 20 seeds, and the freeze-out of its largest answer in a long run."""
    speech = recordings("talkers")
    for bearers in (4, 8, 24):
        runs = [largest_trunk(TrunkRun(1, bearers, seconds=5, seed=seed), speech, 0.005)[0] for seed in SEEDS]
        most = max(run.talkers for run in runs)
        figures = run_trunk(TrunkRun(most, bearers, seconds=1800, seed=1000), speech).figures
        yield (
            f"{bearers} bearers: {min(run.talkers for run in runs)} to {most} talkers; "
            f"{shown(figures, 'freezeout')}%, formula {figures['freezeout_theory']:.2%}"
        )


def labels() -> Iterator[str]:
    """The most talkers on 24 bearers at 0.5% freeze-out, with the labels and without them."""
    for folder in ("phone", "meetings", "noisy/30db", "noisy/15db", "noisy/5db"):
        labelled = recordings(folder)
        with tempfile.TemporaryDirectory() as bare:
            for path in (CORPUS / folder).glob("*.flac"):
                (Path(bare) / path.name).symlink_to(path.resolve())
            found = [
                largest_trunk(TrunkRun(1, 24), each, 0.005)[0] for each in (labelled, load_recordings(bare))
            ]
        yield f"{folder}: {found[0].talkers} talkers with labels, {found[1].talkers} without"


def policies() -> Iterator[str]:
    """Means over three seeds of a minute, in which both policies hear the same talkers."""
    for folder, talkers in ("talkers", 48), ("phone", 48), ("noisy/15db", 40):
        speech = recordings(folder)
        for policy in "fifo", "faintest":
            run = TrunkRun(talkers, 24, policy=policy, scored_talkers=8)
            rows = [run_trunk(replace(run, seed=seed), speech).figures for seed in range(3)]
            lost, pesq = ([row[name] or 0 for row in rows] for name in ("speech_lost", "pesq"))
            each = ", ".join(f"{share:.2%} and {score:.2f}" for share, score in zip(lost, pesq, strict=True))
            yield f"{folder}, {talkers}, {policy}: lost {fmean(lost):.2%}, PESQ {fmean(pesq):.2f} ({each})"


def waiting() -> Iterator[str]:
    """The most talkers at 0.5% freeze-out, and a run of ten minutes with that many."""
    speech = recordings("talkers")
    for bearers in 8, 24:
        for wait_ms in 250, 500:
            figures = most_talkers(
                TrunkRun(1, bearers, seconds=600, max_wait_ms=wait_ms), speech, 0.005
            ).figures
            yield (
                f"{bearers} bearers, {wait_ms} ms: {figures['talkers']} talkers "
                f"({figures['talkers_at_least']} to {figures['talkers_at_most']}), "
                f"freeze-out {shown(figures, 'freezeout')}%, "
                f"mean wait {shown(figures, 'wait_mean_ms', 1, 0)} ms"
            )


PARTS = {part.__name__: part for part in (gain, timing, intervals, search, labels, policies, waiting)}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"{__doc__}\nThe parts are {', '.join(PARTS)}.")
    for part in sys.argv[1:] or PARTS:
        for result in PARTS[part]():
            print(f"{part}: {result}", flush=True)
