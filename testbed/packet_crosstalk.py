"""The crosstalk runs of `testbed.crosstalk`, for trunk format 3 on each transport, with every fault."""

from functools import partial
from random import Random

import numpy as np

from testbed.crosstalk import (
    BLOCKS,
    Crosstalk,
    carry_with_restarts,
    data_recovers,
    humming_blocks,
    judge,
    modems_in,
)
from vadmux.lab.trunk.line import ENDS
from vadmux.lab.trunk.packet_line import SimulatedPacketTrunk
from vadmux.lab.trunk.settings import TrunkRun
from vadmux.line import LineSettings
from vadmux.packet_trunk.link.medium import UDP
from vadmux.trunk.gating import GatedTalkers
from vadmux.units import Samples

# Talkers, codec and rate. The last names its talkers by a list, and has several packets in a period.
_TRUNKS = (8, "opus", 56), (3, "opus", 32), (8, "adpcm", 160), (3, "adpcm", 64), (18, "adpcm", 512)
# A block is 0.6 s, which is whole periods of each of these lengths.
_PERIODS_MS, _TENTHS = (40, 60, 100, 120), 6
_SECONDS = BLOCKS * _TENTHS / 10


def _settings(seed: int, transport: str) -> TrunkRun:
    random = Random(seed)
    (talkers, codec, kbps), fec = random.choice(_TRUNKS), random.random() < 0.5
    narrows_at = random.uniform(0, _SECONDS - 2)
    narrowing = (narrows_at, kbps * random.uniform(0.3, 0.9)), (narrows_at + 2, kbps)
    return TrunkRun(
        talkers,
        line_kbps=kbps,
        codec=codec,
        period_ms=random.choice((20, *_PERIODS_MS) if kbps > 100 else _PERIODS_MS),
        transport=transport,
        keyed=random.random() < 0.5,
        fec=fec,
        duplex=True,
        data_floor_kbps=kbps / 10,
        max_wait_ms=random.choice([0, 240]),
        ber=random.choice([0, 1e-3, random.uniform(0, 2e-2)] if fec else [0, 1e-5, random.uniform(0, 1e-3)]),
        burst_rate=random.uniform(0, 4),
        burst_ms=random.choice([0.2, random.uniform(1, 50)]),
        slip_rate=random.uniform(0, 4),
        loss=random.choice([0, random.uniform(0, 0.2)]),
        reorder_ms=random.choice([0, random.uniform(0, 100)]) * (transport == UDP),
        delay_ms=random.choice([0, random.uniform(0, 300)]),
        jitter_ms=random.uniform(0, 30),
        outages=tuple((random.uniform(0, 5), random.uniform(0, 1.3)) for _ in range(random.randrange(3))),
        rate_changes=random.choice([(), narrowing]),
        seed=seed,
    )


def _carry(seed: int, transport: str, inverted: int | None) -> tuple[list[Samples], int, bool]:
    run = _settings(seed, transport)
    turns = np.random.default_rng(seed).random((len(ENDS), BLOCKS * _TENTHS, run.talkers)) < 0.45
    trunk = SimulatedPacketTrunk(run, [GatedTalkers(run.talkers, None, (0, 0)) for _ in ENDS])
    blocks = humming_blocks(turns, inverted, modems_in(seed))
    heard, delivered = carry_with_restarts(trunk, blocks, Random(f"restarts {seed}"), modems_in(seed))
    for line in trunk.pair.lines:
        line.circuit.settings = LineSettings(delay_ms=run.delay_ms)
    return heard, delivered, not data_recovers(trunk, humming_blocks(turns, None))


def faulty_packet_run(seed: int, transport: str) -> Crosstalk:
    """Six seconds of a small trunk, whose size, codec and faults the seed chooses."""
    return judge(partial(_carry, seed, transport), modems_in(seed))
