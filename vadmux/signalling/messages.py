"""The messages of call control, as bytes. docs/formats/signalling.md gives the format."""

import struct
from enum import IntEnum, IntFlag
from typing import NamedTuple

from vadmux.signalling.calls import Parties

_HEADER = struct.Struct(">BHHBB")
_FORWARD = 0x80


class MessageType(IntEnum):
    """The kinds of call control message, by their numbers on the line."""

    HELLO = 0
    SETUP = 1
    PROGRESS = 2
    ANSWER = 3
    RELEASE = 4
    HOLD = 5


class SignallingFeature(IntFlag):
    """What a node says in its hello that it understands. A 0.4 node says none."""

    PRIVACY = 1
    HOLD = 2
    # It takes no new calls for now, as with blocking in ISUP. It says hello again when that changes.
    BLOCKED = 4


# The status of a setup whose caller must not be shown.
WITHHELD = 1


class SignallingMessage(NamedTuple):
    """One call control message.

    It is `forward` if the caller's node sent it. `detail` is the features, the hops left, early media,
    the cause, or whether a call is held.
    """

    kind: int
    forward: bool = False
    channel: int = 0
    status: int = 0
    detail: int = 0
    parties: Parties | None = None

    def encode(self) -> bytes:
        text = "\0".join(self.parties or ()).encode()
        first = self.kind | _FORWARD * self.forward
        return _HEADER.pack(first, self.channel, self.status, self.detail, len(text)) + text


class MessageReader:
    """A parser of the messages in the signalling channel's bytes."""

    def __init__(self) -> None:
        self._held = bytearray()

    def read(self, data: bytes) -> list[SignallingMessage]:
        """Take bytes that are cut anywhere. The far end is not trusted to have made its text plain."""
        self._held += data
        messages = []
        while len(self._held) >= _HEADER.size:
            first, channel, status, detail, size = _HEADER.unpack_from(self._held)
            if len(self._held) < (end := _HEADER.size + size):
                break
            texts = self._held[_HEADER.size : end].decode(errors="replace").split("\0")
            parties = Parties(*texts[:3]).plain() if size else None
            messages.append(
                SignallingMessage(first & ~_FORWARD, first >= _FORWARD, channel, status, detail, parties)
            )
            del self._held[:end]
        return messages
