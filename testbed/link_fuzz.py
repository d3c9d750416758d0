"""Drives the link's parsers with arbitrary bytes, for the fuzzer and for the seeded tests."""

import io

from vadmux.link.datagram import HEADER, MAGIC, MAX_LINE_BYTES, DatagramKind
from vadmux.link.session import Session

_KEY = b"k" * 16


def _ends(choice: int) -> tuple[Session, Session]:
    key = _KEY if choice & 1 else None
    return Session(True, key, choice & 3 == 3, True), Session(False, key, choice & 3 == 3, True)


def tampered_datagrams(data: bytes) -> None:
    """Someone without the key drops, repeats, reflects and changes what passes. With a key, none gets in."""
    source = io.BytesIO(data)
    ends = _ends(int.from_bytes(source.read(1)))
    now, sent, heard = 0.0, [0, 0], [0, 0]
    recorded: list[bytes] = []
    while len(choice := source.read(3)) == 3:
        side = choice[0] & 1
        sender, receiver = ends[side], ends[1 - side]
        now += (choice[0] >> 4) ** 2 / 200
        sent[side] += 1
        sender.send(sent[side].to_bytes(4), now)
        sender.poll(now)
        passing, sender.outbox = [datagram for datagram, _ in sender.outbox], []
        recorded += passing
        if choice[0] & 4:
            patch, at = source.read(choice[1] % 48), choice[2] % 72
            passing = [patch, *(each[:at] + patch + each[at + len(patch) :] for each in passing)]
        elif choice[0] & 8 and recorded:
            passing = [recorded[choice[1] % len(recorded)], *passing[choice[2] % 3 :]]
        for datagram in passing:
            receiver.receive(datagram, choice[0] & 2, now)
        for missing, line, _ in receiver.arrivals(now):
            assert missing >= 0 and 0 < len(line) <= MAX_LINE_BYTES
            if receiver.key:
                assert len(line) == 4 and heard[side] < int.from_bytes(line) <= sent[side]
                heard[side] = int.from_bytes(line)


def hostile_peer(data: bytes) -> None:
    """The peer has the key, and authenticates whatever it likes."""
    source = io.BytesIO(data)
    peer, end = _ends(int.from_bytes(source.read(1)))
    peer.poll(now := 0.0)
    for sender, receiver in (peer, end), (end, peer), (peer, end):
        receiver.receive(sender.outbox.pop()[0], None, now)
    assert peer.call and end.connected(now)
    while len(choice := source.read(5)) == 5:
        now += (choice[0] >> 5) ** 3 / 1000
        kind = (DatagramKind.LINE, DatagramKind.PARITY, DatagramKind.REPORT, choice[4])[choice[0] & 3]
        # Mostly small numbers, so that parity meets the datagrams that it covers.
        sequence, position = (
            int.from_bytes(source.read(8)) if number == 255 else number % 48 for number in choice[1:3]
        )
        body = source.read(choice[3] % 16) + bytes(choice[3] // 16 * 81 * (choice[0] >> 2 & 1))
        if kind == DatagramKind.PARITY and choice[0] & 8:
            body = bytes([1 + choice[4] % 8]) + body
        header = HEADER.pack(MAGIC, kind, *peer.call.numbers, sequence, position)
        end.receive(peer.call.protection.protect(header, body), None, now)
        if choice[0] & 16:
            assert all(gap >= 0 and 0 < len(line) <= MAX_LINE_BYTES for gap, line, _ in end.arrivals(now))
            due = end.next_due(now)
            assert due is None or now < due < now + 0.25
            end.send(b"line", now)
            end.poll(now)
            assert len(end.outbox) < 8 and 0 <= end.stats(now).loss <= 1
            end.outbox.clear()
