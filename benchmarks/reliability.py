"""The figures of the data channel in docs/measurements.md, on the simulated line.

python -m benchmarks.reliability [PART ...] [--calls FOLDER] [--clean FOLDER] [--runs N]
"""

import argparse
import itertools
import time
from collections.abc import Iterator
from statistics import fmean

import numpy as np

from testbed.faulty_calls import (
    EFFICIENCY_LINES,
    answered_call,
    arrives_identical,
    busy_call,
    efficiency,
    memory_by_block,
    relock_times_ms,
)
from testbed.places import CORPUS, need_folder
from testbed.references import through_g722
from vadmux.api.link import simulate
from vadmux.lab.quality import pesq_score
from vadmux.line import LineSettings
from vadmux.media.audio import audio_files, read_audio
from vadmux.media.sample import SAMPLE_CALL
from vadmux.units import SAMPLE_RATE, Samples
from vadmux.voice import VoiceSettings


def _repeats(call: Samples, minutes: float) -> int:
    return max(1, round(minutes * 60 * SAMPLE_RATE / len(call)))


def _delivery(calls: list[Samples], options: argparse.Namespace) -> Iterator[str]:
    for floor in (0, 6, 12):
        failed = [seed for seed in range(options.runs) if not arrives_identical(seed, calls, floor)]
        yield f"floor {floor}: {options.runs - len(failed)} of {options.runs} identical; failed: {failed}"


def _floor(calls: list[Samples], options: argparse.Namespace) -> Iterator[str]:
    """Unbroken speech both ways, and a writer who never stops."""
    files = [read_audio(path) for path in audio_files(options.clean)] if options.clean else calls
    for floor in (0, 6, 12):
        voice = VoiceSettings("always", data_floor_kbps=floor)
        results = [simulate(said, bytes(len(said) // 4), voice=voice, far_samples=said) for said in files]
        pesq = fmean(pesq_score(said, result.samples) for said, result in zip(files, results, strict=True))
        rate = fmean(result.figures["call_goodput_bps"] or 0 for result in results)
        yield f"floor {floor}: {rate / 1000:.1f} kbps, PESQ {pesq:.2f}"
    for faults in (LineSettings(ber=1e-3), LineSettings(ber=1e-2), LineSettings(ber=1e-3, slip_rate=0.5)):
        figures = answered_call(calls[0], _repeats(calls[0], 10), faults).run(run_on=False)
        yield (
            f"{figures['seconds']:.0f} s at BER {faults.ber:g} with {faults.slip_rate:g} slips a second: "
            + (
                f"{figures['floor_share']:.0%} bit-stolen, {figures['misplayed_frames']} frames misplayed, "
                f"{figures['lost_frames']} lost"
            )
        )


def _efficiency(calls: list[Samples], options: argparse.Namespace) -> Iterator[str]:
    for (name, faults), size in itertools.product(EFFICIENCY_LINES.items(), (20_000, 100_000)):
        values = [efficiency(calls[seed % len(calls)], size, faults, seed) for seed in range(30)]
        yield f"{name}, {size // 1000} kB: mean {fmean(values):.3f}, worst of 30 {min(values):.3f}"


def _speech(calls: list[Samples], options: argparse.Namespace) -> Iterator[str]:
    files = [read_audio(path) for path in audio_files(options.clean)] if options.clean else calls
    for ber in (0, 1e-4, 1e-3):
        ours, theirs = [], []
        for said, seed in itertools.product(files, range(3 if ber else 1)):
            line = LineSettings(ber=ber, seed=seed)
            ours.append(pesq_score(said, simulate(said, voice=VoiceSettings("always"), line=line).samples))
            theirs.append(pesq_score(said, through_g722(said, ber, seed)))
        yield f"PESQ at BER {ber:g}: {fmean(ours):.2f}; G.722 at 56 kbps {fmean(theirs):.2f}"


def _sync(calls: list[Samples], options: argparse.Namespace) -> Iterator[str]:
    figures = busy_call(calls[0], _repeats(calls[0], 60), LineSettings(ber=1e-3)).run(run_on=False)
    yield (
        f"{figures['seconds']:.0f} s at BER 1e-3 with data flowing: {figures['sync_losses']} sync losses, "
        f"{figures['misplayed_frames']} silent frames played as speech, {figures['lost_frames']} frames lost"
    )
    for ber in (0, 1e-3):
        times = relock_times_ms(calls[0], ber, 3000)
        median, slow = np.percentile(times, [50, 99])
        yield f"lock after a slip, BER {ber:g}: median {median:g} ms, 99% {slow:g}, worst {max(times)} ms"


def _memory(calls: list[Samples], options: argparse.Namespace) -> Iterator[str]:
    for detector, minutes in itertools.product(("always", "stepsize"), (6, 60)):
        held = memory_by_block(busy_call(calls[0], _repeats(calls[0], minutes), LineSettings(), detector))
        yield f"{detector}, endless data, {minutes} minutes: at most {max(held) / 1e6:.2f} MB held"


def _speed(calls: list[Samples], options: argparse.Namespace) -> Iterator[str]:
    for ber in (0, 1e-4, 1e-3):
        call = busy_call(calls[0], _repeats(calls[0], 6), LineSettings(ber=ber))
        started = time.process_time()
        call.run(run_on=False)
        speed = call.seconds / (time.process_time() - started)
        yield f"endless data at BER {ber:g}: {speed:.0f} times real time"


PARTS = {
    part.__name__[1:]: part for part in (_delivery, _floor, _efficiency, _speech, _sync, _memory, _speed)
}


def main() -> None:
    calls, clean = (
        path if path.is_dir() else None for path in (CORPUS / "calls/room-40db", CORPUS / "clean")
    )
    parser = argparse.ArgumentParser(description="Measure the data channel and speech on a faulty line.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; default: all")
    parser.add_argument("--calls", type=need_folder, default=calls, help="a folder of calls, with pauses")
    parser.add_argument("--clean", type=need_folder, default=clean, help="a folder of clean speech, for PESQ")
    parser.add_argument("--runs", type=int, default=1000, help="how many mixed calls")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part called {unknown.pop()}")
    paths = audio_files(options.calls) if options.calls else [SAMPLE_CALL]
    print("calls:", ", ".join(path.name for path in paths))
    recordings = [read_audio(path) for path in paths]
    simulate(recordings[0][:SAMPLE_RATE])
    for name in options.parts or PARTS:
        for line in PARTS[name](recordings, options):
            print(f"{name}: {line}", flush=True)


if __name__ == "__main__":
    main()
