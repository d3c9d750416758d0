"""The figures of docs/measurements.md: python -m benchmarks.speed [PART ...] [--speech FOLDER] [--avx2]

The contenders of a part take turns, and each figure is a median over the turns.
"""

import argparse
import operator
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median
from typing import TypeVar

import numpy as np

import vadmux
from benchmarks import peers
from benchmarks.peers import Work
from testbed.places import CORPUS, need_folder
from vadmux import Decoder, Encoder, ShardedBank, TrunkRun, VoiceSettings, make_detector, run_trunk, simulate
from vadmux.media.audio import audio_files, read_audio
from vadmux.media.sample import SAMPLE_CALL
from vadmux.units import SAMPLE_RATE, Samples
from vadmux.voice import SpeechPlayer, SpeechSender
from vadmux.wire.deframer import Deframer

CLEAN_SPEECH = CORPUS / "clean"
SECONDS, TURNS = 20, 9
BANK, BANK_BLOCK_S, LONG_BLOCK_S, LIVE_BLOCK_S = 64, 0.2, 2.0, 0.02
# Without the features, Numba would take the name for tuning alone, and still use all that this CPU has.
_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2"}
Name = TypeVar("Name")


def race(
    contenders: Mapping[Name, Work], clock: Callable[[], float] = time.process_time, turns: int = TURNS
) -> dict[Name, float]:
    """The median time of each piece of work, after one turn to warm up."""
    times: dict[Name, list[float]] = {name: [] for name in contenders}
    for _ in range(1 + turns):
        for name, work in contenders.items():
            started = clock()
            work()
            times[name].append(clock() - started)
    return {name: median(taken[1:]) for name, taken in times.items()}


def fed(
    process: Callable[[Samples], object],
    speech: Samples,
    channels: int,
    block_s: float,
    seconds: int = SECONDS,
) -> Work:
    """The work of passing speech through a bank, with each channel starting elsewhere in it."""
    starts = np.linspace(0, len(speech), channels, endpoint=False, dtype=int)
    columns = np.stack(
        [np.resize(np.roll(speech, -start), seconds * SAMPLE_RATE) for start in starts], axis=1
    )
    blocks = columns.reshape(-1, round(block_s * SAMPLE_RATE), channels)

    def work() -> None:
        for block in blocks:
            process(block)

    return work


class RoundTrip:
    """A bank of encoders, followed by its decoders."""

    def __init__(self, channels: int) -> None:
        self._encoder, self._decoder = Encoder(channels), Decoder(channels)

    def process(self, samples: Samples) -> Samples:
        return self._decoder.process(self._encoder.process(samples))


class WholePath:
    """Detect, code, frame, unframe, decode and add comfort noise."""

    def __init__(self, channels: int) -> None:
        self.sender, self.deframer = SpeechSender(VoiceSettings(), channels), Deframer(channels)
        self.player = SpeechPlayer(channels=channels)

    def process(self, samples: Samples) -> Samples:
        frames, _ = self.sender.process(samples)
        return self.player.process(*self.deframer.process(frames))


def show_speeds(speeds: Mapping[str, float], peer: str) -> Iterator[str]:
    for name, speed in speeds.items():
        yield f"{name:44}{speed:9,.0f} s of audio a CPU second {speed / speeds[peer]:7.2f} x {peer}"


def codec(speech: Samples) -> Iterator[str]:
    excerpt = speech[: SECONDS * SAMPLE_RATE]
    for block_s in (LONG_BLOCK_S, LIVE_BLOCK_S):
        theirs = {"G722 package": peers.g722_package, "FFmpeg's G.722": peers.g722_ffmpeg}
        ours: dict[str, tuple[Callable[[int], RoundTrip | WholePath], Samples, int, float]]
        ours = {f"one channel, blocks of {block_s:g} s": (RoundTrip, speech, 1, block_s)}
        if block_s == LONG_BLOCK_S:
            ours[f"bank of {BANK}"] = (RoundTrip, speech, BANK, BANK_BLOCK_S)
            ours[f"bank of {BANK}, digital silence"] = (RoundTrip, 0 * speech, BANK, BANK_BLOCK_S)
            ours[f"whole path, bank of {BANK}"] = (WholePath, speech, BANK, BANK_BLOCK_S)
        times = race(
            {name: make(excerpt, block_s) for name, make in theirs.items()}
            | {name: fed(row[0](row[2]).process, *row[1:]) for name, row in ours.items()}
        )
        speeds = {name: SECONDS * (ours[name][2] if name in ours else 1) / times[name] for name in times}
        yield from show_speeds(speeds, max(theirs, key=speeds.__getitem__))


def threads(speech: Samples) -> Iterator[str]:
    for block_s in (BANK_BLOCK_S, 1.0):
        banks = {count: ShardedBank(RoundTrip, 512, count) for count in (1, 2)}
        work = {count: fed(bank.process, speech, 512, block_s, seconds=4) for count, bank in banks.items()}
        times = race(work, time.perf_counter, 5 * TURNS)
        yield f"512 channels, blocks of {block_s:g} s: two threads are {times[1] / times[2]:.2f} x one"
    # What the machine gives two threads that share nothing and never wait for each other.
    apart = [fed(RoundTrip(BANK).process, speech, BANK, 1.0) for _ in range(2)]
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(2) as two:
        shared = race(
            {
                1: lambda: list(one.map(operator.call, apart)),
                2: lambda: list(two.map(operator.call, apart)),
            },
            time.perf_counter,
            5 * TURNS,
        )
    yield f"two separate banks: two threads are {shared[1] / shared[2]:.2f} x one"


def detectors(speech: Samples) -> Iterator[str]:
    excerpt = speech[: SECONDS * SAMPLE_RATE]
    contenders = {"Silero": peers.silero(excerpt), "WebRTC": peers.webrtc(excerpt)}
    channels = dict.fromkeys(contenders, 1)
    for detector in ("robust", "stepsize"):
        for name, count, block_s in (
            (detector, 1, LONG_BLOCK_S),
            (f"{detector}, bank of {BANK}", BANK, BANK_BLOCK_S),
        ):
            contenders[name], channels[name] = (
                fed(make_detector(detector).bank(count).process, speech, count, block_s),
                count,
            )
    speeds = {name: SECONDS * channels[name] / taken for name, taken in race(contenders).items()}
    yield from show_speeds(speeds, "Silero")


def stages(speech: Samples) -> Iterator[str]:
    path, spent = WholePath(BANK), defaultdict[str, float](float)
    sender, decoder = path.sender, path.player._decoder

    def timed(name: str, work: Callable[..., object], *arguments: object) -> object:
        started = time.perf_counter()
        result = work(*arguments)
        spent[name] += time.perf_counter() - started
        return result

    for name, part, method in (
        ("detector, with its own encoder", sender.detector, "process"),
        ("gate", sender._gate, "process"),
        ("DC offset and noise level", sender._background, "process"),
        ("QMF analysis", sender.encoder._filters, "split"),
        ("ADPCM encoder", sender.encoder._adpcm[0], "encode"),
        ("frame packing", sender._packer, "pack"),
        ("scrambler and markers", sender, "_finish"),
        ("synchronizer and deframer", path.deframer, "process"),
        ("frame unpacking", path.player._packer, "unpack"),
        ("ADPCM decoder", decoder._decoder._adpcm[0], "decode"),
        ("QMF synthesis", decoder._decoder._filters, "merge"),
        ("concealment", decoder._concealer, "process"),
        ("comfort noise", decoder._comfort, "add"),
    ):
        setattr(part, method, partial(timed, name, getattr(part, method)))
    work = fed(partial(timed, "all", path.process), speech, BANK, BANK_BLOCK_S)
    work()
    spent.clear()
    race({"all": work})
    total = spent.pop("all")
    spent["the rest"] = total - sum(spent.values())
    yield from (
        f"{name:44}{taken / total:5.0%} of the whole path"
        for name, taken in sorted(spent.items(), key=lambda item: -item[1])
    )


def lab(speech: Samples) -> Iterator[str]:
    minutes, recordings = np.resize(speech, 120 * SAMPLE_RATE), vadmux.load_recordings()
    times = race(
        {
            "simulate": lambda: simulate(minutes),
            48: lambda: run_trunk(TrunkRun(48, 24, seconds=60), recordings),
            480: lambda: run_trunk(TrunkRun(480, 240, seconds=60), recordings),
        },
        time.perf_counter,
        turns=3,
    )
    yield f"simulate: {120 / times['simulate']:.0f} x real time"
    yield f"a minute of 48 talkers: {times[48]:.2f} s; 480 take {times[480] / times[48]:.1f} x that"


def start(speech: Samples) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        vadmux.write_wav(Path(folder, "in.wav"), speech[: 10 * SAMPLE_RATE])
        environment = os.environ | {"NUMBA_CACHE_DIR": str(Path(folder, "kernels"))}

        def python(*arguments: str) -> Work:
            command = [sys.executable, *arguments]
            return partial(
                subprocess.run, command, cwd=folder, env=environment, check=True, capture_output=True
            )

        simulation = python("-m", "vadmux", "simulate", "in.wav", "-o", "out.wav")
        started = time.perf_counter()
        simulation()
        times = {"simulate on 10 s, compiling the kernels": time.perf_counter() - started}
        peer = "import numba"
        contenders = {"simulate on 10 s": simulation, "--help": python("-m", "vadmux", "--help")}
        times |= race(contenders | {peer: python("-c", peer)}, time.perf_counter)
    for name, taken in times.items():
        yield f"{name:44}{taken:6.2f} s {taken / times[peer]:7.2f} x `{peer}`"


PARTS = {part.__name__: part for part in (codec, threads, detectors, stages, lab, start)}


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure speed beside the peers.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; default: all")
    parser.add_argument(
        "--speech", type=need_folder, default=CLEAN_SPEECH if CLEAN_SPEECH.is_dir() else None, help="a folder"
    )
    parser.add_argument("--avx2", action="store_true", help="compile the kernels for AVX2 alone")
    options = parser.parse_args()
    if options.avx2 and os.environ.get("NUMBA_CPU_NAME") != _AVX2["NUMBA_CPU_NAME"]:
        os.execve(
            sys.executable, [sys.executable, "-m", "benchmarks.speed", *sys.argv[1:]], os.environ | _AVX2
        )
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part called {unknown.pop()}")
    paths = audio_files(options.speech) if options.speech else [SAMPLE_CALL]
    speech = np.concatenate([read_audio(path) for path in paths])
    speech = np.resize(speech, max(len(speech), SECONDS * SAMPLE_RATE))
    print(f"{platform.machine()}, {os.cpu_count()} cores; speech: {', '.join(path.name for path in paths)}")
    for name in options.parts or PARTS:
        print(f"\n{name}", *PARTS[name](speech), sep="\n  ", flush=True)


if __name__ == "__main__":
    main()
