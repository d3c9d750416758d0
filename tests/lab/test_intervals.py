"""Intervals keep to their scale, and are printed with the digits that they bear."""

import math
import re
from random import Random

import pytest

from vadmux.lab.intervals import Interval, scale_of


@pytest.mark.parametrize(
    ("name", "value", "half_width", "text"),
    [
        ("pesq", 3.42, 2.4, "3.4 (1.0 to 4.6)"),
        ("far_pesq", 3.4213, 0.187, "3.42 ± 0.19"),
        ("pesq", 3.4213, 0.52, "3.4 ± 0.5"),
        ("stoi", 0.97, 0.08, "0.97 (0.89 to 1.00)"),
        ("data_goodput_kbps", 8.5, 12.0, "8 (0 to 20)"),
        ("data_goodput_kbps", 50.0, 70.0, "50 (0 to 56)"),
        ("wait_mean_ms", 480.0, 60.0, "480 (420 to 500)"),
        ("data_delay_ms", 1234.5, 560.0, "1,200 ± 600"),
        ("bits_per_sample", 4.27, 1e-9, "4.270"),
    ],
)
def test_an_interval_in_words(name, value, half_width, text):
    scale = scale_of(name, {"bearers": 1, "max_wait_ms": 500})
    assert Interval.around(value, half_width, scale).in_words() == text


def test_each_direction_of_a_thin_line_has_its_own_ceiling():
    run = {"line_kbps": 64, "far_line_kbps": 32}
    assert [scale_of(f"{end}data_goodput_kbps", run) for end in ("", "far_")] == [(0, 64), (0, 32)]


def test_a_value_beyond_the_usual_scale_is_not_hidden():
    assert Interval.around(-4.0, 2.0, scale_of("r_factor", {})).in_words() == "-4.0 (-4.0 to -2.0)"


@pytest.mark.parametrize("scale", [(1, 4.64), (0, 93.2), (0, 56), (0, 1)])
def test_rounding_never_takes_an_interval_off_its_scale(scale):
    random = Random(0)
    for _ in range(1000):
        half_width = scale[1] * math.exp(random.uniform(-6, 1))
        text = Interval.around(random.uniform(*scale), half_width, scale).in_words()
        value, *ends = map(float, re.findall(r"-?[\d.]+", text))
        low, high = (value - ends[0], value + ends[0]) if "±" in text else ends
        assert scale[0] - 1e-9 <= low <= value <= high <= scale[1] + 1e-9, text
