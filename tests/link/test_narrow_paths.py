"""The released link on paths that are congested, or that drop long packets. The clock is simulated."""

from collections import deque
from contextlib import closing
from random import Random

import pytest

from tests.link.wire import KEY, Wire
from vadmux.link.datagram import IPV6_UDP_BYTES
from vadmux.link.session import Session
from vadmux.transport.address import Address
from vadmux.transport.udp import UdpTransport

BEARERS = 24


class Path:
    """A queue of limited length before a circuit. It takes the place of a `DatagramNetwork`."""

    def __init__(self, kbps=1e6, queue_s=0.1, mtu=1500):
        self.kbps, self.queue_s, self.mtu, self.loss, self.delay_s = kbps, queue_s, mtu, 0, 0
        self._free_at, self._under_way, self._random = 0, deque(), Random(0)

    def carry(self, sent, now):
        for datagram, to in sent:
            size, start = len(datagram) + 28, max(self._free_at, now)
            if size <= self.mtu and start - now <= self.queue_s:
                self._free_at = start + 8 * size / self.kbps / 1000
                if self._random.random() >= self.loss:
                    self._under_way.append((self._free_at + self.delay_s, datagram, to))
        arrived = []
        while self._under_way and self._under_way[0][0] <= now + 0.005:
            arrived.append(self._under_way.popleft()[1:])
        return arrived


def trunk_on(path, **options):
    wire = Wire(KEY, KEY, **options)
    wire.line_of = lambda name, tick: bytes(70 * BEARERS * (name == "dialler"))
    wire.networks["dialler"] = path
    wire.ends["answerer"].watch_for_congestion(7000 * BEARERS)
    wire.run(1)
    return wire, wire.ends["dialler"].counters, wire.ends["answerer"].counters


@pytest.mark.parametrize(("queue_s", "seconds"), [(0.05, 10), (0.3, 10), (0.1, 40)])
def test_parity_does_not_keep_a_path_congested(queue_s, seconds):
    wire, sender, receiver = trunk_on(path := Path(1650, queue_s), sends_parity=True)
    path.kbps = 1100
    wire.run(2)
    parity = sender.parity_sent
    wire.run(seconds - 2)
    assert receiver.lost > 100
    path.kbps = 1650
    wire.run(1)
    lost = receiver.lost + receiver.mended
    wire.run(4)
    assert (receiver.lost + receiver.mended, sender.parity_sent) == (lost, parity)


@pytest.mark.parametrize("delay_s", [0, 0.05, 0.4])
def test_the_loss_of_a_faulty_path_gets_parity_even_if_its_route_changes(delay_s):
    wire, _, receiver = trunk_on(path := Path(), sends_parity=True)
    path.loss, path.delay_s = 0.05, delay_s
    wire.run(2)
    lost, mended = receiver.lost, receiver.mended
    wire.run(3)
    assert receiver.mended - mended > 10 * (receiver.lost - lost + 1)


@pytest.mark.parametrize("sends_parity", [False, True])
def test_a_path_that_drops_long_packets_is_noticed(sends_parity):
    wire, _, _ = trunk_on(Path(mtu=576), sends_parity=sends_parity)
    wire.line_of = lambda name, tick: bytes(70 * BEARERS)
    wire.networks["answerer"] = Path(mtu=576)
    wire.run(4)
    assert all(end.hears_only_short(wire.now) for end in wire.ends.values())
    wire.run(7, cut=True)
    assert not any(end.hears_only_short(wire.now) for end in wire.ends.values())


def test_datagrams_and_their_parity_fit_a_given_mtu():
    wire, sender, receiver = trunk_on(path := Path(mtu=576), sends_parity=True, mtu=576)
    path.loss = 0.05
    # A tick's line is cut into equal pieces, so only some lengths fill its datagrams.
    wire.line_of = lambda name, tick: bytes(3 * wire.ends[name].most_line_bytes)
    wire.run(2)
    assert receiver.mended
    assert receiver.received > 0.9 * sender.sent
    assert max(map(len, wire.recorded["dialler"])) <= 576 - IPV6_UDP_BYTES
    assert not wire.ends["answerer"].hears_only_short(wire.now)


def test_a_nodes_transport_watches_for_congestion_at_the_rate_of_its_line():
    session = Session(True, KEY, sends_parity=True)
    with closing(UdpTransport(Address("127.0.0.1", 1), session, BEARERS, allow_no_key=False)):
        assert session._receiver.congestion._byte_rate == 7000 * BEARERS
