import pytest
from hypothesis import given, strategies as st

from tests.link.wire import KEY, Wire, take
from vadmux.link.session import Arrival, DatagramRefusal, Session


@pytest.mark.parametrize("key", [None, KEY])
def test_a_call_starts_at_once_and_carries_both_ways(key):
    heard = Wire(key, key).run(0.1)
    assert heard == {"answerer": [Arrival(0, b"d" * 70)] * 9, "dialler": [Arrival(0, b"a" * 70)] * 9}


def test_the_layout_is_fixed():
    answerer = Session(False)
    answerer.receive(bytes.fromhex("564d0100 0000000000000007") + bytes(24), "peer", 0)
    offer = answerer.outbox[0][0]
    assert offer[:12] == bytes.fromhex("564d0101 0000000000000007")
    assert len(offer) == 36  # no longer than what asked for it
    header = b"VM\x01\x02" + offer[4:20]
    assert take(answerer, header + (1).to_bytes(8) + (500).to_bytes(8) + b"ab", "peer", 0) == [
        Arrival(0, b"ab")
    ]
    assert take(answerer, header + (3).to_bytes(8) + (510).to_bytes(8) + b"cd", "peer", 0) == [
        Arrival(8, b"cd")
    ]


@pytest.mark.parametrize("seconds", [0.03, 2, 30])
def test_loss_becomes_an_erasure_of_the_right_length(seconds):
    wire = Wire()
    wire.run(0.1)
    wire.run(seconds, cut=True)
    for arrivals in wire.run(1).values():
        assert len(arrivals) > 85
        assert sum(missing + len(data) for missing, data, _ in arrivals) == round((seconds + 1) * 7000)


@pytest.mark.parametrize("keys", [(KEY, b"another"), (None, KEY), (KEY, None)])
def test_different_keys_never_connect(keys):
    wire = Wire(*keys)
    assert wire.run(1) == {"dialler": [], "answerer": []}
    assert wire.ends["answerer"].refused[DatagramRefusal.KEY] > 0
    # The reply is always the same, so it tells nothing of the key; and the dialler does not answer it.
    assert {each[4:] for each in wire.recorded["answerer"]} == {bytes(32) + b"?"}
    assert len(wire.recorded["answerer"]) <= len(wire.recorded["dialler"]) <= 11


def test_every_changed_byte_is_refused():
    wire = Wire()
    wire.run(0.1)
    wire.run(0.01, cut=True)
    datagram, answerer = wire.recorded["dialler"][-1], wire.ends["answerer"]
    for index in range(len(datagram)):
        changed = bytearray(datagram)
        changed[index] ^= 1
        assert take(answerer, bytes(changed), "dialler", wire.now) == []
    assert take(answerer, datagram, "dialler", wire.now) == [Arrival(0, b"d" * 70)]


@pytest.mark.parametrize("name", ["dialler", "answerer"])
@pytest.mark.parametrize("restarted", [False, True])
@pytest.mark.parametrize("encrypt", [False, True])
def test_recorded_datagrams_are_never_accepted(name, restarted, encrypt):
    wire = Wire(encrypt=encrypt, sends_parity=True)
    wire.run(0.5)
    end = Session(name == "dialler", KEY, encrypt) if restarted else wire.ends[name]
    other = "answerer" if name == "dialler" else "dialler"
    for now in (wire.now, wire.now + 10):
        assert not any(take(end, each, other, now) for each in wire.recorded[other] + wire.recorded[name])
    assert not end.connected(now)


@pytest.mark.parametrize("name", ["dialler", "answerer"])
def test_a_restarted_end_is_back_within_a_second(name):
    wire = Wire()
    wire.run(1)
    wire.ends[name] = Session(name == "dialler", KEY)
    assert all(len(arrivals) > 35 for arrivals in wire.run(1).values())


def test_a_second_dialler_does_not_take_over():
    wire, second = Wire(None, None), Session(True)
    wire.run(0.1)
    for _ in range(200):
        second.poll(wire.now)
        while second.outbox:
            assert take(wire.ends["answerer"], second.outbox.pop()[0], "second", wire.now) == []
        assert wire.ends["answerer"].outbox == []
        assert wire.run(0.01)["answerer"] == [Arrival(0, b"d" * 70)]
    assert wire.ends["answerer"].refused[DatagramRefusal.STRANGER] > 10


@given(
    st.lists(st.binary(max_size=60) | st.binary(min_size=33, max_size=90).map(b"VM\x01".__add__)),
    st.booleans(),
)
def test_arbitrary_datagrams_do_not_disturb_a_call(datagrams, keyed):
    wire = Wire(KEY, KEY) if keyed else Wire(None, None)
    wire.run(0.05)
    for datagram in datagrams:
        assert take(wire.ends["answerer"], datagram, "dialler", wire.now) == []
        assert take(wire.ends["dialler"], datagram, "answerer", wire.now) == []
    assert wire.run(0.01) == {"answerer": [Arrival(0, b"d" * 70)], "dialler": [Arrival(0, b"a" * 70)]}
