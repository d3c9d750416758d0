"""What a shared key does to a datagram: a tag that proves its sender, or that and encryption."""

import hmac
from typing import Protocol

from vadmux.link.datagram import HEADER, TAG_BYTES

_KEY_BYTES = 32
# A header's kind and sequence number, which no two datagrams of a call and direction share.
_KIND, _SEQUENCE = slice(3, 4), slice(20, 28)


class Protection(Protocol):
    """The way in which datagrams are secured: not at all, by authentication, or by encryption too."""

    def protect(self, header: bytes, body: bytes) -> bytes:
        """Make the whole datagram, authenticated or encrypted as the case may be."""

    def unprotect(self, datagram: bytes) -> bytes | None:
        """The body, or None unless the datagram is just as the peer sent it."""


class Unprotected:
    """The protection of a link with no key, which is none."""

    def protect(self, header: bytes, body: bytes) -> bytes:
        return header + body

    def unprotect(self, datagram: bytes) -> bytes | None:
        return datagram[HEADER.size :]


class Authenticated:
    """Authentication by an HMAC-SHA-256 tag, cut to 16 bytes."""

    def __init__(self, key: bytes) -> None:
        self._keyed = hmac.new(key, digestmod="sha256")

    def protect(self, header: bytes, body: bytes) -> bytes:
        return (message := header + body) + self._tag(message)

    def unprotect(self, datagram: bytes) -> bytes | None:
        message, tag = datagram[:-TAG_BYTES], datagram[-TAG_BYTES:]
        authentic = len(message) >= HEADER.size and hmac.compare_digest(self._tag(message), tag)
        return message[HEADER.size :] if authentic else None

    def _tag(self, message: bytes) -> bytes:
        tag = self._keyed.copy()
        tag.update(message)
        return tag.digest()[:TAG_BYTES]


class Encrypted:
    """Encryption of the body by ChaCha20-Poly1305, with the header as associated data.

    HKDF gives each direction a key from the shared key and the call's two random numbers. An end uses its
    number for one call, so a restart brings new keys whatever is replayed to it. Unlike AES-GCM, this cipher
    lets one key serve a trunk that stays up for years.
    """

    def __init__(self, key: bytes, call: tuple[int, int], dialler: bool) -> None:
        # Only when wanted: every offline command imports the link, and these are slow to load.
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
        from cryptography.hazmat.primitives.hashes import SHA256
        from cryptography.hazmat.primitives.kdf.hkdf import HKDF

        salt = b"".join(number.to_bytes(8) for number in call)
        ways = [
            ChaCha20Poly1305(HKDF(SHA256(), _KEY_BYTES, salt, b"vadmux link 1 " + sender).derive(key))
            for sender in (b"dialler", b"answerer")
        ]
        self._sending, self._receiving = ways if dialler else ways[::-1]
        self._invalid = InvalidTag

    def protect(self, header: bytes, body: bytes) -> bytes:
        return header + self._sending.encrypt(_nonce(header), body, header)

    def unprotect(self, datagram: bytes) -> bytes | None:
        header = datagram[: HEADER.size]
        try:
            return self._receiving.decrypt(_nonce(header), datagram[HEADER.size :], header)
        except self._invalid:
            return None


def _nonce(header: bytes) -> bytes:
    return b"\0\0\0" + header[_KIND] + header[_SEQUENCE]
