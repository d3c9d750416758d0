"""Nodes on serial ports and TCP connections, in real time. The ports are pseudo-terminals."""

import asyncio
import logging
import random
import socket
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, closing
from types import SimpleNamespace

import numpy as np
import pytest

import vadmux
from testbed.processes import HOST, free_port, likeness
from testbed.sounds import call
from tests.support import run, until
from vadmux.config.streams import StreamAddress, parse_stream
from vadmux.line import LineSettings
from vadmux.node.relay import RelaySettings, open_relay
from vadmux.node.relays.serial_line import PseudoTerminal
from vadmux.transport.address import Address
from vadmux.transport.serial_port import SerialPort
from vadmux.transport.streams import BitStreamTransport

CONTENT = random.Random(0).randbytes(3000)
KEYED = {"key": bytes(range(32)), "encrypt": True}


@pytest.fixture(autouse=True)
def in_a_clean_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def serial_line(baud, **faults):
    ends = Address("a", 0), Address("b", 0)
    return open_relay(RelaySettings(*ends, LineSettings(**faults), baud=baud, clock_ppm=-3000))


@asynccontextmanager
async def nodes(baud, near, far=None):
    async with (
        vadmux.answer(f"serial:b?baud={baud}", **near if far is None else far) as rx,
        vadmux.dial(f"serial:a?baud={baud}&rtscts=1", **near) as tx,
    ):
        yield tx, rx


async def send(tx, rx, meanwhile=None):
    _, writer = await tx.open_connection()
    reader, far_writer = await rx.accept()
    with closing(writer), closing(far_writer):
        writer.write(CONTENT)
        if meanwhile:
            await meanwhile()
        writer.write(CONTENT)
        assert await reader.readexactly(2 * len(CONTENT)) == 2 * CONTENT


@pytest.mark.parametrize(
    ("text", "stream"),
    [
        ("serial:/dev/ttyUSB0?baud=57600", ("serial:", "/dev/ttyUSB0", 57_600)),
        (" SERIAL:///dev/ttyS0?RTSCTS=true&baud=9600 ", ("serial:", "/dev/ttyS0", 9600, True)),
        ("serial:COM3?baud=115200&rtscts=0&", ("serial:", "COM3", 115_200)),
        ("tcp://[::1]:4001/?mode=connect", ("tcp://", "[::1]:4001", None, False, False)),
        ("serial:5000", None),
        (("serial", 5000), None),
    ],
)
def test_stream_addresses(text, stream):
    assert parse_stream(text, "--link") == (stream and StreamAddress(*stream))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("tx --link serial:a", "a device and its baud rate"),
        ("tx --link serial:a?baud=fast", "baud must be a whole number from 9600"),
        ("tx --link serial:a?baud=9600&parity=E", "takes baud and rtscts, not 'parity'"),
        ("tx --link serial:a?baud=9600&rtscts=maybe", "rtscts must be one of"),
        ("tx --link tcp://far", "--link takes HOST:PORT"),
        ("tx --link serial:a?baud=115200", "cannot open a at 115200 baud: there is no such device"),
        ("tx --link serial:file?baud=115200", "it is not a serial port"),
        ("tx --link serial:a?baud=57600", "one call needs more than 70000 baud"),
        ("rx --link-listen serial:a?baud=115200 --talkers 4 --bearers 2", "needs more than 140000 baud"),
        ("tx --link serial:a?baud=57600 --talkers 4 --line-kbps 64", "more than serial:a carries"),
        ("tx --link serial:a?baud=115200 --key-file file", "a key cannot protect one call"),
        (
            "rx --link-listen tcp://{0} --talkers 4 --bearers 2 --encrypt",
            "--encrypt cannot protect --bearers 2",
        ),
        ("rx --link-listen tcp://{0} --talkers 4", "--line-kbps"),
        ("link --listen pty:a --forward pty:b", "needs --baud"),
        ("link --listen pty:a --forward {0} --baud 9600", "--forward takes pty:PATH"),
        ("link --listen pty:a --forward pty:./a --baud 9600", "cannot both be at a"),
        ("link --listen pty:a --forward pty:file --baud 9600", "cannot put a pseudo-terminal at file"),
        ("link --listen pty:a --forward pty:b --baud 9600 --bearers 2", "takes the place of --bearers"),
    ],
)
def test_refusals(cli, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.setattr(logging.root, "handlers", [])
    (tmp_path / "file").write_text("a key of a good length")
    status, _, error = cli(*arguments.format(free_port()).split(), "--seconds", 0)
    assert status == 2 and cause in error and len(error.splitlines()) == 1
    assert (
        list(tmp_path.iterdir()) == [tmp_path / "file"]
        and (tmp_path / "file").read_text() == "a key of a good length"
    )


def test_a_port_that_is_in_use_is_refused_and_one_that_is_full_drops_bits_without_waiting(tmp_path):
    with ExitStack() as cleanup:
        PseudoTerminal(tmp_path / "a", cleanup)
        port = cleanup.enter_context(closing(SerialPort(address := StreamAddress("serial:", "a", 115_200))))
        with pytest.raises(vadmux.VadmuxError, match="another program is using it"):
            SerialPort(address)
        transport = BitStreamTransport(port, 1)
        for tick in range(3000):
            transport.send(SimpleNamespace(line=bytes(70)), tick / 100)
        assert 0 < port.held_bytes() < 0.2 * 7000 and transport.stats(30).datagrams.unsent > 1000


@pytest.mark.parametrize(
    ("baud", "options"),
    [
        (57_600, {"talkers": 4, "codec": "opus", **KEYED}),
        pytest.param(115_200, {}, marks=pytest.mark.slow),
        pytest.param(230_400, {"talkers": 4, "bearers": 2}, marks=pytest.mark.slow),
    ],
    ids=["format 3", "call", "bearers"],
)
def test_speech_and_data_cross_a_serial_line(baud, options):
    said, heard = call()[0][6000:30_000], []

    async def listen(node):
        async for block in node.channels[-1].heard():
            heard.extend(block)

    async def scenario():
        async with serial_line(baud, ber=1e-5, slip_rate=0.1) as relay, nodes(baud, options) as (tx, rx):
            listening = asyncio.create_task(listen(rx))
            await send(tx, rx, lambda: tx.channels[-1].play(said))
            await asyncio.sleep(0.5)
            listening.cancel()
            return tx.stats().wire, relay.stats()

    wire, line = run(scenario)
    assert likeness(said, np.array(heard)).max() > 0.7
    assert (wire.transport, wire.most_kbps) == ("serial", {57_600: 57.6, 115_200: 70, 230_400: 140}[baud])
    assert line.counters["forward"].bytes_carried == pytest.approx(wire.bytes_sent, rel=0.2)


@pytest.mark.slow
def test_a_port_that_is_unplugged_is_opened_again_and_no_data_is_lost(caplog):
    async def scenario():
        async with AsyncExitStack() as cable:
            await cable.enter_async_context(serial_line(57_600))
            async with nodes(57_600, {"talkers": 2, "codec": "opus"}) as (tx, rx):

                async def replug():
                    await cable.aclose()
                    await until(lambda: tx.stats().waiting_for == "a to come back")
                    await cable.enter_async_context(serial_line(57_600))

                await send(tx, rx, replug)

    with caplog.at_level(logging.INFO, "vadmux"):
        run(scenario)
    assert "lost a (" in caplog.text and "a is open again" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("near", "far", "reasons"),
    [
        ({"talkers": 2}, {}, ("the far end carries one call", "trunk format 3")),
        ({"talkers": 2, "bearers": 1}, {"talkers": 2}, ("trunk format 3", "or has bearers")),
        ({"talkers": 2, "key": b"one"}, {"talkers": 2, "key": b"two"}, ("the same key", "the same key")),
    ],
)
def test_ends_of_a_serial_line_that_disagree_both_say_how(near, far, reasons):
    async def scenario():
        async with serial_line(115_200), nodes(115_200, near, far) as ends:
            for end, reason in zip(ends, reasons, strict=True):
                await until(lambda end=end, reason=reason: reason in end.stats().waiting_for)

    run(scenario)


@pytest.mark.parametrize(
    "options",
    [{"talkers": 2, "line_kbps": 128, **KEYED}, pytest.param({}, marks=pytest.mark.slow)],
    ids=["format 3", "call"],
)
def test_tcp_connects_again_by_itself_and_no_data_is_lost(options):
    async def scenario():
        async with (
            vadmux.answer(f"tcp://{HOST}:0", **options) as rx,
            vadmux.dial(f"tcp://{rx.address}", **options) as tx,
        ):

            async def disturb():
                reader, writer = await asyncio.open_connection(*rx.address)
                with closing(writer):
                    assert await reader.read() == b""  # a second caller does not take over
                first = tx._link._stream._socket
                first.shutdown(socket.SHUT_RDWR)
                await until(lambda: tx._link._stream._socket not in (first, None))

            await send(tx, rx, disturb)

    run(scenario)


@pytest.mark.slow
def test_both_nodes_can_be_clients_of_serial_servers():
    writers = []

    async def serve(reader, writer):
        writers.append(writer)
        with closing(writer):
            while data := await reader.read(4096):
                for other in set(writers) - {writer}:
                    other.write(data)

    async def scenario():
        async with await asyncio.start_server(serve, HOST, 0) as server:
            address = f"tcp://{HOST}:{server.sockets[0].getsockname()[1]}?baud=115200&mode=connect"
            async with vadmux.answer(address, talkers=2) as rx, vadmux.dial(address, talkers=2) as tx:
                await send(tx, rx)
                assert tx.stats().wire.most_kbps == pytest.approx(115.2)

    run(scenario)
