"""Trunk format 3 in the lab."""

import json

import numpy as np
import pytest

from vadmux import Codec, TrunkRun, VadmuxError, load_recordings, most_talkers, run_trunk
from vadmux.lab.sweep.material import Material
from vadmux.lab.sweep.runs import make_run
from vadmux.units import SAMPLE_RATE


@pytest.fixture(scope="module")
def recordings():
    return load_recordings()


def settings(talkers=3, line_kbps=128, seconds=2, **others):
    return TrunkRun(talkers, line_kbps=line_kbps, seconds=seconds, detector="oracle", **others)


def likeness(result, talker=0):
    return np.corrcoef(result.said[talker], result.heard[talker])[0, 1]


class SlowPcm(Codec):
    """Eight bits a sample, with more delay than one tick."""

    name, delay_samples = "slow-pcm", 300
    min_kbps = good_kbps = max_kbps = 96

    def __init__(self, period_ms):
        super().__init__(period_ms)
        self.held = np.zeros(self.delay_samples, np.float32)

    def encode(self, samples, budget_bytes):
        return (127 * samples.clip(-1, 1)).round().astype(np.int8).tobytes()

    def decode(self, packet):
        audio = np.concatenate((self.held, np.frombuffer(packet, np.int8) / np.float32(127)))
        self.held = audio[self.period_samples :]
        return audio[: self.period_samples]


def test_each_transport_is_charged_its_own_overhead(recordings):
    def overhead(**others):
        result = run_trunk(settings(line_kbps=96, period_ms=20, activity=0.95, **others), recordings)
        figures, trace = result.figures, result.trace
        sent = trace["line_speech_kbps"] + trace["line_data_kbps"] + trace["line_overhead_kbps"]
        assert 90 < sent.max() <= 96.01 and figures["wire_kbps"] == pytest.approx(sent.mean())
        assert figures["control_words_lost"] == figures["queue_max_ms"] == 0
        return figures["line_overhead_kbps"], figures["wire_kbps"]

    sync = overhead()[0]
    # IP and UDP take 28 bytes in place of a frame's 5, and a tag 16 in place of a CRC's 4.
    assert overhead(transport="udp", keyed=True)[0] - sync == pytest.approx((23 + 12) * 8 / 20, abs=0.2)
    serial, wire = overhead(transport="serial")
    assert serial - sync == pytest.approx(wire / 5, abs=0.2)


@pytest.mark.parametrize(
    "line",
    [
        {"line_kbps": 127.3, "period_ms": 80, "delay_ms": 273, "jitter_ms": 20},
        {"transport": "udp", "reorder_ms": 70, "period_ms": 20, "max_wait_ms": 100},
        {"line_kbps": 400, "codec": SlowPcm, "max_wait_ms": 100},
    ],
)
def test_what_is_heard_is_in_time_and_lines_up_with_what_was_said(recordings, line):
    result = run_trunk(settings(activity=0.8, duplex=True, **line), recordings, keep=[0])
    for way in result, result.far:
        assert way.figures["control_words_lost"] == 0 and way.figures["speech_lost"] < 0.005
        assert likeness(way) > 0.95


@pytest.mark.slow
def test_the_delay_has_every_part_and_only_the_waits_that_happened(recordings):
    def figures(**others):
        run = settings(1, period_ms=40, lookahead_ms=20, delay_ms=15, transport="udp", fec=True, **others)
        return run_trunk(run, recordings).figures

    codec_ms = 1000 * settings().plan().codec.delay_samples / SAMPLE_RATE
    clean = figures(ber=1e-9)
    assert clean["delay_ms"] == pytest.approx(20 + 40 + codec_ms + 40 + 15, abs=0.2)
    lossy = figures(loss=0.05, seconds=6)
    assert lossy["mended_datagram_share"] > 0 and 80 <= round(lossy["delay_ms"] - clean["delay_ms"]) <= 120


@pytest.mark.slow
def test_data_is_sent_only_when_it_is_asked_for(recordings):
    def figures(**others):
        return run_trunk(settings(2, 110, activity=0.95, seconds=3, **others), recordings).figures

    quiet, steady, floor = figures(), figures(data_kbps=9.6), figures(data_floor_kbps=30.5)
    assert quiet["line_data_kbps"] == 0 and quiet["data_goodput_kbps"] is quiet["data_delay_ms"] is None
    assert steady["data_goodput_kbps"] == pytest.approx(9.6, rel=0.1) and 20 < steady["data_delay_ms"] < 500
    assert floor["line_data_kbps"] >= 30 and floor["data_goodput_kbps"] > 25
    assert floor["talker_mean_kbps"] < quiet["talker_mean_kbps"]
    assert figures(data_kbps=200)["data_delay_ms"] is None


def test_a_delay_longer_than_the_warm_up_costs_no_speech(recordings):
    run = settings(1, 9.6, codec="opus", transport="udp", keyed=True, delay_ms=5000, activity=0.9)
    assert run_trunk(run, recordings).figures["freezeout"] == 0


def test_each_direction_has_its_own_rate(recordings):
    figures = run_trunk(settings(return_kbps=64, duplex=True, activity=0.95), recordings).figures
    assert 40 < figures["far_wire_kbps"] <= 64 < figures["wire_kbps"] <= 128
    assert figures["far_talker_mean_kbps"] < 0.7 * figures["talker_mean_kbps"]


def test_a_restart_and_an_outage_cost_only_their_own_time(recordings):
    run = settings(seconds=6, delay_ms=100, restarts=(("rx", 1),), outages=((4, 0.5),))
    trace = run_trunk(run, recordings).trace
    lost = trace["time_s"][trace["control_word_lost"]]
    assert 0.7 < lost[0] <= 1 and lost[lost < 3.5].max() < 2.5
    assert lost[lost > 3.5].min() > 3.9 and 4.4 < lost[-1] < 4.6


@pytest.mark.slow
def test_a_circuit_that_narrows_is_followed_down_and_up(recordings):
    rain = {"rate_changes": ((2, 36), (12, 64)), "transport": "udp", "keyed": True, "codec": "opus"}
    result = run_trunk(settings(4, 64, 32, activity=0.6, **rain), recordings)
    figures, queue_ms = result.figures, result.trace["queue_ms"]
    assert queue_ms[:200].max() == 0 and figures["queue_max_ms"] > 100 and queue_ms[700:].max() < 300
    assert figures["allowed_least_kbps"] < 36 and figures["allowed_last_kbps"] == 64


@pytest.mark.slow
def test_modems_calls_and_echo(recordings):
    faxes = run_trunk(settings(4, 160, 4, modem_share=0.25, activity=0.9), recordings).figures
    assert faxes["modem_full_rate_share"] > 0.5 and len(faxes["talker_kbps"]) == 3
    assert faxes["bits_per_sample"] * 12 == pytest.approx(faxes["talker_mean_kbps"], rel=0.01)
    calls = run_trunk(settings(12, 128, 4, erlangs=10, call_s=1, admit_freezeout=0.005), recordings).figures
    assert 0 < calls["mean_calls"] <= calls["most_calls"] < 12 and calls["blocking_by_admission"] > 0

    def activity(**echo):
        run = TrunkRun(2, line_kbps=128, seconds=8, duplex=True, period_ms=80, **echo)
        return run_trunk(run, recordings).figures["activity"]

    echo = {"echo_loss_db": 6, "echo_delay_ms": 60}
    assert activity(**echo) > 0.1 + max(activity(), activity(**echo, echo_cancel=True))


@pytest.mark.slow
@pytest.mark.parametrize("others", [{}, {"max_wait_ms": 100, "data_floor_kbps": 20}])
def test_the_search_finds_a_size_that_keeps_its_limit(recordings, others):
    figures = most_talkers(settings(1, 128, 60, **others), recordings, 0.02).figures
    assert figures["talkers"] > settings().plan().capacity and 0.002 < figures["freezeout"] < 0.04


def test_a_sweep_keeps_one_number_in_each_cell(recordings):
    given = {"talkers": 2, "line_kbps": 128, "seconds": 1, "detector": "oracle", "rate_changes": ["0.5:20"]}
    figures = make_run("trunk", given).perform(Material(recordings, {}, {}), False).figures
    assert figures["queue_max_ms"] > 0 and not any(isinstance(each, list | str) for each in figures.values())
    # With no data, an empty delay would be reported as a queue with no bound.
    assert "data_delay_ms" not in figures


def test_the_command_reports_and_saves(cli, tmp_path):
    command = ["trunk", "--talkers", "2", "--line-kbps", "128", "--seconds", "1", "--detector", "oracle"]
    status, text, error = cli(*command, "--trace", tmp_path / "t.csv")
    assert (status, error) == (0, "") and "2 talkers on a line of 128 kbit/s" in text and "overhead" in text
    assert "line_speech_kbps" in (tmp_path / "t.csv").read_text().splitlines()[0]
    figures = json.loads(cli(*command, "--json", "--data-kbps", "9.6")[1])
    assert figures["bearers"] is None and len(figures["talker_kbps"]) == 2 and figures["line_data_kbps"] > 0


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "give --bearers, or --line-kbps"),
        ("--line-kbps 56 --bearers 1", "one or the other"),
        ("--bearers 1 --codec opus", "--codec needs --line-kbps"),
        ("--bearers 1 --transport udp", "--transport needs --line-kbps"),
        ("--line-kbps 56 --reorder-ms 10", "a stream keeps its order"),
        ("--line-kbps 56 --data-floor-kbps 57", "--data-floor-kbps"),
        ("--line-kbps 56 --rate-change 5", "SECONDS:KBPS"),
        ("--line-kbps 56 --rate-change 5:0", "rate of a --rate-change"),
        ("--line-kbps 56 --return-kbps 9.6", "cannot carry one talker"),
    ],
)
def test_what_makes_no_sense_is_refused(cli, flags, cause):
    status, _, error = cli("trunk", "--talkers", 2, *flags.split())
    assert status == 2 and cause in error


def test_a_search_is_refused_where_the_room_varies(recordings):
    with pytest.raises(VadmuxError, match="cannot foresee"):
        most_talkers(settings(fec=True, ber=1e-3), recordings, 0.005)


def test_a_trunk_on_bearers_gives_its_rate_on_an_ip_network(recordings):
    run = TrunkRun(2, 1, seconds=1, detector="oracle", keyed=True)
    # Every 10 ms: 70 line bytes, 36 of header, 16 of tag, and 28 of UDP and IP.
    assert run_trunk(run, recordings).figures["wire_kbps"] == 120
