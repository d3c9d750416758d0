"""Data's latency from end to end, against queues that are worked out in other ways."""

from collections import deque

import numpy as np
import pytest

from vadmux import LineSettings, TrunkRun, VoiceSettings, load_recordings, read_audio, run_trunk, simulate
from vadmux.cli.main import run
from vadmux.lab.harness.latency import (
    LATENCY_KEYS,
    ROUND_TRIP_KEYS,
    DataPath,
    percentiles,
    round_trip_figures,
)
from vadmux.media.sample import SAMPLE_CALL


def path(slots, transit_ms=280):
    return DataPath(10, np.array(slots, float), np.zeros(len(slots)), transit_ms)


def trunk(**settings):
    usual = {"talkers": 4, "seconds": 4, "detector": "oracle", "data_kbps": 2}
    return run_trunk(TrunkRun(**usual | settings), load_recordings())


def one_by_one(room, written_per_tick):
    """The ticks that each piece waits in a plain queue, which serves `room` pieces in each tick."""
    queue, waits = deque(), []
    for tick, pieces in enumerate(room):
        waits += [tick - queue.popleft() for _ in range(min(pieces, len(queue)))]
        queue += [tick] * written_per_tick
    return np.array(waits)


def test_a_line_that_is_busy_for_one_second_in_four():
    # A source at half the line's rate waits 1 s when the line shuts, and has caught up 2 s later.
    # So half of the bytes never queue, and the waits of the others are spread evenly up to 1 s.
    latencies = path(([2] * 100 + [0] * 100 + [2] * 200) * 5).steady_ms(1)
    assert list(percentiles(LATENCY_KEYS, latencies).values()) == pytest.approx([295, 1195, 1275], abs=10)


def test_a_random_line_against_a_plain_queue():
    random = np.random.default_rng(1)
    room = np.repeat(random.choice([0, 0, 4, 20], 200), random.integers(1, 60, 200))
    expected = 10 * np.percentile(one_by_one(room.tolist(), 3), [50, 95, 99]) + 285
    figures = percentiles(LATENCY_KEYS, path(room).steady_ms(3))
    assert list(figures.values()) == pytest.approx(expected, abs=20)
    assert expected[2] > 3 * expected[0]


def test_a_round_trip_needs_room_both_ways():
    free = path([4] * 100)
    assert set(round_trip_figures(free, free).values()) == {2 * 280 + 35}
    assert set(round_trip_figures(free, path([0] * 100)).values()) == {None}


@pytest.mark.slow
def test_a_busy_trunk_against_a_plain_queue_on_its_trace():
    result = trunk(talkers=6, bearers=3, seconds=30, delay_ms=280)
    slots = result.trace["data_slots"]
    pieces_per_slot = result.figures["data_goodput_kbps"] * 10 * len(slots) / slots.sum() / 20
    room = np.diff(np.floor(np.cumsum(slots) * pieces_per_slot), prepend=0).astype(int)
    expected = 10 * np.percentile(one_by_one(room.tolist(), 1), [50, 95, 99]) + 285
    assert [result.figures[key] for key in LATENCY_KEYS] == pytest.approx(expected, rel=0.08)
    assert result.figures["data_latency_p99_ms"] > 2 * (result.figures["data_delay_ms"] + 280)


@pytest.mark.parametrize(("line", "at_the_ends_ms"), [({"bearers": 6}, 15), ({"line_kbps": 300}, 62)])
def test_the_delay_of_the_line_counts_once_each_way(line, at_the_ends_ms):
    figures = trunk(**line, delay_ms=280, duplex=True).figures
    for end in "", "far_":
        assert [figures[end + key] for key in LATENCY_KEYS] == pytest.approx(
            [280 + at_the_ends_ms] * 3, abs=2
        )
        assert 560 + at_the_ends_ms < figures[end + ROUND_TRIP_KEYS[2]] <= 560 + 2.5 * at_the_ends_ms


@pytest.mark.parametrize("delay_ms", [280, 310])
def test_where_no_byte_queues_the_mean_of_format_3_is_its_median(delay_ms):
    figures = trunk(line_kbps=300, period_ms=40, delay_ms=delay_ms).figures
    assert figures["data_delay_ms"] == pytest.approx(figures["data_latency_p50_ms"], abs=3)


@pytest.mark.parametrize(
    ("line", "label"), [("--bearers 2", "mean wait"), ("--line-kbps 200", "mean latency")]
)
def test_the_summary_tells_a_wait_from_a_latency(line, label, capsys):
    assert run(f"trunk --talkers 2 {line} --data-kbps 2 --seconds 1 --detector oracle".split()) == 0
    assert f"{label} at 2 kbit/s" in capsys.readouterr().out


@pytest.mark.parametrize("line", [{"bearers": 6}, {"line_kbps": 300}])
def test_a_lost_packet_costs_a_round_trip(line):
    figures = trunk(**line, delay_ms=280, loss=0.05).figures
    assert figures["data_latency_p99_ms"] > 3 * 280
    assert figures["data_round_trip_p99_ms"] > 4 * 280


@pytest.mark.parametrize("line", [{"bearers": 2}, {"line_kbps": 100}])
def test_a_source_that_outruns_the_line_has_no_percentiles(line):
    assert trunk(**line, data_kbps=200, seconds=2).figures["data_latency_p50_ms"] is None


def test_a_message_in_a_call_waits_for_a_pause_unless_it_has_a_floor():
    speech, line = read_audio(SAMPLE_CALL)[:96_000], LineSettings(delay_ms=280)
    plain = simulate(speech, bytes(4000), line=line)
    pauses = np.flatnonzero(np.tile(~plain.speech, 2))
    frames = np.arange(len(plain.speech))
    waits_ms = 2 * (pauses[np.searchsorted(pauses, frames, "right") + 3] - frames)
    expected = np.percentile(waits_ms, [50, 95, 99]) + 283
    assert [plain.figures[key] for key in LATENCY_KEYS] == pytest.approx(expected, abs=15)
    assert plain.figures["data_round_trip_p50_ms"] == pytest.approx(expected[0] + 291, abs=15)
    floored = simulate(speech, bytes(4000), line=line, voice=VoiceSettings(data_floor_kbps=12))
    assert floored.figures["data_latency_p99_ms"] < 360 < expected[2]
