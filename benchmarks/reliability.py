"""The figures of docs/reliability.md, on the simulated line.

python -m benchmarks.reliability [PART ...] [--calls FOLDER] [--clean FOLDER] [--runs N]
"""

import argparse
import itertools
import time
import tracemalloc
from collections.abc import Iterator
from random import Random
from statistics import fmean
from typing import Any

import numpy as np

from benchmarks.quality import through_g722
from testbed.places import CORPUS
from vadmux.api.link import simulate
from vadmux.call.sender import Transmitter
from vadmux.lab.blocks import in_blocks
from vadmux.lab.link.direction import Party
from vadmux.lab.link.simulate import SimulatedCall
from vadmux.lab.quality import pesq_score
from vadmux.line import Line, LineSettings
from vadmux.media.audio import audio_files, read_audio
from vadmux.media.sample import SAMPLE_CALL
from vadmux.units import FRAME_BITS, FRAME_BYTES, FRAME_MS, SAMPLE_RATE, Samples
from vadmux.voice import VoiceSettings
from vadmux.wire.data.datalink import DataLink
from vadmux.wire.deframer import Deframer

EFFICIENCY_LINES: dict[str, dict[str, Any]] = {
    "clean": {},
    "300 ms each way": {"delay_ms": 300},
    "BER 1e-4": {"ber": 1e-4},
    "BER 1e-3": {"ber": 1e-3},
    "BER 1e-3 and 300 ms": {"ber": 1e-3, "delay_ms": 300},
}


def excerpt(random: Random, calls: list[Samples], seconds: float) -> Samples:
    call, size = random.choice(calls), int(seconds * SAMPLE_RATE)
    start = random.randrange(max(1, len(call) - size))
    return call[start : start + size]


def arrives_identical(seed: int, calls: list[Samples], floor_kbps: int = 0) -> bool:
    """One call with speech and data both ways, on a line with a random mix of every fault."""
    random = Random(seed)
    outages = tuple((random.uniform(0, 8), random.uniform(0, 5)) for _ in range(random.randrange(3)))
    line = LineSettings(
        ber=random.choice([0, 1e-5, 1e-4, 1e-3, random.uniform(0, 1e-3)]),
        burst_rate=random.choice([0, random.uniform(0, 2)]),
        burst_ms=random.uniform(1, 50),
        slip_rate=random.choice([0, random.uniform(0, 2)]),
        delay_ms=random.choice([0, 300, random.uniform(0, 300)]),
        jitter_ms=random.choice([0, random.uniform(0, 30)]),
        outages=outages,
        seed=seed,
    )
    near, far = (random.randbytes(random.choice([1, 500, random.randrange(30_000)])) for _ in range(2))
    speech, far_speech = (excerpt(random, calls, random.uniform(1, 10)) for _ in range(2))
    result = simulate(
        speech,
        near,
        voice=VoiceSettings(data_floor_kbps=floor_kbps),
        line=line,
        far_samples=far_speech,
        far_data=far,
    )
    return (result.data, result.far_data, len(result.samples)) == (near, far, len(speech))


def efficiency(call: Samples, size: int, faults: dict[str, Any], seed: int) -> float:
    line = LineSettings(**faults, seed=seed)
    return simulate(call, Random(seed).randbytes(size), line=line).figures["data_efficiency"] or 0.0


def busy_call(call: Samples, repeats: int, line: LineSettings, detector: str = "stepsize") -> SimulatedCall:
    """The call over and over, with a writer who never stops."""
    speech = itertools.chain.from_iterable(in_blocks(call) for _ in range(repeats))
    return SimulatedCall(Party(speech, Random(0).randbytes, len), Party(), VoiceSettings(detector), line)


def answered_call(call: Samples, repeats: int, line: LineSettings) -> SimulatedCall:
    """Only the far end writes, so the near end's floor comes and goes with its acknowledgements."""
    speech = itertools.chain.from_iterable(in_blocks(call) for _ in range(repeats))
    far = Party(read_data=Random(0).randbytes)
    return SimulatedCall(Party(speech), far, VoiceSettings(data_floor_kbps=12), line)


def relock_times_ms(call: Samples, ber: float, trials: int) -> list[int]:
    """From each slip, of 1 to 111 bits either way, until frames are found at the new offset."""
    link = DataLink(True, 1)
    line = Line(LineSettings(ber=ber)).carry(Transmitter(fill=link.fill).process(call))[0].data
    bits, random, times = np.unpackbits(np.frombuffer(line, np.uint8)), Random(0), []
    before, after = 40, 100
    for _ in range(trials):
        start = FRAME_BITS * random.randrange(len(line) // FRAME_BYTES - before - after - 2)
        slip, change = start + before * FRAME_BITS + random.randrange(FRAME_BITS), random.randint(1, 111)
        change *= random.choice((-1, 1))
        slipped = np.concatenate((bits[start:slip], bits[slip - change :][: after * FRAME_BITS]))
        blocks = np.packbits(slipped[: (before + after) * FRAME_BITS]).reshape(-1, 1, 1, FRAME_BYTES)
        deframer = Deframer()
        deframer.process(blocks[:before, 0])
        frames = 0
        while frames < after and not (deframer.locked[0] and (deframer.offset[0] - change) % FRAME_BITS == 0):
            deframer.process(blocks[before + frames])
            frames += 1
        times.append(frames * FRAME_MS)
    return times


def memory_by_block(call: SimulatedCall) -> list[int]:
    """Bytes held after each block of a call, by Python and NumPy."""
    held: list[int] = []
    tracemalloc.start()
    try:
        call.run(run_on=False, progress=lambda _: held.append(tracemalloc.get_traced_memory()[0]))
    finally:
        tracemalloc.stop()
    return held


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
                f"{figures['floor_share']:.0%} lent, {figures['misplayed_frames']} frames misplayed, "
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
    parser.add_argument("--calls", default=calls, help="a folder of calls, with pauses")
    parser.add_argument("--clean", default=clean, help="a folder of clean speech, for PESQ")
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
