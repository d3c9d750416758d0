"""Single calls on a simulated faulty line, and what is measured of them."""

import itertools
import tracemalloc
from random import Random
from typing import Any

import numpy as np

from vadmux.api.link import simulate
from vadmux.call.sender import Transmitter
from vadmux.data.datalink import DataLink
from vadmux.lab.blocks import in_blocks
from vadmux.lab.link.direction import Party
from vadmux.lab.link.simulate import SimulatedCall
from vadmux.line import Line, LineSettings
from vadmux.units import FRAME_BITS, FRAME_BYTES, FRAME_MS, SAMPLE_RATE, Samples
from vadmux.voice import VoiceSettings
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


def arrives_identical(seed: int, calls: list[Samples], floor_kbps: int = 0, fec: bool = False) -> bool:
    """One call with speech and data both ways, on a line with a random mix of every fault."""
    random = Random(seed)
    rates = [0, 1e-3, 1e-2, 2e-2] if fec else [0, 1e-5, 1e-4, 1e-3]
    outages = tuple((random.uniform(0, 8), random.uniform(0, 5)) for _ in range(random.randrange(3)))
    line = LineSettings(
        ber=random.choice([*rates, random.uniform(0, rates[-1])]),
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
        voice=VoiceSettings(data_floor_kbps=floor_kbps, fec=fec),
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
