"""The RTP that two whole nodes send keeps to their clock, which is simulated, through stalls and holds."""

import asyncio
from contextlib import suppress
from random import Random

import numpy as np
import pytest

import vadmux
from testbed.processes import HOST, free_ports, wait_for
from vadmux.node import node as module

STEP_S, TROUBLED_S, CALM_S = 0.005, 12, 1


def waiting(sock):
    with suppress(BlockingIOError):
        while True:
            yield sock.recvfrom(4096)


def troubles(random):
    """Gives a function that says whether something is held up at a time."""
    starts = [random.uniform(2, TROUBLED_S - 1.5) for _ in range(5)]
    spans = [(start, start + random.choice([0.03, 0.08, 0.15, 0.2, 0.23, 0.3, 0.7, 1.5])) for start in starts]
    return lambda now: any(start <= now < end for start, end in spans)


async def overhear(bench, clocks, plan, seed):
    """What a phone at each end gets, as (time, datagram). Each node and each way of the link has troubles."""
    random, relays = Random(seed), (bench.udp(), bench.udp())
    phones = [bench.udp(port) for port in (free_ports(4), free_ports(4))]
    for sock in *relays, *phones:
        sock.setblocking(False)
    far_out, near_out = (f"{HOST}:{phone.getsockname()[1]}" for phone in phones)
    async with (
        vadmux.answer(f"{HOST}:0", rtp_out=far_out, **plan) as far,
        vadmux.dial(f"{HOST}:{relays[1].getsockname()[1]}", rtp_out=near_out, **plan) as near,
    ):
        named = near._link.socket, near.rtp._out, far.rtp._out
        await asyncio.to_thread(
            wait_for, lambda: all(each.destination for each in named), "names to be resolved"
        )
        places, heard = [tuple(far.address), near._link.socket.destination[0].getsockname()], ([], [])
        stalled, held = [troubles(random) for _ in clocks], [troubles(random) for _ in relays]
        starts = [pacer.deadline for pacer, _ in clocks]
        for now in np.arange(0, TROUBLED_S + CALM_S, STEP_S).tolist():
            for end, (pacer, tick) in enumerate(clocks):
                if not stalled[end](now) and (ticks := pacer.due(starts[end] + now)):
                    tick(5 * ticks, starts[end] + now)
                heard[end].extend((now, data) for data, _ in waiting(phones[end]))
                for data, _ in () if held[end](now) else waiting(relays[end]):
                    relays[1 - end].sendto(data, places[1 - end])
        assert far.stats().line.in_sync and near.stats().line.in_sync
        assert far.stats().clock.skipped_s and near.stats().clock.skipped_s
    return heard


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
@pytest.mark.parametrize("plan", [{}, {"talkers": 2, "bearers": 1}], ids=["call", "trunk"])
def test_timestamps_keep_to_the_clock_and_a_marker_follows_each_gap(bench, monkeypatch, plan, seed):
    clocks = []

    async def hand_over(pacer, tick):
        clocks.append((pacer, tick))
        await asyncio.Future()

    monkeypatch.setattr(module, "run_clock", hand_over)
    monkeypatch.setattr(module, "_FLUSH_S", 0)
    for packets in asyncio.run(overhear(bench, clocks, plan, seed)):
        times = np.array([at for at, _ in packets])
        steps = np.diff([int.from_bytes(data[4:8]) for _, data in packets]) % 2**32
        leads = steps.cumsum() / 8000 - (times[1:] - times[0])
        assert np.abs(leads[times[1:] > TROUBLED_S + 0.1]).max() <= 0.06
        assert leads.max() <= 0.06
        assert [data[1] >= 0x80 for _, data in packets] == [True, *(steps != 160)]
        assert steps.min() == 160 < steps.max()
