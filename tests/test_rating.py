"""The E-model against the values that ITU-T G.107 gives, and the estimate that needs no PESQ."""

import pytest

from vadmux.rating import (
    G711,
    G729A,
    delay_impairment,
    estimate_rating,
    impairment_from_pesq,
    mos_of,
    r_factor_of,
    rate_call,
)


def test_a_call_with_every_default_rates_93_2():
    assert rate_call(0, 0) == pytest.approx((93.2, 4.41), abs=0.005)


@pytest.mark.parametrize(("delay_ms", "expected"), [(0, 0), (100, 0), (200, 3.0), (300, 14.8), (400, 24.1)])
def test_the_impairment_of_delay(delay_ms, expected):
    assert delay_impairment(delay_ms) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(("r_factor", "mos"), [(90, 4.34), (80, 4.03), (70, 3.60), (60, 3.10), (50, 2.58)])
def test_the_limits_of_user_satisfaction(r_factor, mos):
    assert mos_of(r_factor) == pytest.approx(mos, abs=0.007)
    assert r_factor_of(mos) == pytest.approx(r_factor, abs=0.25)


def test_the_scales_have_ends():
    assert [mos_of(r_factor) for r_factor in (-20, 3, 130)] == [1, 1, 4.5]
    assert rate_call(95, 2000) == (0, 1)


def test_packet_loss():
    assert G711.impairment(0.05) == pytest.approx(15.8, abs=0.05)
    assert (G729A.impairment(0), G729A.impairment(0.02)) == pytest.approx((11, 19))


def test_each_talkspurt_is_charged_for_its_own_wait():
    assert rate_call(10, 100, {0: 3, 300: 1}).r_factor == pytest.approx(93.2 - 10 - 24.1 / 4, abs=0.02)


def test_pesq_gives_the_reference_codecs_their_own_impairments():
    assert [impairment_from_pesq(each) for each in (4.55, 4.38, 3.77, 1)] == pytest.approx([0, 0, 11, 95])


@pytest.mark.parametrize(("codec", "kbps"), [("opus", 12), ("adpcm", 36)])
def test_the_estimate_falls_with_every_impairment(codec, kbps):
    usual = estimate_rating(codec, kbps, 0, 100)
    assert 80 < usual.r_factor < 93.2
    for worse in (kbps * 0.7, 0, 100), (kbps, 0.02, 100), (kbps, 0, 250), (kbps, 0, 100, 0.02):
        assert estimate_rating(codec, *worse).r_factor < usual.r_factor - 2


def test_a_codec_that_was_not_calibrated_has_no_estimate():
    assert estimate_rating("codec2", 3.2, 0, 100) is None
