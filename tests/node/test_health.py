"""Nothing small stops a node, and its health checks tell the truth."""

import asyncio
import logging
import os
import socket
import threading
import time

import numpy as np
import pytest

import vadmux
from testbed.processes import fetch, free_ports, in_background, wait_for
from testbed.simulated_nodes import Trouble, simulated_nodes
from testbed.sip import SipPhone, sdp
from tests.support import run, until
from vadmux.leg import Leg
from vadmux.node import health
from vadmux.node.clock import CpuWatch
from vadmux.node.log_queue import dropped_lines, logging_never_waits
from vadmux.node.rtp.ports import RtpPorts
from vadmux.node.services.tunnel import Tunnel
from vadmux.node.sip.gateway import Gateway
from vadmux.transport import udp_socket
from vadmux.transport.udp import UdpTransport


def fail(*_):
    raise OSError("it broke")


async def ask(node, path, body=None):
    port = int(node.console_url.rstrip("/").rpartition(":")[2])
    status, text = await asyncio.to_thread(fetch, port, path, body)
    return status, text.decode()


async def keeps_running(node):
    sent = node.terminal.frames_sent
    await node._until(lambda: node.terminal.frames_sent > sent + 25)


def test_a_node_is_not_ready_until_its_line_has_settled(monkeypatch):
    """One that said so earlier, and was then stopped, would fail with "the line did not come up"."""

    async def scenario():
        async with vadmux.answer(0, http=0) as rx, vadmux.dial(rx.address):
            await until(lambda: rx.terminal.in_sync)
            assert await ask(rx, "/readyz") == (503, "the line is down\n")
            monkeypatch.undo()
            await rx.wait_ready()
            assert (await ask(rx, "/readyz"), rx.stats().came_up) == ((200, "ready\n"), True)

    monkeypatch.setattr("vadmux.terminal._SETTLE_FRAMES", 10**9)
    run(scenario)


@pytest.mark.parametrize("method", ["speak", "hear", "live"])
def test_a_leg_that_fails_is_detached_and_reported(method, caplog):
    members = {"speak": Leg.speak if method == "hear" else lambda *_: None, "close": fail}
    broken = type("Broken", (Leg,), members | {method: property(fail) if method == "live" else fail})()

    async def scenario():
        async with vadmux.answer(0, http=0) as far, vadmux.dial(far.address):
            far.channels[0].attach(broken)
            await far._until(lambda: broken.failure)
            await keeps_running(far)
            assert not far.switch.legs_of()
            status, text = await ask(far, "/healthz")
            assert (status, "it broke" in text) == (200, True)
            assert 'vadmux_part_faults_total{part="leg"} 2.0' in (await ask(far, "/metrics"))[1]

    run(scenario)
    assert "Broken on channel 0 has stopped" in caplog.text


def test_a_reader_that_leaves_its_fifo_stops_only_that_recording(tmp_path):
    os.mkfifo(fifo := tmp_path / "fifo")
    in_background(lambda: fifo.open("rb").close())

    async def scenario():
        async with vadmux.answer(0, audio_out=fifo) as far, vadmux.dial(far.address):
            assert "Broken pipe" in await far._until(lambda: far.stats().recording_failure)
            await keeps_running(far)

    run(scenario)


def test_a_watcher_that_fails_is_dropped_and_the_next_misses_nothing():
    async def scenario():
        async with vadmux.answer(0) as node:
            seen = [], []
            for watcher in seen[0].append, fail, seen[1].append:
                node.watch(watcher)
            await keeps_running(node)
            assert len(seen[0]) == len(seen[1]) > 0
            assert node.stats().health.faults["watcher"] == 1
            node.unwatch(fail)

    run(scenario)


@pytest.mark.parametrize("part", ["tunnel", "rtp", "link"])
def test_a_part_that_fails_is_unhealthy_until_it_works_again(part, monkeypatch, caplog):
    monkeypatch.setattr(health, "WELL_AFTER_S", 0.3)
    monkeypatch.setattr(health, "RESTART_S", 0.02)

    owner, name = {"tunnel": (Tunnel, "pump"), "rtp": (RtpPorts, "speak"), "link": (UdpTransport, "run")}[
        part
    ]
    behaviours = [getattr(owner, name), fail]
    monkeypatch.setattr(owner, name, lambda *arguments: behaviours[-1](*arguments))

    async def scenario():
        async with vadmux.answer(0, http=0, rtp_listen=free_ports(2)) as node:
            await node._until(lambda: node.health.failing)
            assert await ask(node, "/healthz") == (503, f"{part}: OSError: it broke\n")
            behaviours.pop()
            await node._until(lambda: not node.health.failing)

    run(scenario)
    assert caplog.text.count(f"{part} is failing") == 1


def status_of_options(phone):
    (asking := phone.dialog()).request("OPTIONS")
    return phone.expect(200, 503, of=asking).kind


def with_phones(bench, scenario, **options):
    """Run a pair of SIP nodes. The scenario gets each node and its phone."""

    async def main():
        sockets = bench.udp(), bench.udp()
        near, far = (
            {"sip_listen": 0, "sip_peer": sock.getsockname(), "rtp_listen": free_ports(4), "http": 0}
            | {"talkers": 2, "bearers": 2, "admit_overload": True}
            | options
            for sock in sockets
        )
        async with vadmux.answer(0, **far) as rx, vadmux.dial(rx.address, **near) as tx:
            ann, bob = SipPhone(sockets[0], tx.sip_address.port), SipPhone(sockets[1], rx.sip_address.port)
            await until(lambda: tx.stats().calls.ready and rx.stats().calls.ready)
            await scenario(tx, rx, ann, bob)

    run(main)


def connect(ann, bob):
    calling, called = ann.dialog(), bob.dialog()
    calling.request("INVITE", body=sdp(ann.port + 1))
    called.respond(bob.expect("INVITE"), 200, body=sdp(bob.port + 1))
    calling.acknowledge(ann.expect(200, of=calling))
    return calling, called


def refusal(phone):
    (calling := phone.dialog()).request("INVITE", body=sdp(phone.port + 1))
    calling.acknowledge(refused := phone.expect(503, of=calling))
    return refused["Warning"]


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["timers", "pump", "hung"])
def test_when_sip_fails_every_check_at_both_ends_says_so(bench, monkeypatch, caplog, fault):
    async def hanging(gateway, usual=Gateway._run_timers):
        timers = asyncio.create_task(usual(gateway))
        try:
            await until(lambda: begun.is_set() and gateway._node.role == "rx")
        finally:
            timers.cancel()
        await asyncio.Event().wait()

    if fault == "hung":
        monkeypatch.setattr(Gateway, "_run_timers", hanging)

    async def scenario(tx, rx, ann, bob):
        gateway = rx.calls._gateway
        begun.set()
        if fault == "timers":
            gateway._agent.run_timers = fail
        elif fault == "pump":
            gateway._tick = fail
        await until(lambda: "sip" in rx.stats().health.failing and not tx.stats().calls.ready)
        assert [(await ask(rx, path))[0] for path in ("/healthz", "/readyz")] == [503, 503]
        await asyncio.to_thread(wait_for, lambda: status_of_options(ann) == 503, "503")
        assert (await ask(tx, "/healthz"))[0] == 200
        if fault != "hung":
            vars(gateway._agent).pop("run_timers", None), vars(gateway).pop("_tick", None)
            await asyncio.to_thread(wait_for, lambda: status_of_options(ann) == 200, "200")

    begun = threading.Event()
    with_phones(bench, scenario)
    assert "rx: sip is failing" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["hang up", "deadline"])
def test_a_drained_node_refuses_calls_and_stops_with_the_last(bench, ending):
    async def scenario(tx, rx, ann, bob):
        calling, _ = await asyncio.to_thread(connect, ann, bob)
        assert (await ask(rx, "/api/drain", '{"seconds": -1}'))[0] == 400
        status, text = await ask(rx, "/api/drain", "")
        assert (status, '"calls": 1' in text) == (202, True)
        assert await ask(rx, "/readyz") == (503, "the node is draining\n")
        assert (await ask(rx, "/healthz"))[0] == 200
        await until(lambda: not tx.stats().calls.ready)
        assert "draining" in await asyncio.to_thread(refusal, bob)
        assert "no line" in await asyncio.to_thread(refusal, ann)
        assert await asyncio.to_thread(status_of_options, bob) == 503
        stopped = asyncio.create_task(rx.wait_stopped())
        await keeps_running(rx)
        assert not stopped.done()
        if ending == "deadline":
            await ask(rx, "/api/drain", '{"seconds": 0.2}')
        else:
            calling.request("BYE")
        await stopped
        assert len(rx.stats().calls.calls) == (ending == "deadline")

    with_phones(bench, scenario)


@pytest.mark.slow
def test_a_node_that_is_short_of_cpu_keeps_its_calls_and_refuses_more(bench):
    async def scenario(tx, rx, ann, bob):
        await asyncio.to_thread(connect, ann, bob)
        rx.watch(hog := lambda event: time.sleep(0.03))
        await until(lambda: rx.stats().clock.short_of_cpu and tx.stats().clock.short_of_cpu)
        await asyncio.to_thread(refusal, ann)
        rx.unwatch(hog)
        assert (tx.stats().calls.refused["overloaded"], len(rx.stats().calls.calls)) == (1, 1)

    with_phones(bench, scenario, admit_overload=False)


def test_a_clock_that_takes_nearly_a_whole_core_has_no_room_before_it_is_late():
    watch, found = CpuWatch(), []
    for now, cpu_s in enumerate([7, 7.5, 8.45, 9]):
        watch.measure(lambda cpu_s=cpu_s: cpu_s, now)
        found.append(watch.has_no_room)
    assert found == [False, False, True, False]


@pytest.mark.slow
@pytest.mark.parametrize("line", [{"bearers": 12}, {"line_kbps": 700}])
@pytest.mark.parametrize("mtu", [None, 576])
def test_a_path_that_drops_fragments_gets_a_hint_and_works_with_its_mtu(monkeypatch, caplog, line, mtu):
    class Narrow(socket.socket):
        def sendto(self, datagram, to):
            longest.append(len(datagram) + 28)
            return longest[-1] > 576 or super().sendto(datagram, to)

    longest, listen = [], udp_socket.listen
    monkeypatch.setattr(udp_socket, "listen", lambda *given: Narrow(fileno=listen(*given).detach()))
    monkeypatch.setattr(
        Narrow, "recvfrom", lambda self, size: socket.socket.recvfrom(self, size, socket.MSG_DONTWAIT)
    )
    options = {"talkers": 16, "mtu": mtu, "activity": 0.8} | line

    async def scenario():
        async with vadmux.answer(0, **options) as far, vadmux.dial(far.address, **options):
            if mtu:
                await until(lambda: far.terminal.line_up and sum(size > 400 for size in longest) > 200)
                assert (max(longest) <= mtu, "mtu=" in caplog.text) == (True, False)
            else:
                await until(lambda: "mtu=576" in caplog.text)

    run(scenario)


def test_the_log_never_waits_and_counts_what_it_drops(monkeypatch):
    out, into = os.pipe()
    with os.fdopen(out) as reader, os.fdopen(into, "w") as stream:
        monkeypatch.setattr(logging.root, "handlers", [logging.StreamHandler(stream)])
        with logging_never_waits():
            flood = in_background(lambda: [logging.error("%d %s", n, "x" * 999) for n in range(1500)])
            flood.join(30)
            assert not flood.is_alive()
            dropped, kept, noted = dropped_lines(), [], []
            # If the writer catches up during the flood, a note of drops comes among the lines.
            while len(kept) < 1500 - dropped:
                number, word = reader.readline().split()[:2]
                (noted if word == "lines" else kept).append(int(number))
            logging.error("the last")
        noted += [int(line.split()[0]) for line in iter(reader.readline, "the last\n")]
        assert dropped
        assert kept == sorted(kept)
        assert sum(noted) == dropped


@pytest.mark.slow
def test_a_link_keeps_to_a_given_mtu_on_both_sides(bench):
    plan = "--talkers", 16, "--bearers", 12
    link = bench.link("--bearers", 12, "--mtu", 576)
    bench.tx(*plan), bench.rx(*plan).wait_until("/readyz")
    for side in "listen", "forward":
        wait_for(lambda side=side: link.metric("datagrams_sent_total", side=side) > 300, "datagrams")
        sent = link.metric("datagram_sent_bytes_total", side=side)
        assert sent / link.metric("datagrams_sent_total", side=side) < 576 - 28


@pytest.mark.slow
def test_without_sip_a_drain_waits_for_each_phone_that_is_sending():
    async def scenario():
        with simulated_nodes(np.zeros(6000, np.float32), 1, Trouble()) as nodes:
            node = nodes.tx
            node.calls = None
            nodes.run(0.2)
            node.drain()
            nodes.run(0.2)
            assert (node.calls_under_way, node._drained.done()) == (1, False)
            nodes.run(6)
            assert node._drained.done()

    run(scenario)
