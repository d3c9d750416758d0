"""Trunk format 3 between live nodes on UDP, and through `vadmux link`."""

import json
import logging
import socket
import subprocess
import sys
from contextlib import asynccontextmanager, closing

import numpy as np
import pytest

import vadmux
from testbed.processes import HOST, fetch, wait_for
from testbed.sounds import tone
from tests.support import run, until
from vadmux.line import LineSettings
from vadmux.media.sample import SAMPLE_CALL
from vadmux.node.relay import RelaySettings, open_relay
from vadmux.transport.address import ANY_PORT

KEY = bytes(range(32))
THIN = {"talkers": 4, "line_kbps": 64, "codec": "opus"}


@asynccontextmanager
async def through_link(near, far, faults=None, **line):
    async with (
        vadmux.answer(ANY_PORT, **far) as rx,
        open_relay(RelaySettings(ANY_PORT, rx.address, faults or LineSettings(), **line)) as relay,
        vadmux.dial(relay.address, **near) as tx,
    ):
        yield tx, relay, rx


def test_a_full_line_crosses_a_bottleneck_of_its_own_rate_with_every_byte_counted(caplog):
    options = THIN | {"key": KEY, "encrypt": True, "voice": vadmux.VoiceSettings(fec=True)}
    near = options | {"speech": SAMPLE_CALL.parent, "data_floor_kbps": 20}

    async def scenario():
        async with through_link(near, options, key=KEY, line_kbps=64) as (tx, relay, rx):
            _, writer = await tx.open_connection()
            writer.write(bytes(5000))
            reader, far_writer = await rx.accept()
            with closing(writer), closing(far_writer), socket.socket(type=socket.SOCK_DGRAM) as stranger:
                for address in relay.address, rx.address:
                    stranger.sendto(b"not the peer", address)
                assert await reader.readexactly(5000) == bytes(5000)
            await until(lambda: tx.stats().wire.bytes_sent == relay.stats().counters["forward"].bytes_carried)
            return tx.stats(), relay.stats(), rx.stats()

    with caplog.at_level(logging.INFO, "vadmux"):
        sender, line, receiver = run(scenario)
    assert "tx sends at most 64 kbps on the wire, with IPv4 and UDP headers" in caplog.messages
    assert sender.wire.bytes_sent <= 8000 * sender.line.seconds and sender.trunk.bytes_sent.speech > 0
    assert line.queues["forward"].datagrams_overflowed == 0
    assert line.datagrams_refused["stranger"] == receiver.datagrams_refused["stranger"] == 1


@pytest.mark.parametrize(("options", "kbps"), [({"key": KEY}, 120), ({"talkers": 40, "bearers": 24}, 1446.4)])
def test_the_released_formats_state_their_true_rate(options, kbps, caplog):
    async def scenario():
        async with vadmux.answer(ANY_PORT, **options) as rx, vadmux.dial(rx.address, **options) as tx:
            await tx.wait_ready()
            return tx.stats()

    with caplog.at_level(logging.INFO, "vadmux"):
        stats = run(scenario)
    assert f"tx sends up to {kbps:.0f} kbps on the wire, even in silence" in caplog.text
    assert stats.wire.most_kbps == pytest.approx(kbps)
    assert stats.wire.bytes_sent >= stats.datagrams.bytes_sent + 28 * stats.datagrams.sent > 0


@pytest.mark.parametrize(
    ("near", "far", "reasons"),
    [
        (THIN, {}, ("the far end carries one call", "trunk format 3")),
        ({"talkers": 4, "bearers": 2}, THIN, ("trunk format 3", "or has bearers")),
        (THIN | {"key": KEY}, THIN, ("the same key", "the same key")),
        (THIN | {"talkers": 3}, THIN, ("far end has talkers=4", "far end has talkers=3")),
    ],
)
def test_ends_that_disagree_both_say_how(near, far, reasons):
    async def scenario():
        async with vadmux.answer(ANY_PORT, **far) as rx, vadmux.dial(rx.address, **near) as tx:
            for end, reason in zip((tx, rx), reasons, strict=True):
                await until(lambda end=end, reason=reason: reason in end.stats().waiting_for)

    run(scenario)


def test_a_link_with_a_key_serves_no_dialler_without_it():
    async def scenario():
        async with through_link(THIN, THIN, key=KEY, line_kbps=64) as (tx, relay, _):
            await until(
                lambda: "the same key" in tx.stats().waiting_for and "the same key" in relay.waiting_for
            )
            return relay.stats()

    assert run(scenario).counters["forward"].bytes_carried == 0


@pytest.mark.skipif(not socket.has_ipv6, reason="needs IPv6")
def test_ipv6_headers_are_charged():
    async def scenario():
        async with vadmux.answer("[::1]:0", **THIN) as rx, vadmux.dial(rx.address, **THIN) as tx:
            await tx.wait_ready()
            return tx.stats()

    try:
        stats = run(scenario)
    except vadmux.VadmuxError as error:
        assert "cannot listen" in str(error)
        pytest.skip("needs IPv6 on loopback")
    assert stats.wire.bytes_sent - stats.datagrams.bytes_sent > 48 * (stats.datagrams.sent - 1)


@pytest.mark.slow
def test_a_modem_with_no_room_is_explained_in_the_log_and_the_call_record(tmp_path, caplog):
    options, path = THIN | {"talkers": 1, "line_kbps": 40}, tmp_path / "calls.jsonl"

    async def scenario():
        async with (
            vadmux.answer(ANY_PORT, **options) as rx,
            vadmux.dial(
                rx.address, **options, erlangs=100, call_s=1000, call_log=path, admit_overload=True
            ) as tx,
        ):
            await until(lambda: tx.stats().calls.calls)
            await tx.channels[0].play(tone(2, 2100, 0.2).astype(np.float32))

    run(scenario)
    why = "voice-band data needs 55 kbps, and a line of 40 kbps has no room"
    assert caplog.text.count(f"a fax or modem on channel 0 will fail: {why}") == 1
    records = [json.loads(line) for line in path.read_text().splitlines()]
    assert [why in (each["vbd_failure"] or "") for each in records] == [
        not each["refused"] for each in records
    ]


@pytest.mark.slow
def test_a_sender_hears_of_loss_beyond_a_link(caplog):
    async def scenario():
        async with through_link({}, {}, LineSettings(loss=0.3)):
            await until(lambda: "tx: the far end keeps losing what is sent" in caplog.text)

    run(scenario)


@pytest.mark.slow
def test_a_circuit_that_narrows_and_comes_back_is_logged(bench):
    plan = ["--talkers", 4, "--line-kbps", 64, "--codec", "opus"]
    link = bench.link("--line-kbps", 64, "--rate-change", "3:36", "--json", stdout=subprocess.PIPE)
    bench.rx(*plan)
    tx = bench.tx(*plan, "--speech", SAMPLE_CALL.parent, "--activity", 0.9, "--json", stdout=subprocess.PIPE)
    wait_for(lambda: "carries 36 kbps" in link.log and "has narrowed" in tx.log, "the circuit to narrow")
    change = {"Content-Type": "application/json", "Origin": f"http://{HOST}:{link.http}"}
    assert fetch(link.http, "/api/line", '{"line_kbps": 0}', change)[0] == 400
    assert json.loads(fetch(link.http, "/api/line", '{"line_kbps": 64}', change)[1])["line_kbps"] == 64
    wait_for(lambda: "the circuit is back" in tx.log, "the rate to come back")
    assert [tx.stop(), link.stop()] == [0, 0]
    sent, carried = (json.loads(each.popen.stdout.read()) for each in (tx, link))
    assert (sent["format"], sent["bearers"], sent["most_wire_kbps"]) == (3, None, 64) and sent[
        "wire_kbps"
    ] < 64
    assert carried["forward_longest_queue_s"] > 0.05


@pytest.mark.slow
def test_the_demo_carries_eight_talkers_on_56_kbps(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    options = "--talkers 8 --line-kbps 56 --codec opus --data-floor-kbps 3 --seconds 3 --json"
    status, output, error = cli("demo", *options.split(), "-o", tmp_path / "heard.wav")
    figures = json.loads(output)
    assert status == 0 and "+ headers" in error
    assert figures["data_intact"] and 0 < figures["wire_kbps"] < 57


_AFTER_WARM_UP = """
import gc, sys
import numpy as np
from numba.core.dispatcher import Dispatcher
from testbed.serial_line import SerialPair, synthetic_speech
from testbed.sounds import tone
from vadmux import LineSettings, VoiceSettings
from vadmux.codec.dtmf import dtmf_tones
from vadmux.media.sample import SAMPLE_CALL
from vadmux.node.kernels import warm_up
from vadmux.node.settings import NodeSettings

def compiled():
    kernels = [each for each in gc.get_objects() if isinstance(each, Dispatcher)]
    return {(each.py_func.__qualname__, str(types)) for each in kernels for types in each.signatures}

said = synthetic_speech(SAMPLE_CALL.parent, 3, 6)
said[:36_000, 0], said[24_000:26_000, 1] = tone(3, 2100, 0.2), dtmf_tones(5, -12, 0, 2000)
options = {"talkers": 3, "codec": sys.argv[1], "max_wait_ms": 100, "key": bytes(32), "encrypt": True}
warm_up(NodeSettings(line_kbps=230.4, **options))
before = compiled()
faults = LineSettings(2e-3, outages=((4, 0.3),))
pair = SerialPair(230_400, 0, faults, voice=VoiceSettings(fec=True), **options)
pair.say(said)
pair.ends[1].reset(0)
assert pair.ends[0].stats().modem_s and pair.ends[1].link.errors.bits_corrected
assert compiled() == before, [name for name, _ in compiled() - before]
"""


@pytest.mark.slow
@pytest.mark.parametrize("codec", ["opus", "adpcm"])
def test_the_warm_up_leaves_nothing_to_compile(codec):
    done = subprocess.run(
        [sys.executable, "-c", _AFTER_WARM_UP, codec], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr


def test_synthetic_talkers_are_not_limited_by_a_count_of_bearers():
    async def scenario():
        async with vadmux.answer(ANY_PORT, talkers=40, line_kbps=320, speech=SAMPLE_CALL.parent) as node:
            return len(node.channels), node.stats().load

    channels, load = run(scenario)
    assert channels == 40 and load is not None


def test_an_end_that_hears_only_damaged_packets_says_so():
    async def scenario():
        async with through_link(THIN, THIN, line_kbps=64) as (_, relay, rx):
            await rx.wait_ready()
            relay.line_settings = LineSettings(ber=0.2)
            await until(lambda: "damaged" in (rx.stats().waiting_for or ""))
            relay.line_settings = LineSettings(outages=((0, 3600),))
            await until(lambda: "a peer to dial" in (rx.stats().waiting_for or ""))

    run(scenario)
