"""What the commands do on SIGHUP and SIGTERM, and when their log is not read."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from testbed.processes import fetch, free_port, free_ports, wait_for
from testbed.sip import SipPhone, sdp
from testbed.sip_trunk import SipTrunk
from tests.node.test_health import connect
from vadmux import read_audio
from vadmux.media.sample import SAMPLE_CALL

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def hangups_are_not_ignored():
    """Under nohup, children would inherit that SIGHUP is ignored. They inherit no handler."""
    before = signal.signal(signal.SIGHUP, lambda *_: None)
    yield
    signal.signal(signal.SIGHUP, before)


def hang_up(node, text):
    before = node.log.count(text)
    node.popen.send_signal(signal.SIGHUP)
    wait_for(lambda: node.log.count(text) > before or node.popen.poll() is not None, text)
    assert node.popen.poll() is None, node.log


def test_without_a_file_sighup_is_an_orderly_stop(bench):
    trunk, log, heard = SipTrunk(bench), bench.folder / "calls.jsonl", bench.folder / "heard.flac"
    trunk.start(0), (rx := trunk.start(1, "--call-log", log, "--audio-out", heard))
    trunk.wait_ready()
    _, called = connect(trunk.phone(0), bob := trunk.phone(1))
    rx.popen.send_signal(signal.SIGHUP)
    bob.expect("BYE", of=called, seconds=20)
    assert rx.stop(signal.SIGHUP) == 0
    assert json.loads(log.read_text())["cause"] == "shutdown"
    assert len(read_audio(heard))


def test_sighup_reloads_what_can_change_under_a_call_and_names_the_rest(bench):
    config, new_peer, sip_port = bench.folder / "rx.toml", bench.udp(), free_port()
    trunk = SipTrunk(bench, "--talkers", 4, "--line-kbps", 256, channels=4)
    fixed = f"talkers = 4\nsip-listen = {sip_port}\nrtp-listen = {free_ports(8)}\nadmit-overload = true\n"
    config.write_text(f"{fixed}line-kbps = 256\nsip-peer = {trunk.peer_ports[1]}\n")
    trunk.start(0), (rx := bench.rx("--config", config))
    trunk.sip_ports[1] = sip_port
    trunk.wait_ready()
    ann, bob, carol = (
        trunk.phone(0),
        SipPhone(bench.udp(trunk.peer_ports[1]), sip_port),
        SipPhone(new_peer, sip_port),
    )
    calling, called = connect(ann, bob)
    good = f"{fixed}line-kbps = 200\nsip-peer = {carol.port}\npolicy = 'faintest'\nmax-wait-ms = 100\n"
    for bad in "sip-users = 'no such file'", "sip-allow = 'a:b'", "no TOML":
        config.write_text(f"{good}{bad}\n")
        hang_up(rx, "nothing has changed")
    assert rx.metric("wire_ceiling_bits_per_second") == 256_000
    config.write_text(f"{good}admit-freezeout = 0.5\necho-cancel = true\n")
    hang_up(rx, "only a restart")
    assert "changed --admit-freezeout, --line-kbps, --max-wait-ms, --policy, --sip-peer\n" in rx.log
    assert "only a restart can change --echo-cancel\n" in rx.log
    assert (rx.metric("wire_ceiling_bits_per_second"), rx.metric("calls_most_talkers")) == (200_000, 4)
    ann.dialog().request("INVITE", body=sdp(4000))
    carol.expect("INVITE")
    calling.request("BYE")
    bob.expect("BYE", of=called)
    assert fetch(rx.http, "/api/drain", '{"seconds": 0}')[0] == 202
    assert rx.popen.wait(30) == 0


def test_a_call_that_outlasts_a_drain_gets_a_bye_and_the_command_exits(bench):
    trunk = SipTrunk(bench)
    trunk.start(0), (rx := trunk.start(1))
    trunk.wait_ready()
    _, called = connect(trunk.phone(0), bob := trunk.phone(1))
    fetch(rx.http, "/api/drain", '{"seconds": 0.5}')
    bob.expect("BYE", of=called, seconds=20)
    assert rx.popen.wait(30) == 0


def test_sighup_reloads_the_faults_of_a_link(bench):
    (config := bench.folder / "link.toml").write_text("ber = 0.001")
    link = bench.link("--config", config).wait_until("/metrics")
    config.write_text("ber = 0.01\nbearers = 2")
    hang_up(link, "only a restart can change --bearers")
    assert link.metric("line_ber_ratio") == 0.01


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_command_that_is_stopped_leaves_no_part_of_its_output(bench, number):
    (folder := bench.folder / "out").mkdir()
    command = [
        sys.executable,
        "-m",
        "vadmux",
        "encode",
        SAMPLE_CALL,
        "--data",
        "-",
        "-o",
        folder / "line.bin",
    ]
    process = bench.start("encode", command, stdin=subprocess.PIPE)
    wait_for(lambda: any(folder.iterdir()), "the draft")
    assert (process.stop(number), list(folder.iterdir())) == (128 + number, [])


def test_a_node_runs_and_stops_though_nobody_reads_its_log(bench):
    out, into = os.pipe()
    bench.callback(os.close, out), bench.callback(os.close, into)
    os.set_blocking(into, False)
    with suppress(BlockingIOError):
        while True:
            os.write(into, b"x")
    os.set_blocking(into, True)
    bench.link_port = bench.rx_port
    bench.tx()
    rx = bench.rx(stderr=into)
    wait_for(lambda: b'"waiting_for": null' in fetch(rx.http, "/api/status")[1], "the line")
    assert rx.stop() == 0
