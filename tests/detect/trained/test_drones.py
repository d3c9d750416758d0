"""`robust` beside engines and under hum, which are made apart from the generators that training uses."""

import numpy as np
import pytest

from testbed.sounds import between, call, phrase, quiet, run, shaped_noise
from tests.detect.signals import at
from vadmux.units import SAMPLE_RATE as RATE


def drone(length, dbov, hertz, wobble, slope):
    time = np.arange(length) / RATE
    cycles = np.cumsum(hertz * (1 + wobble * np.sin(2 * np.pi * 0.4 * time))) / RATE
    note = sum(
        np.sin(2 * np.pi * harmonic * cycles + harmonic**2) / harmonic**slope for harmonic in range(1, 16)
    )
    air = shaped_noise(length / RATE, -15, lambda hertz: np.maximum(hertz, 100) ** -0.5)
    return at(dbov, at(0, note) + air)


@pytest.mark.parametrize(("hertz", "wobble", "slope"), [(70, 0.02, 0.7), (105, 0.01, 1), (130, 0.02, 1)])
def test_the_pauses_of_a_caller_3_db_above_an_engine_are_reclaimed(hertz, wobble, slope):
    samples, speech = call()
    sent = run("robust", samples + drone(len(samples), -29, hertz, wobble, slope)).sent()
    assert sent[speech].mean() >= 0.97
    assert sent[~speech].mean() <= 0.2


@pytest.mark.parametrize("mains", [50, 60, 100, 120])
def test_most_of_a_phrase_from_the_first_sample_is_sent_under_hum_as_loud_as_itself(mains):
    samples = np.r_[phrase()[RATE // 4 :], quiet(3)]
    sent = run("robust", samples + drone(len(samples), -26, mains, 0, 0.7)).sent()
    # Until a pause shows the hum alone, the voice counts as part of the background.
    assert between(sent, 0.02, -3).mean() >= 0.8
    assert not between(sent, -2).any()
