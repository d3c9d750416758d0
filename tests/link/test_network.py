"""Order and parity, on a network that loses datagrams and lets them overtake each other."""

from hashlib import shake_128
from random import Random

import pytest

from tests.link.wire import Wire, take
from vadmux.link.complaints import warnings_of
from vadmux.link.datagram import HEADER, MAGIC, DatagramKind, Piece
from vadmux.link.field import inverse, times
from vadmux.link.order import ReorderTimeout
from vadmux.link.parity import ParityDatagram, ParitySender
from vadmux.link.recovery import Recoverer
from vadmux.link.replay import ReplayWindow
from vadmux.link.session import DatagramRefusal, Session


class Trunk(Wire):
    """Checks each byte that the answerer hears, and notes how many ticks late it is."""

    def __init__(self, bearers=30, **options):
        super().__init__(**options)
        self.size, self.position, self.missing, self.delays = 70 * bearers, None, 0, []
        self.line_of = lambda name, tick: self.bytes_at(tick) if name == "dialler" else b"a"
        self.watch = self.check
        self.run(0.1)
        self.sender, self.receiver = (end.counters for end in self.ends.values())

    def bytes_at(self, tick):
        return shake_128(tick.to_bytes(4)).digest(self.size)

    def check(self, name, arrival):
        if name == "answerer":
            self.position = (self.position or self.ticks * self.size) + arrival.missing
            tick, start = divmod(self.position, self.size)
            assert arrival.data == self.bytes_at(tick)[start : start + len(arrival.data)]
            self.position += len(arrival.data)
            self.missing += arrival.missing
            self.delays.append(self.ticks - tick)

    def measure(self, seconds):
        """The share of the line that was lost, and the bytes sent for each byte of it."""
        self.missing, self.delays, before = 0, [], self.sender.bytes_sent
        self.run(seconds)
        line_bytes = 100 * seconds * self.size
        return self.missing / line_bytes, (self.sender.bytes_sent - before) / line_bytes


def test_a_path_that_keeps_order_adds_no_delay_even_when_it_loses():
    trunk = Trunk()
    trunk.impair(loss=0.05)
    assert trunk.measure(5)[0] == pytest.approx(0.05, abs=0.02)
    assert set(trunk.delays) == {0} and trunk.receiver.reordered == 0
    assert trunk.receiver.lost * 1050 == trunk.missing
    # The loss is reported, and no parity is sent.
    assert {each[3] for sent in trunk.recorded.values() for each in sent} == {0, 1, 2, 3, 6, 7}


@pytest.mark.parametrize(("bearers", "reorder_ms"), [(1, 25), (30, 15), (30, 60), (30, 120)])
def test_datagrams_that_are_overtaken_are_put_in_order(bearers, reorder_ms):
    trunk = Trunk(bearers)
    trunk.impair(reorder_ms=reorder_ms)
    trunk.run(1)
    assert trunk.measure(3)[0] == 0
    assert max(trunk.delays) <= -(-reorder_ms // 10) and trunk.receiver.reordered > 0


def test_the_wait_ends_once_the_path_keeps_order_again():
    trunk = Trunk(1)
    trunk.impair(reorder_ms=40)
    trunk.run(1)
    trunk.impair(loss=0.05)
    trunk.measure(2)
    assert 4 <= max(trunk.delays) <= 9
    trunk.run(30)
    trunk.measure(2)
    assert set(trunk.delays) == {0}


def test_a_lone_straggler_does_not_make_every_loss_a_stall():
    timeout = ReorderTimeout()
    timeout.note(0.5, now=1)
    assert 0.04 < timeout.wait_s(1) < 0.08
    for now in 2, 3:
        timeout.note(0.1, now)
    assert 0.1 < timeout.wait_s(3) <= 0.2


def test_a_replay_is_refused_while_its_datagram_is_held_and_afterwards():
    wire = Wire()
    wire.impair(reorder_ms=30)
    wire.run(1)
    wire.impair()
    wire.run(0.1)
    wire.run(0.02, cut=True)
    (first, second), end = wire.recorded["dialler"][-2:], wire.ends["answerer"]
    stale = end.refused[DatagramRefusal.STALE]
    heard = [len(take(end, each, "dialler", wire.now)) for each in (second, second, first, first, second)]
    assert heard == [0, 0, 2, 0, 0] and end.refused[DatagramRefusal.STALE] == stale + 3


def test_the_replay_window_admits_each_number_once():
    window, random = ReplayWindow(), Random(1)
    numbers = [base + random.randrange(1, 3000) for base in range(0, 20_000, 2) for _ in range(2)]
    assert sorted(filter(window.admit, numbers)) == sorted(set(numbers))
    assert [window.admit(number) for number in (2**64 - 1, 25_000, 2**64 - 2)] == [True, False, True]


def test_parity_recovers_three_percent_within_its_budget_of_bytes_and_delay():
    trunk = Trunk(sends_parity=True, encrypt=True)
    plain = Trunk().measure(1)[1]
    assert trunk.measure(2)[1] < 1.002 * plain
    trunk.impair(loss=0.03)
    trunk.run(2)
    lost, cost = trunk.measure(20)
    assert lost < 0.001 and 1.3 * plain < cost < 1.55 * plain and max(trunk.delays) <= 5
    assert trunk.ends["answerer"].stats(trunk.now).loss == pytest.approx(0.03, abs=0.006)
    trunk.impair()
    trunk.run(1)
    assert trunk.receiver.lost + trunk.receiver.mended == trunk.sender.sent - trunk.receiver.received
    trunk.run(20)
    assert trunk.measure(2)[1] < 1.002 * plain and set(trunk.delays) == {0}


@pytest.mark.parametrize(
    ("bearers", "loss", "reorder_ms", "most_lost", "most_cost"),
    [
        (1, 0.03, 0, 0.004, 2.9),
        (30, 0.03, 15, 0.002, 1.6),
        (30, 0.15, 0, 0.01, 2.2),
        (300, 0.01, 5, 0.001, 1.25),
    ],
)
@pytest.mark.slow
def test_parity_follows_the_loss_on_other_lines(bearers, loss, reorder_ms, most_lost, most_cost):
    trunk = Trunk(bearers, sends_parity=True)
    trunk.impair(loss=loss, reorder_ms=reorder_ms)
    trunk.run(2 if bearers < 100 else 1)
    lost, cost = trunk.measure(10 if bearers < 100 else 1)
    assert lost <= most_lost and cost < most_cost


def test_parity_that_overtakes_is_not_counted_as_recovery():
    trunk = Trunk(sends_parity=True)
    trunk.impair(loss=0.05, reorder_ms=15)
    trunk.run(2)
    trunk.impair(reorder_ms=15)
    trunk.run(1)
    mended, parity = trunk.receiver.mended, trunk.receiver.parity_received
    trunk.run(2)
    assert trunk.receiver.mended == mended and trunk.receiver.parity_received > parity + 50


def test_only_an_end_that_is_told_to_sends_parity():
    wire = Wire()
    wire.ends["answerer"].sends_parity = True
    wire.impair(loss=0.05)
    wire.run(3)
    dialler, answerer = (end.counters for end in wire.ends.values())
    assert dialler.mended > 0 == answerer.mended == dialler.parity_sent


@pytest.mark.parametrize("dialler", [True, False])
def test_a_released_peer_is_named_and_gets_only_what_it_knows(dialler):
    end = Session(dialler, sends_parity=True)
    end.poll(0)
    if dialler:
        end.receive(
            HEADER.pack(MAGIC, DatagramKind.OFFER, int.from_bytes(end.outbox[0][0][4:12]), 9, 0, 0), "old", 0
        )
    else:
        end.receive(HEADER.pack(MAGIC, DatagramKind.DIAL, 9, 0, 0, 0), "old", 0)
        end.receive(MAGIC + b"\2" + end.outbox[0][0][4:20] + (1).to_bytes(8) + bytes(8), "old", 0)
    for tick in range(40):
        end.send(b"line", tick / 100)
        end.poll(tick / 100)
    assert end.connected(0.4) and max(each[3] for each, _ in end.outbox) <= 3
    assert "the peer at old cannot take parity" in next(warnings_of(end, "here", str))
    assert not list(warnings_of(Trunk(sends_parity=True).ends["dialler"], "here", str))


def product(left, right):
    """By shifts, as in a textbook."""
    total = 0
    for bit in range(7, -1, -1):
        total = total << 1 ^ (0x11D if total & 0x80 else 0) ^ (left if right >> bit & 1 else 0)
    return total


def test_the_field_is_the_usual_one():
    for factor in range(1, 256, 7):
        assert list(times(factor)) == [product(factor, byte) for byte in range(256)]
    assert all(product(element, inverse(element)) == 1 for element in range(1, 256))


def test_parity_is_as_the_wire_format_says():
    sender = ParitySender()
    sender.follow(5, Piece(100, b"ab"), 0, 0.01, more=True)
    (parity,) = sender.follow(6, Piece(102, b"c"), 0, 0.01, more=False)
    symbols = (100).to_bytes(8) + b"\0\2ab", (102).to_bytes(8) + b"\0\1c\0"
    first, second = inverse(129 ^ 5), inverse(129 ^ 6)
    total = bytes(product(first, one) ^ product(second, other) for one, other in zip(*symbols, strict=True))
    assert parity == ParityDatagram(1, 5, 2, total)


@pytest.mark.parametrize("seed", range(20))
def test_any_datagrams_of_a_window_are_recovered_by_as_many_parities(seed):
    random, sender, recoverer = Random(seed), ParitySender(), Recoverer()
    pieces = {120 + index: Piece(index, random.randbytes(random.randrange(1201))) for index in range(8)}
    parities = [
        each for number, piece in pieces.items() for each in sender.follow(number, piece, 0, 0.5, True)
    ]
    lost = random.sample(sorted(pieces), random.randint(1, 8))
    late, mended = lost.pop(), []
    for number in pieces.keys() - {late, *lost}:
        recoverer.know(number, pieces[number])
    for parity in random.sample(parities, len(lost)):
        recoverer.add(parity)
        mended += recoverer.recover(0)
    assert mended == []
    recoverer.know(late, pieces[late])
    assert dict(recoverer.recover(0)) == {number: pieces[number] for number in lost}
