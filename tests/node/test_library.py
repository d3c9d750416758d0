"""Nodes from Python, on asyncio's own loop and in real time."""

import asyncio
import gc
import logging
import random
import signal
import socket
import sys
import tracemalloc
from contextlib import asynccontextmanager, suppress

import numpy as np
import pytest

import vadmux
from testbed.phone import Phone
from testbed.processes import HOST, free_port, free_ports, likeness
from testbed.sounds import call, noise, tone
from tests.support import run
from vadmux.media.sample import SAMPLE_CALL
from vadmux.node.legs.python import BACKLOG_S, Hearing, Playing, Unclaimed

ANY = f"{HOST}:0"
CONTENT = random.Random(0).randbytes(6000)
SPEECH = call()[0][6000:24_000].astype(np.float32)
both_kinds = pytest.mark.parametrize("options", [{}, {"talkers": 4, "bearers": 2}], ids=["call", "trunk"])


@asynccontextmanager
async def pair(far_options=None, **options):
    async with (
        vadmux.answer(ANY, **options, **far_options or {}) as far,
        vadmux.dial(far.address, **options) as near,
    ):
        await asyncio.gather(near.wait_ready(), far.wait_ready())
        yield near, far


async def listen(blocks, seconds):
    heard = []
    async for block in blocks:
        heard.append(block)
        if sum(map(len, heard)) >= seconds * 12_000:
            break
    return np.concatenate(heard)


@both_kinds
def test_speech_and_data_cross_both_ways_and_nothing_global_is_touched(options):
    def global_state():
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        return (
            handlers,
            gc.get_freeze_count(),
            gc.isenabled(),
            sys.getswitchinterval(),
            logging.root.handlers[:],
        )

    async def talk(speaker, listener):
        before = speaker.stats().line.seconds
        await speaker.channels[-1].play(SPEECH)
        assert speaker.stats().line.seconds - before >= len(SPEECH) / 12_000 - 0.021
        return await listen(listener.channels[-1].heard(), 2)

    async def send(sender, receiver):
        reader, writer = await sender.open_connection()
        writer.write(CONTENT)
        writer.write_eof()
        far_reader, far_writer = await receiver.accept()
        far_writer.write((await far_reader.read())[::-1])
        far_writer.close()
        await far_writer.wait_closed()
        return await reader.read()

    async def scenario():
        before, tasks = global_state(), len(asyncio.all_tasks())
        async with pair(**options) as (near, far):
            assert await asyncio.gather(send(near, far), send(far, near)) == [CONTENT[::-1]] * 2
            for heard in await asyncio.gather(talk(near, far), talk(far, near)):
                assert likeness(SPEECH, heard, piece=1200).max() > 0.98
            stats = near.stats()
            assert (stats.line.data.bytes_delivered >= 12_000, bool(stats.trunk)) == (True, bool(options))
            assert global_state() == before
        await asyncio.sleep(0.01)
        assert len(asyncio.all_tasks()) == tasks

    run(scenario)


@both_kinds
def test_the_next_call_on_a_channel_hears_nothing_of_the_last(options, tmp_path):
    async def scenario():
        async with pair(**options) as (near, far):
            loud = asyncio.create_task(near.channels[0].play(tone(60, 440, 0.5) + noise(60, -30)))
            async for block in (old := far.channels[0].heard()):
                if block.std() > 0.2:
                    break
            near.channels[0].detach()
            far.channels[0].detach()
            vadmux.write_wav(tmp_path / "silence.wav", np.zeros(12_000, np.float32))
            near.channels[0].attach(vadmux.FileLeg(tmp_path / "silence.wav", loop=True))
            assert np.abs(await listen(far.channels[0].heard(), 1)).max() < 1e-3
            with pytest.raises(vadmux.VadmuxError, match="detached"):
                await loud
            assert sum([len(block) async for block in old]) < 12_000
            near.channels[0].attach(vadmux.FileLeg(SAMPLE_CALL))
            assert np.abs(await listen(far.channels[0].heard(), 1.5)).max() > 0.05

    run(scenario)


@pytest.mark.slow
def test_a_held_phone_takes_no_bearer_and_is_heard_when_it_resumes(bench):
    async def send(seconds):
        for _ in range(50 * seconds):
            phone.sendto(next(music)[1], (HOST, port))
            await asyncio.sleep(0.02)

    async def scenario():
        async with pair({"rtp_listen": f"{HOST}:{port}"}, talkers=2, bearers=1) as (near, far):
            carried_s = []
            for held in True, False:
                far.channels[0].attach(vadmux.RtpLeg(held=held))
                heard, _ = await asyncio.gather(listen(near.channels[0].heard(), 1), send(1))
                assert (np.abs(heard).max() > 0.1) != held
                carried_s.append(far.stats().trunk.carried_s)
            assert carried_s[0] == 0 < carried_s[1]

    port, phone, music = free_ports(4), bench.udp(), iter(Phone().say(tone(2, 440, 0.5)))
    run(scenario)


@both_kinds
def test_a_channel_passes_from_one_phone_to_the_next(options, bench):
    async def types_sent_to(phone):
        packets = [await asyncio.get_running_loop().sock_recv(phone, 1500) for _ in range(3)]
        return {packet[1] & 0x7F for packet in packets}

    async def scenario():
        async with pair({"rtp_listen": f"{HOST}:{port}"}, **options) as (near, far):
            far.channels[0].attach(vadmux.RtpLeg(first.getsockname(), codec="pcma"))
            assert await types_sent_to(first) == {8}
            for _, packet, _ in Phone().say(tone(0.4, 440, 0.5)):
                first.sendto(packet, (HOST, port))
            async for block in near.channels[0].heard():
                if block.std() > 0.2:
                    break
            for node in far, near:
                node.channels[0].detach()
            with pytest.raises(vadmux.VadmuxError, match="numeric address"):
                far.channels[0].attach(vadmux.RtpLeg("localhost:5000"))
            with pytest.raises(vadmux.VadmuxError, match="needs a node with rtp_listen"):
                near.channels[0].attach(vadmux.RtpLeg(second.getsockname()))
            with suppress(BlockingIOError):
                while first.recv(1500):
                    pass
            far.channels[0].attach(vadmux.RtpLeg(second.getsockname()))
            assert await types_sent_to(second) == {0}
            assert np.abs(await listen(near.channels[0].heard(), 0.7)).max() < 1e-3
            with pytest.raises(BlockingIOError):
                first.recv(1500)

    port, first, second = free_ports(8), bench.udp(free_ports(2)), bench.udp(free_ports(2))
    for phone in first, second:
        phone.setblocking(False)
    run(scenario)


def test_a_live_trunk_lets_a_talkspurt_wait():
    async def scenario():
        trunk = {"talkers": 3, "bearers": 2, "voice": vadmux.VoiceSettings("always")}
        async with pair(**trunk, policy="faintest", max_wait_ms=2000) as (near, _):
            await asyncio.gather(*(channel.play(tone(0.5, 440, 0.3)) for channel in near.channels))
            while not near.stats().trunk.waits:  # noqa: ASYNC110
                await asyncio.sleep(0.05)
            assert near.stats().trunk.frozen_out_s == 0

    run(scenario)
    with pytest.raises(vadmux.VadmuxError, match="policy needs talkers and bearers"):
        vadmux.dial(ANY, policy="faintest")


def test_a_python_caller_and_a_tcp_server_or_client_are_joined():
    async def scenario():
        async def answer(reader, writer):
            writer.write(await reader.read())
            writer.close()

        server = await asyncio.start_server(answer, HOST, 0)
        async with server, pair({"data_connect": server.sockets[0].getsockname()}) as (near, far):
            reader, writer = await near.open_connection()
            writer.write(b"to a server")
            writer.write_eof()
            assert await reader.read() == b"to a server"
            with pytest.raises(vadmux.VadmuxError, match="go to data_connect"):
                await far.accept()
        async with pair({"data_listen": ANY}) as (near, far):
            _, writer = await asyncio.open_connection(*far.data_address)
            writer.write(b"from a client")
            writer.close()
            assert await (await near.accept())[0].read() == b"from a client"

    run(scenario)


def test_a_closed_writer_is_flushed_at_the_exit_and_an_open_one_is_reset():
    async def scenario():
        async with vadmux.answer(ANY) as far:
            async with vadmux.dial(far.address) as near:
                await near.wait_ready()
                writers = [(await near.open_connection())[1] for _ in range(2)]
                readers = [(await far.accept())[0] for _ in range(2)]
                writers[0].write(CONTENT[:3000])
                writers[0].close()
            assert await readers[0].read() == CONTENT[:3000]
            with pytest.raises(ConnectionResetError):
                await readers[1].read()
        for stopped in far.accept(), far.wait_ready(), far.channels[0].play(SPEECH):
            with pytest.raises(vadmux.VadmuxError, match="has stopped"):
                await stopped

    run(scenario)


def test_a_reader_that_never_reads_holds_the_writer_back():
    async def scenario():
        async with pair(talkers=100, bearers=100) as (near, far):
            _, writer = await near.open_connection()
            reader, _ = await far.accept()
            writer.write(bytes(3_000_000))
            while (arrived := far.stats().line.data.bytes_delivered) < 1 << 20:  # noqa: ASYNC110
                await asyncio.sleep(0.05)
            await asyncio.sleep(0.7)
            assert arrived <= far.stats().line.data.bytes_delivered < 1_300_000
            assert writer.transport.get_write_buffer_size() > 1_000_000
            assert await reader.readexactly(1_400_000) == bytes(1_400_000)
            writer.transport.abort()

    run(scenario)


def test_a_listener_that_falls_behind_keeps_only_the_newest_audio(caplog):
    async def scenario():
        hearing = Hearing()
        for second in range(60):
            hearing.hear(np.full(12_000, second, np.float32))
        hearing.close()
        return [block[0] for _ in range(60) if (block := await hearing.next_block()) is not None]

    assert run(scenario) == list(range(60 - BACKLOG_S, 60))
    assert ["being dropped" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize(("channels", "seconds"), [(2, 10), (200, 3)])
def test_a_first_reader_gets_a_bounded_past_of_its_own_call_alone(channels, seconds):
    unclaimed = Unclaimed(channels)
    for second in range(1, 31):
        unclaimed.hear(np.full((12_000, channels), second * (second != 29), np.float32))
        if second == 28:
            unclaimed.detach(1)
    assert len(unclaimed.claim(0)) == seconds
    assert [block[0] for block in unclaimed.claim(1)] == [30]
    assert unclaimed.claim(0) == []


def test_a_listener_that_is_dropped_is_detached():
    async def scenario():
        async with vadmux.answer(ANY) as node:
            node.channels[0].heard()
            await listen(node.channels[0].heard(), 0.05)
            await asyncio.sleep(0.01)
            assert node.switch.legs_of() == []

    run(scenario)


@pytest.mark.parametrize("size", [50, 240, 1000])
def test_blocks_that_are_played_one_after_another_leave_no_gap(size):
    async def scenario():
        playing, sent = Playing(), []

        async def talk():
            for block in np.split(SPEECH[:6000], range(size, 6000, size)):
                await playing.add(block)

        talking = asyncio.create_task(talk())
        for _ in range(50):
            for _ in range(8):
                await asyncio.sleep(0)
            sent.append(playing.speak(5, line_up=True))
        await talking
        return np.concatenate(sent)

    assert np.array_equal(run(scenario), SPEECH[:6000])


@pytest.mark.parametrize("samples", [np.zeros((10, 2)), np.arange(100), [0.0, np.nan], [3000.0]])
def test_samples_that_cannot_be_played_are_refused_and_the_node_goes_on(samples):
    async def scenario():
        async with vadmux.answer(ANY) as node:
            with pytest.raises(vadmux.VadmuxError, match="samples"):
                await node.channels[0].play(samples)
            await listen(node.channels[0].heard(), 0.02)

    run(scenario)


def test_ends_that_disagree_are_an_error_and_other_keys_are_named_at_both_ends():
    async def scenario():
        async with vadmux.answer(ANY, talkers=4, bearers=2) as far, vadmux.dial(far.address) as near:
            with pytest.raises(vadmux.VadmuxError, match="the far end has talkers=4 bearers=2"):
                await near.wait_ready()
        for far_key, near_key in ("one", "another"), ("one", None), (None, "one"):
            async with vadmux.answer(ANY, key=far_key) as far, vadmux.dial(far.address, key=near_key) as near:
                while not all("same key" in node.stats().waiting_for for node in (near, far)):  # noqa: ASYNC110
                    await asyncio.sleep(0.02)

    run(scenario)


def test_a_node_that_fails_raises_its_cause_and_frees_its_port(tmp_path):
    def transmit(frames, speech):
        raise vadmux.VadmuxError("the disk has gone")

    async def scenario():
        async with vadmux.answer(port) as node:
            node.terminal.transmit = transmit
            await node.accept()

    port = free_port()
    with pytest.raises(vadmux.VadmuxError, match="the disk has gone"):
        run(scenario)
    with socket.socket(type=socket.SOCK_DGRAM) as again:
        again.bind((HOST, port))


def test_a_large_trunk_catches_up_after_a_stall_in_the_memory_that_two_ticks_need():
    async def peak_bytes(ticks):
        async with vadmux.answer(ANY, talkers=1000, bearers=500, activity=0.4) as node:
            await asyncio.sleep(0)
            node._load._frames, events = 5, []  # as if the line had been up
            node._schedule.share = lambda frames, *_: (frames, frames)
            for _ in range(20):
                node._tick(5, 0)
            node.watch(lambda event: events.append(len(event.uses())))
            tracemalloc.start()
            node._tick(5 * ticks, 0)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert sum(events) == 2 * 5 * ticks
        return peak

    assert asyncio.run(peak_bytes(20)) < 2 * asyncio.run(peak_bytes(2))
