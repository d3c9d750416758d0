"""User sockets over two data channels that are joined directly, and run faster than the line."""

import asyncio
import random
import socket
from contextlib import AsyncExitStack, suppress

import pytest
import uvloop

from testbed.processes import HOST, free_port
from vadmux.call.terminal import LIVE_SCALE
from vadmux.data.datalink import DataLink
from vadmux.data.scale import ONE_LINE
from vadmux.node.services.tunnel import UNUSED_S, Tunnel
from vadmux.transport.address import Address, listen

CONTENT = random.Random(0).randbytes(300_000)


class Pair(AsyncExitStack):
    async def start(self, tx_connect=None, rx_connect=None, rx_listens=True, scale=ONE_LINE):
        self.data = [DataLink(True, 1, scale), DataLink(False, 2, scale)]
        self.tunnels = [
            Tunnel(self.data[0], True, tx_connect, True),
            Tunnel(self.data[1], False, rx_connect, rx_listens),
        ]
        self.ports, self.flowing = [], True
        for tunnel in self.tunnels:
            sock = listen(Address(HOST, 0), socket.SOCK_STREAM, tunnel.prepare)
            server = await asyncio.get_running_loop().create_server(tunnel.new_client, sock=sock)
            self.callback(server.close)
            self.callback(tunnel.close)
            self.ports.append(server.sockets[0].getsockname()[1])
        self.callback(asyncio.create_task(self._carry()).cancel)

    async def _carry(self):
        while True:
            for data, far, tunnel in zip(self.data, self.data[::-1], self.tunnels, strict=True):
                while stream := data.next_opened():
                    tunnel.take(stream)
                tunnel.pump()
                if self.flowing:
                    far.accept(data.fill(300))
            await asyncio.sleep(0.001)

    async def serve(self, handler):
        async def handle(reader, writer):
            self.callback(writer.close)
            with suppress(ConnectionError):
                await handler(reader, writer)

        server = await asyncio.start_server(handle, HOST, 0)
        self.callback(server.close)
        return Address(*server.sockets[0].getsockname())

    async def connect(self, side):
        reader, writer = await asyncio.open_connection(HOST, self.ports[side])
        self.callback(writer.close)
        return reader, writer

    async def exchange(self, side, content):
        reader, writer = await self.connect(side)
        writer.write(content)
        writer.write_eof()
        return await reader.read()

    async def let_pass(self, seconds):
        await asyncio.sleep(0.05)
        for data in self.data:
            data.clock.seconds += seconds
        await asyncio.sleep(0.05)

    async def until(self, condition):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


@pytest.fixture
def run():
    async def within_time(scenario):
        async with asyncio.timeout(60), Pair() as pair:
            await scenario(pair)

    return lambda scenario: uvloop.run(within_time(scenario))


async def reverse(reader, writer):
    writer.write((await reader.read())[::-1])
    writer.close()


@pytest.mark.parametrize("side", [0, 1])
def test_half_close_works_from_either_end(run, side):
    async def scenario(pair):
        await pair.start(**{"tx_connect" if side else "rx_connect": await pair.serve(reverse)})
        contents = [CONTENT, b"", b"short"]
        replies = await asyncio.gather(*(pair.exchange(side, content) for content in contents))
        assert replies == [content[::-1] for content in contents]
        await pair.until(lambda: not any(tunnel.connections for tunnel in pair.tunnels))
        assert [data.counters.resets for data in pair.data] == [0, 0]

    run(scenario)


@pytest.mark.parametrize("order", [(0, 0, 1, 1), (1, 1, 0, 0), (0, 1, 1, 0), (1, 0, 0, 1)])
@pytest.mark.parametrize("together", [False, True])
def test_clients_of_the_two_ends_are_paired_in_order(run, order, together):
    async def scenario(pair):
        await pair.start()
        pair.flowing = not together
        exchanges = {}
        for index, side in enumerate(order):
            turn = order[:index].count(side)
            exchanges[side, turn] = asyncio.create_task(pair.exchange(side, bytes([side, turn]) * 20_000))
            await asyncio.sleep(0.05)
        pair.flowing = True
        for (side, turn), exchange in exchanges.items():
            assert await exchange == bytes([1 - side, turn]) * 20_000

    run(scenario)


@pytest.mark.parametrize("refusing_server", [False, True])
def test_a_connection_with_nowhere_to_go_is_reset(run, refusing_server):
    async def scenario(pair):
        await pair.start(rx_connect=Address(HOST, free_port()) if refusing_server else None, rx_listens=False)
        with pytest.raises(ConnectionResetError):
            await pair.exchange(0, b"hello")

    run(scenario)


def test_a_reset_at_one_end_is_a_reset_at_the_other(run):
    async def scenario(pair):
        await pair.start()
        _, writer = await pair.connect(0)
        reader, _ = await pair.connect(1)
        writer.write(b"half of it")
        assert await reader.readexactly(10) == b"half of it"
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, b"\1\0\0\0\0\0\0\0")
        writer.transport.abort()
        with pytest.raises(ConnectionResetError):
            await reader.read()

    run(scenario)


def test_a_stalled_reader_holds_back_only_its_own_writer(run):
    async def scenario(pair):
        await pair.start()
        _, writer = await pair.connect(0)
        stalled = pair.enter_context(socket.socket())
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        stalled.connect((HOST, pair.ports[1]))
        writer.write(bytes(30_000_000))
        counters, before = pair.data[0].counters, -1
        while counters.bytes_sent == 0 or counters.bytes_sent > before:
            before = counters.bytes_sent
            assert await asyncio.gather(pair.exchange(0, b"a"), pair.exchange(1, b"b")) == [b"b", b"a"]
            before += 2
        assert counters.bytes_sent < 1_000_000
        assert writer.transport.get_write_buffer_size() > 10_000_000

    run(scenario)


def test_connections_beyond_the_limit_are_reset(run):
    async def scenario(pair):
        await pair.start(rx_connect=await pair.serve(reverse))
        held = [await pair.connect(0) for _ in range(64)]
        with pytest.raises(ConnectionResetError):
            await (await pair.connect(0))[0].read()
        held[0][1].write_eof()
        await pair.until(lambda: all(len(tunnel.connections) == 63 for tunnel in pair.tunnels))
        assert await pair.exchange(0, b"room") == b"moor"

    run(scenario)


async def echo(reader, writer):
    while data := await reader.read(100):
        writer.write(data)


async def is_echoed(user):
    user[1].write(b"key")
    return await user[0].readexactly(3) == b"key"


@pytest.mark.parametrize("side", [0, 1])
def test_clients_that_find_no_partner_are_reset_at_the_time_limit_but_an_idle_pair_is_not(run, side):
    async def scenario(pair):
        await pair.start()
        login = [await pair.connect(0), await pair.connect(1)]
        alone = [await pair.connect(side) for _ in range(63)]
        await pair.let_pass(59)
        assert len(pair.tunnels[side].connections) == 64
        await pair.let_pass(2)
        for reader, _ in alone:
            with pytest.raises(ConnectionResetError):
                await reader.read()
        await pair.let_pass(86_400)
        login[0][1].write(b"ls")
        assert await login[1][0].readexactly(2) == b"ls"
        assert await asyncio.gather(pair.exchange(0, b"a"), pair.exchange(1, b"b")) == [b"b", b"a"]

    run(scenario)


@pytest.mark.parametrize("side", [0, 1])
def test_clients_that_never_sent_a_byte_give_way_at_the_limit_but_an_idle_login_does_not(run, side):
    async def scenario(pair):
        await pair.start(**{"tx_connect" if side else "rx_connect": await pair.serve(echo)})
        assert await is_echoed(login := await pair.connect(side))
        for _ in range(63):
            await pair.connect(side)
        await pair.let_pass(UNUSED_S + 1)
        for _ in range(5):
            assert await is_echoed(await pair.connect(side))
        assert await is_echoed(login)
        assert (pair.tunnels[side].expired, len(pair.tunnels[side].connections)) == (5, 64)

    run(scenario)


def test_both_users_sockets_get_keep_alives(run):
    async def scenario(pair):
        await pair.start(rx_connect=await pair.serve(echo))
        assert await is_echoed(await pair.connect(0))
        for tunnel in pair.tunnels:
            sock = tunnel.connections[0]._socket
            assert sock.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
            assert sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE) == 30

    run(scenario)


def test_an_abandoned_upload_leaves_little_in_buffers_and_nothing_on_the_line(run):
    async def scenario(pair):
        await pair.start(scale=LIVE_SCALE)
        pair.flowing, taken = False, 0
        client = pair.enter_context(socket.create_connection((HOST, pair.ports[0])))
        client.setblocking(False)
        for _ in range(40):
            await asyncio.sleep(0.005)
            with suppress(BlockingIOError):
                taken += client.send(bytes(1 << 20))
        assert 30_000 < taken < 250_000
        client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, b"\1\0\0\0\0\0\0\0")
        client.close()
        await pair.let_pass(0.2)
        await pair.until(lambda: not pair.tunnels[0].connections)
        assert pair.data[0].queued_bytes == 0

    run(scenario)
