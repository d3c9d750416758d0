import hmac

import pytest
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from tests.link.wire import KEY, WAYS, Wire, take
from vadmux.errors import VadmuxError
from vadmux.link.complaints import peer_wanted, warnings_of
from vadmux.link.datagram import HEADER, MAGIC, DatagramKind
from vadmux.link.session import Arrival, DatagramRefusal, Session


def busy_wire():
    """It has sent every kind of datagram that a call has."""
    wire = Wire(encrypt=True, sends_parity=True)
    wire.impair(loss=0.1)
    wire.run(1.5)
    wire.impair()
    wire.run(0.1)
    assert {each[3] for sent in wire.recorded.values() for each in sent} == set(range(8))
    return wire


def released(kind, dialler, answerer):
    """A handshake as versions up to 0.3 write it."""
    header = HEADER.pack(MAGIC, kind, dialler, answerer, 0, 0)
    return header + hmac.digest(KEY, header, "sha256")[:16]


def test_no_line_bytes_show_in_a_capture():
    for name, sent in busy_wire().recorded.items():
        bodies = [each[HEADER.size :] for each in sent]
        assert not any(name[0].encode() * 6 in body for body in bodies)
        # The same line bytes were sent again and again, and no stretch of them looks the same twice.
        starts = [body[12:20] for body in bodies if len(body) > 70]
        assert len(set(starts)) == len(starts) > 150


def test_a_datagram_opens_as_the_wire_format_says():
    wire = Wire(encrypt=True)
    wire.run(0.1)
    for name, sent in wire.recorded.items():
        header, encrypted = sent[-1][:36], sent[-1][36:]
        extracted = hmac.digest(header[4:20], KEY, "sha256")
        key = hmac.digest(extracted, b"vadmux link 1 " + name.encode() + b"\1", "sha256")
        nonce = bytes(3) + header[3:4] + header[20:28]
        assert ChaCha20Poly1305(key).decrypt(nonce, encrypted, header) == name[0].encode() * 70


def test_no_nonce_is_used_twice_with_a_key_however_the_ends_restart():
    wire = busy_wire()
    wire.impair(loss=0.1)
    for name in "dialler", "answerer", "dialler":
        wire.ends[name] = Session(name == "dialler", KEY, encrypt=True, sends_parity=True)
        assert all(wire.run(1.5).values())
    uses = [each[3:28] for sent in wire.recorded.values() for each in sent if 2 <= each[3] < 8]
    assert len(set(uses)) == len(uses) and len({use[1:17] for use in uses}) == 4


@pytest.mark.parametrize(("name", "other"), WAYS)
def test_changed_replayed_and_reflected_datagrams_of_every_kind_are_refused(name, other):
    wire = busy_wire()
    end, replays = wire.ends[other], len(wire.recorded[name])
    wire.run(0.2, cut=True)
    unseen = {each[3]: each for each in wire.recorded[name][replays:]}
    assert len(unseen) == 3
    changed = [
        *(
            each[:at] + bytes([each[at] ^ 1]) + each[at + 1 :]
            for each in unseen.values()
            for at in range(len(each))
        ),
        *(each[:size] for each in unseen.values() for size in range(len(each))),
    ]
    reflected = [
        each[:3] + bytes([each[3] ^ flip]) + each[4:] for each in wire.recorded[other] for flip in (0, 1)
    ]
    for datagram in unseen.values():
        end.receive(datagram, name, wire.now)
    assert end.arrivals(wire.now + 0.1)
    for datagram in *changed, *reflected, *unseen.values():
        before = sum(end.refused.values())
        assert take(end, datagram, name, wire.now + 0.1) == []
        assert sum(end.refused.values()) == before + 1


def test_a_changed_datagram_does_not_use_up_the_number_of_the_true_one():
    wire = Wire(encrypt=True)
    wire.run(0.1)
    wire.run(0.01, cut=True)
    datagram, end = wire.recorded["dialler"][-1], wire.ends["answerer"]
    for at in range(len(datagram)):
        assert not take(
            end, datagram[:at] + bytes([datagram[at] ^ 1]) + datagram[at + 1 :], "dialler", wire.now
        )
    assert take(end, datagram, "dialler", wire.now) == [Arrival(0, b"d" * 70)]


@pytest.mark.parametrize("encrypting", ["dialler", "answerer"])
def test_ends_that_differ_send_no_line_bytes_and_both_say_why(encrypting):
    wire = Wire()
    wire.ends[encrypting] = Session(encrypting == "dialler", KEY, encrypt=True)
    assert not any(wire.run(1).values())
    assert {each[3] for sent in wire.recorded.values() for each in sent} == {
        DatagramKind.DIAL,
        DatagramKind.DECLINE,
    }
    for name, end in wire.ends.items():
        why = "it has no encrypt" if name == encrypting else "it has encrypt, and this end does not"
        assert why in peer_wanted(end, "there", wire.now)
        assert why in next(warnings_of(end, "there", str))


def test_a_released_peer_is_refused_and_is_not_led_to_send_in_clear():
    dialler, answerer = Session(True, KEY, encrypt=True), Session(False, KEY, encrypt=True)
    answerer.receive(released(DatagramKind.DIAL, 7, 0), "old", 0)
    assert [each[3] for each, _ in answerer.outbox] == [DatagramKind.DECLINE]
    dialler.poll(0)
    dialler.receive(released(DatagramKind.OFFER, int.from_bytes(dialler.outbox.pop()[0][4:12]), 9), "old", 0)
    dialler.send(b"secret", 0)
    assert dialler.outbox == []
    assert dialler.refused[DatagramRefusal.ENCRYPTION] == answerer.refused[DatagramRefusal.ENCRYPTION] == 1


def test_a_datagram_that_is_only_tagged_does_not_start_an_encrypted_call():
    dialler, answerer = Session(True, KEY, encrypt=True), Session(False, KEY, encrypt=True)
    dialler.poll(0)
    answerer.receive(dialler.outbox.pop()[0], "peer", 0)
    message = (
        MAGIC
        + bytes([DatagramKind.LINE])
        + answerer.outbox.pop()[0][4:20]
        + (1).to_bytes(8)
        + bytes(8)
        + b"line"
    )
    assert take(answerer, message + hmac.digest(KEY, message, "sha256")[:16], "peer", 0) == []
    assert not answerer.connected(0)


def test_encryption_needs_a_key_and_warns_of_a_short_one():
    with pytest.raises(VadmuxError, match="encrypt needs a shared key"):
        Session(True, None, encrypt=True)
    assert "guessed" in next(warnings_of(Session(True, b"secret", encrypt=True), "there", str))
    assert not list(warnings_of(Session(True, KEY, encrypt=True), "there", str))
