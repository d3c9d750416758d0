"""The HELLO, the one message of the handshake: who sends it, to whom, and with what settings."""

import hmac
import struct
from enum import IntFlag
from typing import NamedTuple
from zlib import crc32

from vadmux.errors import setting
from vadmux.link.datagram import FORMAT_3_MAGIC
from vadmux.packet_trunk.link.protection import CRC_BYTES, TAG_BYTES, tag_of

MAGIC = FORMAT_3_MAGIC
NONCE_BYTES = 8
NOBODY = bytes(NONCE_BYTES)
LONGEST_CODEC_NAME = 32
_FIXED = struct.Struct(">3sB8s8sHB")


class HelloFlag(IntFlag):
    """What a HELLO says of its sender."""

    DIALLER = 1
    TAGGED = 2
    ENCRYPTS = 4
    # It has taken up the association that the two nonces name.
    CONFIRMS = 8
    # It could not verify the receiver's tag. This HELLO has no tag, so nobody gets one to guess the key from.
    WRONG_KEY = 16


class Terms(NamedTuple):
    """The settings that an end declares. The period may differ between the ends, and the rest may not."""

    talkers: int
    codec: str
    period_ms: int
    encrypt: bool

    def disagreement(self, far: "Terms") -> str | None:
        """What stops this end from working with a far end that declares `far`."""
        differences = [
            f"the far end has {setting(name, theirs)}, but this end has {setting(name, ours)}"
            for name, ours, theirs in (
                ("talkers", self.talkers, far.talkers),
                ("codec", self.codec, far.codec),
            )
            if ours != theirs
        ]
        if self.encrypt != far.encrypt:
            has, lacks = ("this end", "the far end") if self.encrypt else ("the far end", "this end")
            differences.append(f"{has} has {setting('encrypt')}, and {lacks} does not")
        return "; ".join([*differences, "nothing is played"]) if differences else None


class Hello(NamedTuple):
    """A HELLO. `receiver` is the last nonce that its sender heard from the other end, or NOBODY."""

    flags: HelloFlag
    sender: bytes
    receiver: bytes
    terms: Terms

    def encode(self, key: bytes) -> bytes:
        """The CRC is there even beside a tag, so that a damaged HELLO is not taken for a wrong key."""
        flags = self.flags | HelloFlag.TAGGED * bool(key) | HelloFlag.ENCRYPTS * self.terms.encrypt
        talkers, codec, period_ms, _ = self.terms
        message = _FIXED.pack(MAGIC, flags, self.sender, self.receiver, talkers, period_ms) + codec.encode()
        message += tag_of(key, message) if key else b""
        return message + crc32(message).to_bytes(CRC_BYTES)


def read_hello(packet: bytes, key: bytes) -> tuple[Hello, bool] | None:
    """A HELLO that is undamaged, and whether its sender has the same key as this end, or also has none."""
    message = packet[:-CRC_BYTES]
    if len(message) < _FIXED.size or not message.startswith(MAGIC):
        return None
    if crc32(message).to_bytes(CRC_BYTES) != packet[-CRC_BYTES:]:
        return None
    _, flags, sender, receiver, talkers, period_ms = _FIXED.unpack_from(message)
    same_key = not key
    if flags & HelloFlag.TAGGED:
        message, tag = message[:-TAG_BYTES], message[-TAG_BYTES:]
        same_key = bool(key) and hmac.compare_digest(tag_of(key, message), tag)
    name = message[_FIXED.size :][:LONGEST_CODEC_NAME].decode(errors="replace")
    codec = "".join(each if each.isprintable() else "?" for each in name)
    terms = Terms(talkers, codec, period_ms, bool(flags & HelloFlag.ENCRYPTS))
    return Hello(HelloFlag(flags), sender, receiver, terms), same_key and not flags & HelloFlag.WRONG_KEY
