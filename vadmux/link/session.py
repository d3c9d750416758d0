"""The UDP link protocol, with no I/O: runs of line bytes between one dialler and one answerer.

A datagram is a header, line bytes, and with a shared key a 16-byte HMAC-SHA-256 tag over both.

A call is named by two random numbers, one from each end. A dialler that hears nothing sends DIAL with a
fresh number; an answerer that hears nothing replies OFFER with its own. Each number serves one call, and
within a call the sequence number must rise, so a recorded datagram is never accepted, even after a restart.
While an end hears its peer it takes no other call.

A DIAL with the wrong key gets a fixed reply, which is wrong under any key or none. So the dialler learns why
it is refused, and nobody is given a tag to guess the key from.
"""

import hmac
import math
import secrets
import struct
from enum import IntEnum, StrEnum
from typing import NamedTuple

from vadmux.units import Peer

VERSION = 1
MAX_LINE_BYTES = 1200
QUIET_S = 0.5
_POLL_S = 0.1
_HANG_UP_S = 5.0
_MAGIC = b"VM"
_TAG_BYTES = 16
# Magic, version, kind, the dialler's number, the answerer's number, sequence, position in line bytes.
_HEADER = struct.Struct(">2sBBQQQQ")
_POSITION_LIMIT = 1 << 62


class DatagramKind(IntEnum):
    DIAL = 0
    OFFER = 1
    FROM_DIALLER = 2
    FROM_ANSWERER = 3


_WRONG_KEY = _HEADER.pack(_MAGIC, VERSION, DatagramKind.DIAL, 0, 0, 0, 0) + b"?"


class Refusal(StrEnum):
    MALFORMED = "malformed"
    KEY = "key"
    STRANGER = "stranger"
    STALE = "stale"


class Arrival(NamedTuple):
    """Line bytes, and how many went missing just before them."""

    missing: int
    data: bytes


class Session:
    """One end of the link. Give it datagrams and the time, and send what it puts in `outbox`."""

    def __init__(self, dialler: bool, key: bytes | None = None) -> None:
        self.outbox: list[tuple[bytes, Peer]] = []
        self.refused = dict.fromkeys(Refusal, 0)
        self.dialler = dialler
        self._keyed = hmac.new(key, digestmod="sha256") if key else None
        self._own_kind = DatagramKind.FROM_DIALLER if dialler else DatagramKind.FROM_ANSWERER
        self._peer_kind = DatagramKind.FROM_ANSWERER if dialler else DatagramKind.FROM_DIALLER
        self._fresh = secrets.randbits(64)
        self._call: tuple[int, int] | None = None
        self._peer: Peer = None
        self._heard_at = self._sent_at = self._dialled_at = self.key_refused_at = -math.inf
        self._sequence = self._position = self._peer_sequence = 0
        self._peer_position: int | None = None

    def connected(self, now: float) -> bool:
        return now - self._heard_at < QUIET_S

    def send(self, data: bytes, now: float, missing: int = 0) -> None:
        """Send line bytes, after a gap of `missing`. With nobody to send to, they are lost."""
        self._position += missing
        if self._call and now - self._heard_at < _HANG_UP_S:
            self._sent_at = now
            for start in range(0, len(data) or 1, MAX_LINE_BYTES):
                self._sequence += 1
                part = data[start : start + MAX_LINE_BYTES]
                self._post(self._own_kind, self._call, self._peer, self._position + start, part)
        self._position += len(data)

    def poll(self, now: float) -> None:
        """Call this often. It keeps an idle call alive, and dials."""
        if now - self._sent_at >= _POLL_S:
            self.send(b"", now)
        if self.dialler and not self.connected(now) and now - self._dialled_at >= _POLL_S:
            self._dialled_at = now
            self._post(DatagramKind.DIAL, (self._fresh, 0), None)

    def receive(self, datagram: bytes, source: Peer, now: float) -> Arrival | None:
        body = datagram[:-_TAG_BYTES] if self._keyed else datagram
        if len(datagram) < _HEADER.size or not datagram.startswith(_MAGIC + bytes([VERSION])):
            return self._refuse(Refusal.MALFORMED)
        if self._keyed and not hmac.compare_digest(self._tag(body), datagram[-_TAG_BYTES:]):
            return self._refuse_key(datagram, source, now)
        if not _HEADER.size <= len(body) <= _HEADER.size + MAX_LINE_BYTES:
            return self._refuse(Refusal.MALFORMED)
        _, _, kind, dialler, answerer, sequence, position = _HEADER.unpack_from(body)
        call, data = (dialler, answerer), body[_HEADER.size :]
        if position >= _POSITION_LIMIT:
            return self._refuse(Refusal.MALFORMED)
        if kind == DatagramKind.DIAL and data:  # a tag, and this end has no key
            return self._refuse_key(datagram, source, now)
        if kind == self._peer_kind and call == self._call and source == self._peer:
            return self._take(sequence, position, data, now)
        if self.connected(now):
            return self._refuse(Refusal.STRANGER)
        if self.dialler and kind == DatagramKind.OFFER and dialler == self._fresh:
            self._start(call, source, now)
            self.send(b"", now)
        elif not self.dialler and kind == DatagramKind.DIAL:
            self._post(DatagramKind.OFFER, (dialler, self._fresh), source)
        elif not self.dialler and kind == DatagramKind.FROM_DIALLER and answerer == self._fresh:
            self._start(call, source, now)
            return self._take(sequence, position, data, now)
        else:
            self._refuse(Refusal.STRANGER)
        return None

    def _start(self, call: tuple[int, int], peer: Peer, now: float) -> None:
        self._call, self._peer, self._heard_at = call, peer, now
        self._fresh = secrets.randbits(64)
        self._peer_sequence = 0

    def _take(self, sequence: int, position: int, data: bytes, now: float) -> Arrival | None:
        if sequence <= self._peer_sequence:
            return self._refuse(Refusal.STALE)
        self._peer_sequence, self._heard_at = sequence, now
        if not data:
            return None
        # Positions run on from call to call, and go back only when the peer has restarted.
        missing = 0 if self._peer_position is None else max(0, position - self._peer_position)
        self._peer_position = position + len(data)
        return Arrival(missing, data)

    def _post(
        self, kind: DatagramKind, call: tuple[int, int], to: Peer, position: int = 0, data: bytes = b""
    ) -> None:
        body = _HEADER.pack(_MAGIC, VERSION, kind, *call, self._sequence, position % _POSITION_LIMIT) + data
        self.outbox.append((body + self._tag(body), to))

    def _tag(self, body: bytes) -> bytes:
        if not self._keyed:
            return b""
        tag = self._keyed.copy()
        tag.update(body)
        return tag.digest()[:_TAG_BYTES]

    def _refuse_key(self, datagram: bytes, source: Peer, now: float) -> Arrival | None:
        dialled = datagram[3] == DatagramKind.DIAL and len(datagram) - _HEADER.size in (0, _TAG_BYTES)
        if dialled and not (self.dialler or self.connected(now)):
            self.outbox.append((_WRONG_KEY, source))
        self.key_refused_at = now
        return self._refuse(Refusal.KEY)

    def _refuse(self, why: Refusal) -> Arrival | None:
        self.refused[why] += 1
        return None
