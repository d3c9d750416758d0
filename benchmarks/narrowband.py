"""The simulator's talkers as telephones hear them, and their narrowband PESQ."""

from collections.abc import Sequence
from functools import cache
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
import pesq

from testbed.places import CORPUS
from testbed.rtp_calls import narrowband
from vadmux import TrunkRun, load_recordings
from vadmux.lab.quality import PIECE_SECONDS
from vadmux.rtp.formats import CLOCK_RATE
from vadmux.traffic.recording import Recording
from vadmux.traffic.talkers import SyntheticTalkers
from vadmux.units import FRAME_RATE, SAMPLE_RATE, Flags, Samples


class Talker(NamedTuple):
    """One side of a call, at 12 kHz and at 8 kHz, and the frames in which it truly talks."""

    wideband: Samples
    samples: Samples
    speech: Flags


@cache
def recordings() -> list[Recording]:
    return load_recordings(CORPUS / "talkers" if CORPUS.is_dir() else None)


def simulated_talkers(count: int, seconds: int, far: bool = False) -> list[Talker]:
    """The default talkers of `vadmux trunk`."""
    talkers = SyntheticTalkers(TrunkRun(count, count), recordings(), count, far=far)
    samples, speech = talkers.speak(seconds * FRAME_RATE)
    return [
        Talker(own, narrowband(own), flags) for own, flags in zip(samples.T.copy(), speech.T, strict=True)
    ]


def pauses(count: int, seconds: int) -> list[Samples]:
    """The background noise that the simulator's talkers have between their talkspurts, at 12 kHz."""
    return [np.resize(each.background, seconds * SAMPLE_RATE) for each in islice(cycle(recordings()), count)]


def mean_pesq(talkers: Sequence[Talker], heard: Sequence[Samples]) -> float:
    """The mean over talkers. Each is scored in pieces, which count by the speech in them."""
    means = []
    for talker, samples in zip(talkers, heard, strict=True):
        count = -(-len(samples) // (PIECE_SECONDS * CLOCK_RATE))
        pieces = zip(
            *(np.array_split(each, count) for each in (talker.samples, samples, talker.speech)), strict=True
        )
        scored = [
            (pesq.pesq(CLOCK_RATE, said, came, "nb"), speech.sum())
            for said, came, speech in pieces
            if speech.sum() >= FRAME_RATE / 2
        ]
        scores, weights = zip(*scored, strict=True)
        means.append(np.average(scores, weights=weights))
    return float(np.mean(means))
