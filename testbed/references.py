"""What the speech path's quality is compared with."""

import numpy as np

from vadmux import SAMPLE_RATE, resample, simulate
from vadmux.lab.quality import WIDEBAND_RATE, g722_round_trip
from vadmux.units import FRAME_SAMPLES, Samples


def through_g722(said: Samples, ber: float = 0.0, seed: int = 0) -> Samples:
    coded = g722_round_trip(resample(said, SAMPLE_RATE, WIDEBAND_RATE), ber, seed)
    return resample(coded, WIDEBAND_RATE, SAMPLE_RATE)[: len(said)]


def with_the_true_pauses(said: Samples) -> Samples:
    """The default path, with the very noise that was there in place of comfort noise."""
    result = simulate(said)
    return np.where(result.speech.repeat(FRAME_SAMPLES), result.samples, said)
