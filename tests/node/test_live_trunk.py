"""A trunk's tx, link and rx as separate processes, in real time."""

import json
import os
import random
import select
import socket
import subprocess

import numpy as np
import pytest

from testbed.crosstalk import humming, voices_heard
from testbed.phone import Phone, listen
from testbed.processes import (
    HOST,
    fetch,
    free_port,
    free_ports,
    in_background,
    play_in_time,
    read_to_end,
    wait_for,
)
from vadmux import TrunkRun, load_recordings, read_audio, run_trunk
from vadmux.media.sample import SAMPLE_CALL


@pytest.mark.slow
def test_40_talkers_and_500_kb_cross_a_faulty_keyed_line_and_agree_with_the_simulator(bench, tmp_path):
    (server, address), port, content = bench.server(), free_port(), random.Random(0).randbytes(500_000)
    plan, keyed = ["--talkers", 40, "--bearers", 24], {"env": os.environ | {"VADMUX_KEY": "for all three"}}
    link = bench.link("--bearers", 24, "--ber", 1e-5, "--slip-rate", 0.3, "--delay-ms", 40, **keyed)
    rx = bench.rx(*plan, "--data-connect", address, "--save", f"7:{tmp_path / 'heard.wav'}", **keyed)
    load = ["--speech", SAMPLE_CALL.parent, "--seed", 3]
    tx = bench.tx(*plan, *load, "--data-listen", port, "--json", stdout=subprocess.PIPE, **keyed)
    tx.wait_until("/readyz")
    sender, began = (
        bench.connect(port),
        tx.metric("trunk_ticks_total") - 100 * tx.metric("clock_skipped_seconds_total"),
    )
    in_background(lambda: (sender.sendall(content), sender.shutdown(socket.SHUT_WR)))
    assert read_to_end(bench.enter_context(server.accept()[0])) == content
    ticks = tx.metric("trunk_ticks_total") - 100 * tx.metric("clock_skipped_seconds_total")
    assert 8 * len(content) / ((ticks - began) / 100) > 150_000  # in the line's own time
    assert min(link.metric(f"line_{fault}_total") for fault in ("slips", "bit_errors")) > 0
    assert [tx.stop(), rx.stop()] == [0, 0]
    live = json.loads(tx.popen.stdout.read())
    simulated = run_trunk(
        TrunkRun(40, 24, seconds=(ticks - began) / 100 - 3, seed=3), load_recordings()
    ).figures
    assert live["freezeout"] == pytest.approx(simulated["freezeout"], abs=simulated["freezeout_ci"])
    assert live["activity"] == pytest.approx(simulated["activity"], abs=0.005)
    assert read_audio(tmp_path / "heard.wav").std() > 0.005


def test_eight_rtp_calls_on_four_bearers_come_out_at_their_own_ports_both_ways(bench):
    bench.link_port = bench.rx_port
    ins, outs = ([free_ports(16) for _ in range(2)] for _ in range(2))
    ears = [bench.udp(port + 2 * talker) for port in outs[::-1] for talker in range(8)]
    nodes = [
        start("--talkers", 8, "--bearers", 4, "--rtp-listen", ins[side], "--rtp-out", outs[side])
        for side, start in enumerate((bench.tx, bench.rx))
    ]
    # Three hum at a time; the last talker has no RTP. The way back is in another codec.
    turns = (np.arange(1500)[:, None] // 250 - np.arange(8)) % 7 < 3
    packets = []
    for side, talker in np.ndindex(2, 7):
        (sock := bench.udp()).connect((HOST, ins[side] + 2 * talker))
        said = Phone(talker).say(humming(turns)[:, talker], codec=("pcmu", "g722")[side])
        packets += [(at, data, sock) for at, data, _ in said]
    for node in nodes:
        node.wait_until("/readyz")
    for ear in ears:
        while select.select([ear], [], [], 0)[0]:
            ear.recv(1500)
    answers = play_in_time(packets, ears, 3.5)
    for side in (0, 1):
        streams = (
            [(index / 50, data, "node") for index, (_, data) in enumerate(each)]
            for each in answers[8 * side :][:8]
        )
        heard = np.stack([listen(stream, 3.6)[0] for stream in streams], axis=1)
        voices = voices_heard(heard, 8)
        assert (voices.diagonal()[:7] > 8).all() and voices.sum() == voices.trace()
        assert np.abs(heard[:, 7]).max() < 1e-3
    assert nodes[0].metric("rtp_streams") == 7


def test_nodes_that_disagree_say_so_and_are_not_ready(bench):
    bench.link_port = bench.rx_port
    nodes = [
        bench.tx("--talkers", 8, "--bearers", 4),
        bench.rx("--talkers", 8, "--bearers", 4, "--bit-dropping"),
    ]
    for node in nodes:
        wait_for(
            lambda node=node: "--bit-dropping" in node.log and "nothing is played" in node.log, "the error"
        )
        assert (node.metric("trunk_mismatch"), fetch(node.http, "/readyz")[0]) == (1, 503)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--talkers 8", "both --talkers and --bearers"),
        ("--bit-dropping", "needs --talkers"),
        ("--speech calls --talkers 8 --bearers 4", "calls"),
        ("--activity 0.3", "--activity needs --talkers"),
        ("--talkers 8 --bearers 4 --activity 0", "activity must be"),
        ("--talkers 8 --bearers 4 --audio a.wav", "--speech or --rtp-listen"),
        ("--talkers 8 --bearers 4 --audio-out a.wav", "--save"),
        ("--talkers 8 --bearers 4 --save 8:a.wav", "talker to save"),
        ("--talkers 8 --bearers 4 --bands 5", "two-band"),
        ("--talkers 8 --bearers 4 --rtp-listen 65530", "port 65544"),
        ("--talkers 3000 --bearers 1000", "2048"),
    ],
)
def test_bad_options_get_one_line_and_leave_no_file(cli, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    status, _, error = cli("tx", "--link", free_port(), "--seconds", 0, *arguments.split())
    assert (status, error.count("\n")) == (2, 1) and cause in error
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_nodes_agree_on_format_2_and_count_the_modems_among_their_phones(bench):
    bench.link_port, ports, plan = bench.rx_port, free_ports(16), ["--talkers", 8, "--bearers", 2]
    tx, rx = bench.tx(*plan, "--rtp-listen", ports), bench.rx(*plan)
    for node in tx, rx:
        wait_for(lambda node=node: node.wait_until("/readyz").metric("trunk_format") == 2, "format 2")
    packets = []
    for talker, sound in enumerate(humming(np.ones((1000, 3), np.bool_), modems=2).T):
        (sock := bench.udp()).connect((HOST, ports + 2 * talker))
        packets += [(at, data, sock) for at, data, _ in Phone(talker).say(sound)]
    play_in_time(packets, [], 2)
    assert [tx.metric("trunk_modems", bearer=bearer) for bearer in ("own", "shared")] == [1, 1]
    assert tx.metric("trunk_modem_seconds_total") > 0 and "format 1" not in tx.log + rx.log
