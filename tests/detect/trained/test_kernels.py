"""The kernels of the trained detectors, against plain NumPy."""

import numba
import numpy as np
import pytest

from testbed.sounds import dbov, noise, tone
from vadmux.detect.robust import spectrum
from vadmux.detect.robust.features import SpectralFeatures
from vadmux.detect.stepsize.features import CoderFeatures
from vadmux.detect.trained.network import Network, Weights
from vadmux.lanes import WIDTH, new_state


def squash(value):
    value = value.clip(-3, 3)
    return value * (value**2 + 27) / (9 * value**2 + 27)


def test_the_network_is_a_dense_layer_and_gated_recurrent_units():
    rng = np.random.default_rng(0)
    shapes = {"dense": (8, 96), "recurrent0": (129, 96), "recurrent1": (49, 48), "output": (17, 3)}
    weights = {name: rng.normal(0, 0.3, shape) for name, shape in shapes.items()}
    features, memories, expected = rng.normal(size=(20, 7, 3)), [np.zeros((3, 32)), np.zeros((3, 16))], []
    for hop in features:
        below = np.maximum(hop.T @ weights["dense"][:-1] + weights["dense"][-1], 0)
        for index, held in enumerate(memories):
            layer, count = weights[f"recurrent{index}"], below.shape[1]
            drive, recalled = (
                np.split(below @ layer[:count] + layer[-1], 3, 1),
                np.split(held @ layer[count:-1], 3, 1),
            )
            update, reset = (squash(drive[gate] + recalled[gate]) / 2 + 0.5 for gate in (0, 1))
            memories[index] = below = (1 - update) * held + update * squash(drive[2] + reset * recalled[2])
        expected.append((below @ weights["output"][:-1] + weights["output"][-1]).T)
    network = Network(Weights(weights), 3)
    found = np.concatenate([network.process(part.astype(np.float32)) for part in np.split(features, [7])])
    assert found == pytest.approx(np.array(expected), abs=1e-4)


@numba.njit
def powers_of(history, work):
    spectrum.measure_powers(history, 0, 7, work)


def test_the_spectrum_is_numpys():
    history, work = new_state(WIDTH, spectrum.HISTORY_SIZE), new_state(WIDTH, spectrum.WINDOW)
    history[0, :512] = samples = np.random.default_rng(0).normal(size=(512, WIDTH))
    powers_of(history, work)
    expected = 4 * np.abs(np.fft.rfft(samples.T * spectrum._WINDOW)[:, 1:256].T) ** 2
    assert work[0, 2::2] == pytest.approx(expected, rel=1e-3, abs=1e-7)


@pytest.mark.parametrize("features", [CoderFeatures, SpectralFeatures])
def test_the_level_is_in_dbov_and_no_feature_shows_the_gain(features):
    samples = (np.r_[noise(1.6, -45), tone(1.6, 700, 0.1) + noise(1.6, -45)])[:, None].astype(np.float32)
    (loud, levels), (faint, _) = (features(1).process(samples * np.float32(scale)) for scale in (1, 1 / 128))
    assert (levels[10:100].mean(), levels[110:].mean()) == pytest.approx(
        (-45, dbov(tone(1, 700, 0.1))), abs=0.3
    )
    assert np.abs(faint - loud)[50:].mean() < 0.02
