"""Whether any fault gives a listener another talker's speech.

Each talker hums a pitch of its own. Concealment repeats a listener's own sound at a pitch of its choosing,
which may by chance be another talker's. So a suspect run is repeated with that talker's sound inverted,
and is cleared only if the listener's samples stay the very same. The simulator checks every byte of data.
"""

from random import Random
from typing import NamedTuple

import numpy as np

from vadmux.lab.trunk.line import SimulatedTrunkLine
from vadmux.line import LineSettings
from vadmux.trunk.plan import PERIOD_FRAMES, TrunkPlan
from vadmux.trunk.receiver import TrunkReceiver
from vadmux.trunk.sender import TrunkSender
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, Array, Flags, Samples

_WINDOW = 480
_BLOCKS, _BLOCK_PERIODS = 10, 50


class Outcome(NamedTuple):
    """In how many windows of 40 ms a listener heard its own talker, another's pitch, and truly another."""

    own: int
    suspects: int
    others: int
    bytes_delivered: int


def pitches(talkers: int) -> Array:
    return 300 + 175 * np.arange(talkers)


def humming(speech: Flags) -> Samples:
    """[sample, talker] for a pattern of [frame, talker]."""
    time = np.arange(len(speech) * FRAME_SAMPLES)[:, None] / SAMPLE_RATE
    tones = 0.1 * np.sin(2 * np.pi * pitches(speech.shape[1]) * time)
    return (tones * speech.repeat(FRAME_SAMPLES, axis=0)).astype(np.float32)


def voices_heard(heard: Samples, talkers: int) -> Array:
    """As [listener, talker]: the windows in which most of the sound is that talker's pitch."""
    windows = heard[: len(heard) // _WINDOW * _WINDOW].T.reshape(heard.shape[1], -1, _WINDOW)
    phases = 2 * np.pi / SAMPLE_RATE * np.arange(_WINDOW)[:, None] * pitches(talkers)
    powers = 2 * sum((windows @ wave(phases).astype(np.float32) / _WINDOW) ** 2 for wave in (np.sin, np.cos))
    dominant = powers > 0.6 * np.mean(windows**2, axis=2, keepdims=True) + 1e-6
    return dominant.sum(axis=1)


def carry(seed: int, inverted: int | None = None) -> tuple[Samples, int]:
    """Five seconds of a small trunk, with a random mix of every fault: what is heard, and the bytes."""
    random = Random(seed)
    plan = random.choice(
        [TrunkPlan(8, 4), TrunkPlan(8, 4), TrunkPlan(14, 4, True), TrunkPlan(3, 1), TrunkPlan(14, 8)]
    )
    faults = LineSettings(
        ber=random.choice([0, 1e-5, 1e-3, random.uniform(0, 1e-2)]),
        burst_rate=random.uniform(0, 4),
        burst_ms=random.choice([0.2, random.uniform(1, 50)]),
        slip_rate=random.uniform(0, 4),
        delay_ms=random.choice([0, random.uniform(0, 300)]),
        jitter_ms=random.uniform(0, 30),
        outages=tuple((random.uniform(0, 5), random.uniform(0, 1.3)) for _ in range(random.randrange(3))),
        seed=seed,
    )
    turns = np.random.default_rng(seed).random((_BLOCKS * 5, plan.talkers)) < 0.45
    speech = turns.repeat(_BLOCK_PERIODS * PERIOD_FRAMES // 5, axis=0)
    line, sender, receiver = SimulatedTrunkLine(plan, faults, 0), TrunkSender(plan), TrunkReceiver(plan)
    heard, delivered, floor = [], 0.0, random.randrange(3)
    said = humming(speech)
    if inverted is not None:
        said[:, inverted] *= -1
    for samples, flags in zip(np.split(said, _BLOCKS), np.split(speech, _BLOCKS), strict=True):
        if random.random() < 0.1:
            line.restart(end := random.choice(["tx", "rx"]))
            sender, receiver = (TrunkSender(plan), receiver) if end == "tx" else (sender, TrunkReceiver(plan))
        carried = line.carry(sender.process(samples, flags, floor))
        heard.append(receiver.process(carried.periods).samples)
        delivered += carried.delivered.sum()
    return np.concatenate(heard), round(delivered)


def faulty_run(seed: int) -> Outcome:
    heard, delivered = carry(seed)
    voices, others = voices_heard(heard, heard.shape[1]), 0
    for listener, talker in np.argwhere(voices):
        if listener != talker and not np.array_equal(heard[:, listener], carry(seed, talker)[0][:, listener]):
            others += int(voices[listener, talker])
    return Outcome(int(voices.trace()), int(voices.sum() - voices.trace()), others, delivered)
