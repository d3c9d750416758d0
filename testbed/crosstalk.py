"""Whether any fault gives a listener another talker's speech.

Both ends talk and send data. Each talker hums a pitch of its own, and in some runs a few of those are a
modem's tones. Concealment repeats a listener's own sound at a pitch of its choosing, which may by chance be
another talker's. So a suspect run is repeated with that talker's sound inverted, and is cleared only if the
listener's samples stay the very same. The simulator checks every byte of data. Afterwards the line is made
sound, the modems hang up, and data must move again both ways.
"""

from collections.abc import Callable
from functools import cache, partial
from random import Random
from typing import Any, NamedTuple

import numpy as np

from vadmux.lab.trunk.line import ENDS, SimulatedTrunk, TrunkEnds
from vadmux.line import LineSettings
from vadmux.terminal import Speech
from vadmux.trunk.gating import GatedTalkers
from vadmux.trunk.plan import TrunkPlan
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, SAMPLE_RATE, Array, Flags, Samples, Verdict
from vadmux.wire.floor import FLOOR_KBPS

_WINDOW = 480
_MODEM_TONES = (1100, 2100, 1300, 1650, 1800)
BLOCKS, _BLOCKS_TO_RECOVER = 10, 20


class Crosstalk(NamedTuple):
    """The result of a run: in how many 40 ms windows listeners heard their own talker, or another.

    `suspects` had another talker's pitch, and `others` are those confirmed to be that talker.
    """

    own: int
    suspects: int
    others: int
    bytes_delivered: int
    data_stuck: bool


def pitches(talkers: int, modems: int = 0) -> Array:
    """The first talkers are the modems. The others' pitches keep clear of modems' tones."""
    usual = 300 + 175 * np.arange(talkers)
    return np.r_[_MODEM_TONES[:modems], (usual - 75 * (usual == 2225))[modems:]][:talkers]


def modems_in(seed: int) -> int:
    return (0, 1, 2, len(_MODEM_TONES), 0, 0)[seed % 6]


def humming(speech: Flags, modems: int = 0) -> Samples:
    """[sample, talker] for a pattern of [frame, talker]."""
    time = np.arange(len(speech) * FRAME_SAMPLES)[:, None] / SAMPLE_RATE
    tones = 0.1 * np.sin(2 * np.pi * pitches(speech.shape[1], modems) * time)
    return (tones * speech.repeat(FRAME_SAMPLES, axis=0)).astype(np.float32)


def voices_heard(heard: Samples, talkers: int, modems: int = 0) -> Array:
    """As [listener, talker]: the windows in which most of the sound is that talker's pitch."""
    windows = heard[: len(heard) // _WINDOW * _WINDOW].T.reshape(heard.shape[1], -1, _WINDOW)
    phases = 2 * np.pi / SAMPLE_RATE * np.arange(_WINDOW)[:, None] * pitches(talkers, modems)
    powers = 2 * sum((windows @ wave(phases).astype(np.float32) / _WINDOW) ** 2 for wave in (np.sin, np.cos))
    dominant = powers > 0.6 * np.mean(windows**2, axis=2, keepdims=True) + 1e-6
    return dominant.sum(axis=1)


def humming_blocks(turns: Flags, inverted: int | None, modems: int = 0) -> list[tuple[Speech, ...]]:
    """Blocks of both ends' humming, for a pattern of [end, tenth of a second, talker]."""
    ends = []
    for flags in turns.repeat(FRAME_RATE // 10, axis=1):
        said, verdicts = humming(flags, modems), flags * np.uint8(Verdict.SPEECH)
        if inverted is not None:
            said[:, inverted] *= -1
        blocks = zip(np.split(said, BLOCKS), np.split(verdicts, BLOCKS), strict=True)
        ends.append([Speech(*block, flags.shape[1]) for block in blocks])
    return list(zip(*ends, strict=True))


def carry_with_restarts(
    trunk: TrunkEnds[Any, Any], blocks: list[tuple[Speech, ...]], random: Random, modems: int
) -> tuple[list[Samples], int]:
    """What is heard of each end, and the bytes delivered. Afterwards the modems hang up."""
    carried = []
    for block in blocks:
        if random.random() < 0.1:
            trunk.restart(random.choice(ENDS))
        carried.append(trunk.carry(*block))
    for channel in range(min(modems, blocks[0][0].talkers)):
        trunk.reset(channel, in_call=False)
    heard = [np.concatenate([each.heard for each in way]) for way in zip(*carried, strict=True)]
    return heard, round(sum(each.delivered.sum() for both in carried for each in both))


def carry(
    seed: int, floor_kbps: int | None, inverted: int | None = None, fec: bool = False
) -> tuple[list[Samples], int, bool]:
    """Five seconds of a small trunk, with a random mix of every fault.

    Gives what is heard of each end, the bytes delivered, and whether data stayed stuck afterwards.
    """
    random = Random(seed)
    plan = random.choice(
        [TrunkPlan(8, 4), TrunkPlan(8, 4), TrunkPlan(14, 4, True), TrunkPlan(3, 1), TrunkPlan(14, 8)]
    )
    faults = LineSettings(
        ber=random.choice(
            [0, 2e-2, 1e-3, random.uniform(0, 2e-2)] if fec else [0, 1e-5, 1e-3, random.uniform(0, 1e-2)]
        ),
        burst_rate=random.uniform(0, 4),
        burst_ms=random.choice([0.2, random.uniform(1, 50)]),
        slip_rate=random.uniform(0, 4),
        delay_ms=random.choice([0, random.uniform(0, 300)]),
        jitter_ms=random.uniform(0, 30),
        outages=tuple((random.uniform(0, 5), random.uniform(0, 1.3)) for _ in range(random.randrange(3))),
        seed=seed,
    )
    turns = np.random.default_rng(seed).random((len(ENDS), BLOCKS * 5, plan.talkers)) < 0.45
    blocks = humming_blocks(turns, inverted, modems_in(seed))
    any_floor = FLOOR_KBPS[random.randrange(3)]
    gated = [GatedTalkers(plan.talkers, None, (0, 0)) for _ in ENDS]
    floor = any_floor if floor_kbps is None else floor_kbps
    trunk = SimulatedTrunk(plan, gated, faults, floor, fec=fec)
    heard, delivered = carry_with_restarts(trunk, blocks, random, modems_in(seed))
    if not floor:  # then speech may rightly take every slot
        turns[:, :, plan.bearers :] = False
    for line in trunk.pair.lines:
        line.faults.settings = LineSettings()
    return heard, delivered, not data_recovers(trunk, humming_blocks(turns, None))


def data_recovers(trunk: TrunkEnds[Any, Any], blocks: list[tuple[Speech, ...]]) -> bool:
    """Whether data moves both ways, on a line that has been made sound."""
    moved = [False, False]
    for index in range(_BLOCKS_TO_RECOVER):
        carried = trunk.carry(*blocks[index % BLOCKS])
        # What was on the line already does not count.
        moved = [
            was or (index > 1 and bool(each.delivered.any()))
            for was, each in zip(moved, carried, strict=True)
        ]
        if all(moved):
            return True
    return False


def faulty_run(seed: int, floor_kbps: int | None = None, fec: bool = False) -> Crosstalk:
    """With no floor given, the seed chooses one."""
    return judge(partial(carry, seed, floor_kbps, fec=fec), modems_in(seed))


def judge(run: Callable[[int | None], tuple[list[Samples], int, bool]], modems: int) -> Crosstalk:
    """`run` is as `carry`, and takes the talker whose sound is inverted."""
    both, delivered, stuck = run(None)
    repeated = cache(run)
    own = suspects = others = 0
    for side, heard in enumerate(both):
        voices = voices_heard(heard, heard.shape[1], modems)
        own, suspects = own + int(voices.trace()), suspects + int(voices.sum() - voices.trace())
        for listener, talker in np.argwhere(voices * ~np.eye(len(voices), dtype=np.bool_)):
            inverted = repeated(int(talker))[0][side]
            if not np.array_equal(heard[:, listener], inverted[:, listener]):
                others += int(voices[listener, talker])
    return Crosstalk(own, suspects, others, delivered, stuck)
