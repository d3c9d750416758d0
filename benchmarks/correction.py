"""The FEC figures of docs/measurements.md, on the simulated line.

python -m benchmarks.correction [PART ...] [--talkers FOLDER] [--runs N]
"""

import argparse
import itertools
from collections.abc import Iterator
from random import Random
from statistics import fmean
from typing import Any

import numpy as np

from testbed.crosstalk import faulty_run
from testbed.faulty_calls import arrives_identical
from testbed.line_pair import LinePair
from testbed.places import CORPUS, need_folder
from vadmux import LineSettings, TrunkRun, VoiceSettings, decode, encode, load_recordings, run_trunk, simulate
from vadmux.call.terminal import CallTerminal
from vadmux.lab.quality import pesq_score
from vadmux.line import Line
from vadmux.media.audio import audio_files, read_audio
from vadmux.terminal import Terminal
from vadmux.trunk.plan import TrunkPlan
from vadmux.trunk.terminal import TrunkTerminal
from vadmux.units import Samples
from vadmux.wire.fec.level import DESIGN_RATES
from vadmux.wire.floor import FLOOR_KBPS


def _with_and_without(talkers: list[Samples], faults: dict[str, Any], plain_data: bool = True) -> str:
    """Each reader is one call, which carries 50 kB."""
    results = []
    for fec in False, True:
        rows = []
        for seed, said in enumerate(talkers):
            data = Random(seed).randbytes(50_000 * (fec or plain_data))
            call = simulate(said, data, voice=VoiceSettings(fec=fec), line=LineSettings(**faults, seed=seed))
            figures = (call.figures.get(name) or 0 for name in ("data_efficiency", "misplayed_frames"))
            rows.append((pesq_score(said, call.samples), *figures))
        pesq, efficiency, misplayed = np.mean(rows, axis=0)
        results.append(f"PESQ {pesq:.3f}, efficiency {efficiency:.3f}, {misplayed * len(rows):.0f} misplayed")
    return f"{faults}: plain {results[0]}; corrected {results[1]}"


def _call(talkers: list[Samples], options: argparse.Namespace) -> Iterator[str]:
    for ber in 0, 1e-3, 1e-2, 2e-2:
        yield _with_and_without(talkers, {"ber": ber}, plain_data=ber <= 1e-3)


def _bursts(talkers: list[Samples], options: argparse.Namespace) -> Iterator[str]:
    kinds: list[dict[str, Any]] = [{"burst_rate": 1}, {"burst_rate": 1, "burst_ms": 1}, {"slip_rate": 1}]
    for faults in kinds:
        yield _with_and_without(talkers, faults)


def _following(talkers: list[Samples], options: argparse.Namespace) -> Iterator[str]:
    """The time from a change of the error rate until both ends send at its FEC level. Nobody pauses."""
    voice, plan = VoiceSettings("always", fec=True), TrunkPlan(8, 4)
    for kind in "call", "trunk":
        ends: list[Terminal] = [
            CallTerminal(voice, dialler, 1) if kind == "call" else TrunkTerminal(plan, voice, dialler, 1)
            for dialler in (True, False)
        ]
        said = np.tile(talkers[0][:, None], ends[0].channels)
        pair, times = LinePair(ends[0], ends[1], said, 1 if kind == "call" else plan.bearers, 100), []
        for level in [0, *[1, 0, 4, 0, 5, 1, 4, 2, 3, 0] * 3]:
            pair.set_faults(LineSettings(ber=DESIGN_RATES[level]))
            wanted = {level}
            times.append(pair.run(9, lambda: {end.adaptation.level for end in ends} == wanted))  # type: ignore[union-attr] # noqa: B023
            pair.run(2)
        yield f"{kind}, 100 ms each way: mean {fmean(times[1:]):.2f} s, longest {max(times):.2f} s"


def _trunk(talkers: list[Samples], options: argparse.Namespace) -> Iterator[str]:
    recordings = load_recordings(options.talkers)
    sizes = {(40, 24, 20, 8): (0, 1e-2), (1000, 600, 5, 0): (1e-2,)}
    for (count, bearers, seconds, scored), rates in sizes.items():
        for ber, fec in itertools.product(rates, (False, True)):
            run = TrunkRun(count, bearers, seconds=seconds, scored_talkers=scored, ber=ber, fec=fec)
            figures = run_trunk(run, recordings).figures
            names = "pesq", "speech_lost", "control_words_lost", "data_goodput_kbps", "parity_share"
            shown = ", ".join(f"{name} {figures.get(name) or 0:.4g}" for name in names)
            yield f"{count} on {bearers}, BER {ber:g}, {'corrected' if fec else 'plain'}: {shown}"


def _captures(talkers: list[Samples], options: argparse.Namespace) -> Iterator[str]:
    data = Random(0).randbytes(100_000)
    for level, ber in list(enumerate(DESIGN_RATES))[1:]:
        line = encode(talkers[0], data, fec_strength=level)
        lines = (Line(LineSettings(ber, seed=seed)).carry(line)[0].data for seed in range(20))
        whole = sum(decode(each).data == data for each in lines)
        yield f"FEC level {level} at BER {ber:g}: 100 kB came whole from {whole} of 20 captures"


def _faulty_calls(talkers: list[Samples], options: argparse.Namespace) -> Iterator[str]:
    runs = range(options.runs)
    failed = [seed for seed in runs if not arrives_identical(seed, talkers, FLOOR_KBPS[seed % 3], fec=True)]
    yield f"{len(runs) - len(failed)} of {len(runs)} identical; failed: {failed}"


def _faulty_trunks(talkers: list[Samples], options: argparse.Namespace) -> Iterator[str]:
    outcomes = [faulty_run(seed, fec=True) for seed in range(options.runs)]
    own, _, others, delivered, stuck = map(sum, zip(*outcomes, strict=True))
    yield f"{own:,} windows of the listener's own talker, and {others} of another"
    yield f"{delivered:,} bytes were delivered, none of them wrong; data stayed stuck in {stuck} runs"


PARTS = {
    part.__name__[1:]: part
    for part in (_call, _bursts, _following, _trunk, _captures, _faulty_calls, _faulty_trunks)
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure error correction on a faulty line.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; default: all")
    parser.add_argument("--talkers", type=need_folder, default=str(CORPUS / "talkers"), help="clean speech")
    parser.add_argument("--runs", type=int, default=1000, help="how many faulty calls, and trunks")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part called {unknown.pop()}")
    talkers = [read_audio(path) for path in audio_files(options.talkers)]
    for name in options.parts or PARTS:
        for line in PARTS[name](talkers, options):
            print(f"{name}: {line}", flush=True)


if __name__ == "__main__":
    main()
