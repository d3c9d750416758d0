"""What makes a packet its sender's own: a CRC, or with a key a tag, or that and encryption.

Each direction of each association has its own key, made from the shared key and both ends' nonces. A
packet's check covers its whole sequence number, though only the low bits of that are sent.
"""

import hmac
from typing import Protocol
from zlib import crc32

CRC_BYTES, TAG_BYTES = 4, 16


class PacketProtection(Protocol):
    """The check on one direction's packets."""

    def protect(self, sequence: int, header: bytes, body: bytes) -> bytes:
        """What follows the header on the line."""

    def unprotect(self, sequence: int, header: bytes, protected: bytes) -> bytes | None:
        """The body, or None unless the packet is just as it was sent."""


class _Checked:
    def __init__(self, secret: bytes) -> None:
        self._seed = crc32(secret)

    def protect(self, sequence: int, header: bytes, body: bytes) -> bytes:
        return body + crc32(sequence.to_bytes(8) + header + body, self._seed).to_bytes(CRC_BYTES)

    def unprotect(self, sequence: int, header: bytes, protected: bytes) -> bytes | None:
        body = protected[:-CRC_BYTES]
        return body if self.protect(sequence, header, body) == protected else None


class _Authenticated:
    def __init__(self, secret: bytes) -> None:
        self._secret = secret

    def protect(self, sequence: int, header: bytes, body: bytes) -> bytes:
        return body + tag_of(self._secret, sequence.to_bytes(8) + header + body)

    def unprotect(self, sequence: int, header: bytes, protected: bytes) -> bytes | None:
        body = protected[:-TAG_BYTES]
        return body if hmac.compare_digest(self.protect(sequence, header, body), protected) else None


class _Encrypted:
    def __init__(self, secret: bytes) -> None:
        # Only when wanted, since the library is slow to load.
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

        self._cipher, self._invalid = ChaCha20Poly1305(secret), InvalidTag

    def protect(self, sequence: int, header: bytes, body: bytes) -> bytes:
        return self._cipher.encrypt(sequence.to_bytes(12), body, header)

    def unprotect(self, sequence: int, header: bytes, protected: bytes) -> bytes | None:
        try:
            return self._cipher.decrypt(sequence.to_bytes(12), protected, header)
        except self._invalid:
            return None


def tag_of(key: bytes, message: bytes) -> bytes:
    return hmac.digest(key, message, "sha256")[:TAG_BYTES]


def protection(key: bytes, encrypt: bool, sender_nonce: bytes, receiver_nonce: bytes) -> PacketProtection:
    """For the packets from one end to the other. The derivation is HKDF-SHA-256, for one block of output."""
    extracted = hmac.digest(sender_nonce + receiver_nonce, key, "sha256")
    secret = hmac.digest(extracted, b"vadmux trunk 3\1", "sha256")
    if not key:
        return _Checked(secret)
    return _Encrypted(secret) if encrypt else _Authenticated(secret)
