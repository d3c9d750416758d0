import random
from dataclasses import replace

import pytest

from vadmux.config.texts import parse_outages
from vadmux.errors import VadmuxError
from vadmux.line import BYTE_RATE, Line, LineSettings, Run

ROUGH = LineSettings(1e-3, 2, 5, 20, 10, 30, ((1.0, 0.5), (1.2, 0.5)), seed=3)


def by_position(line, data, block):
    runs = [run for start in range(0, len(data), block) for run in line.carry(data[start : start + block])]
    return {run.position + index: byte for run in runs for index, byte in enumerate(run.data)}


def ones(runs):
    return sum(int.from_bytes(run.data).bit_count() for run in runs)


def test_a_clean_line_changes_nothing():
    assert Line(LineSettings()).carry(b"abc") == [Run(0, b"abc")]


@pytest.mark.parametrize("block", [1, 14, 333])
def test_any_block_size_gives_the_same_faults(block):
    data = random.Random(1).randbytes(3 * BYTE_RATE)
    whole, pieces = Line(ROUGH), Line(ROUGH)
    assert by_position(pieces, data, block) == by_position(whole, data, len(data))
    assert (pieces.counters, pieces.delay_ms) == (whole.counters, whole.delay_ms)


def test_seeds_and_directions_have_their_own_faults():
    lines = Line(ROUGH), Line(ROUGH, direction=1), Line(replace(ROUGH, seed=4))
    assert len({line.carry(bytes(BYTE_RATE))[0].data for line in lines}) == 3


def test_the_bit_error_rate_is_as_set():
    line = Line(LineSettings(ber=1e-3))
    assert ones(line.carry(bytes(1_000_000))) == line.counters.bit_errors == pytest.approx(8000, rel=0.04)


def test_bursts_have_the_rate_and_length_set():
    line = Line(LineSettings(burst_rate=20, burst_ms=2))
    flipped = ones(line.carry(bytes(100 * BYTE_RATE)))
    assert line.counters.bursts == pytest.approx(2000, rel=0.07)
    assert flipped / line.counters.bursts == pytest.approx(112 / 2, rel=0.07)


def test_slips_insert_and_delete_but_keep_the_rate():
    line = Line(LineSettings(slip_rate=10))
    lengths = [len(line.carry(bytes(BYTE_RATE))[0].data) for _ in range(200)]
    assert line.counters.slips == pytest.approx(2000, rel=0.07)
    assert min(lengths) < BYTE_RATE < max(lengths)
    assert abs(sum(lengths) - 200 * BYTE_RATE) <= 5


def test_overlapping_outages_leave_one_hole():
    line = Line(LineSettings(outages=parse_outages(["1.5:1", "1:1"])))
    assert [(run.position, len(run.data)) for run in line.carry(bytes(21_000))] == [(0, 7000), (17_500, 3500)]
    assert line.counters.outage_bytes == 10_500


def test_jitter_spans_its_range():
    line = Line(LineSettings(delay_ms=100, jitter_ms=20))
    delays = [line.carry(bytes(70)) and line.delay_ms for _ in range(200)]
    assert 100 <= min(delays) < 102 and 118 < max(delays) <= 120


def test_settings_change_while_the_line_runs():
    line = Line(LineSettings())
    assert ones(line.carry(bytes(7000))) == 0
    line.settings = LineSettings(ber=0.01)
    assert ones(line.carry(bytes(7000))) == pytest.approx(560, rel=0.2)
    line.settings = LineSettings()
    assert ones(line.carry(bytes(7000))) == 0


@pytest.mark.parametrize(
    "bad",
    [{"ber": 2}, {"ber": float("nan")}, {"delay_ms": -1}, {"burst_rate": 100}, {"outages": ((1, -1),)}],
)
def test_bad_settings_are_refused(bad):
    with pytest.raises(VadmuxError):
        LineSettings(**bad)


@pytest.mark.parametrize("text", ["5", "a:b", "1:2:3", ""])
def test_a_bad_outage_is_named(text):
    with pytest.raises(VadmuxError, match="START:SECONDS"):
        parse_outages([text])


def test_a_trunks_faults_keep_their_rates_in_time_and_any_block_size_gives_the_same():
    settings, data = (
        LineSettings(burst_rate=10, burst_ms=5, slip_rate=20, outages=((1, 0.5),)),
        bytes(1_680_000),
    )
    whole, pieces = (Line(settings, 0, bearers=24) for _ in range(2))
    carried = [run for at in range(0, len(data), 1201) for run in pieces.carry(data[at : at + 1201])]
    assert b"".join(run.data for run in carried) == b"".join(run.data for run in whole.carry(data))
    counters = whole.counters
    assert (counters.bursts, counters.slips) == pytest.approx((100, 200), rel=0.25)
    assert counters.bit_errors == pytest.approx(0.05 * 0.5 * 8 * len(data), rel=0.35)
    assert counters.outage_bytes == 24 * 3500
