import numpy as np
import pytest

import vadmux


def tone(hz):
    return np.concatenate([np.zeros(2400), 0.1 * np.sin(2 * np.pi * hz * np.arange(2400) / 12_000)])


def curves(axes):
    return {line.get_label(): line.get_ydata() for line in axes.lines}


@pytest.mark.parametrize("detector", ["stepsize", "stepsize-classic", "stepsize-5band"])
@pytest.mark.parametrize("hz", [400, 5000])
def test_the_band_that_holds_the_sound_has_the_largest_step(detector, hz):
    steps = vadmux.plot_detector(tone(hz), detector).axes[1]
    assert "dB" in steps.get_ylabel()
    bands = [values[-20:].mean() for label, values in curves(steps).items() if "kHz" in label]
    assert len(bands) == (5 if "5band" in detector else 2)
    assert np.argmax(bands) == (0 if hz == 400 else len(bands) - 1)


def test_the_patents_statistic_is_the_weighted_mean_of_the_steps_that_are_drawn():
    noise = np.random.default_rng(0).normal(0, 0.02, 6000)
    _, steps, readings, _ = vadmux.plot_detector(noise, "stepsize-classic").axes
    low, high, on, off = (values[60:].mean() for values in curves(steps).values())
    assert curves(readings)["statistic"][60:].mean() == pytest.approx((low + 2 * high) / 3, abs=0.2)
    assert on - off == pytest.approx(2)


def test_a_detector_with_no_step_sizes_has_no_such_panel():
    figure = vadmux.plot_detector(tone(400), "led")
    assert [axes.get_ylabel().split(",")[0] for axes in figure.axes] == ["waveform", "power", ""]
    assert figure._repr_png_().startswith(b"\x89PNG")
