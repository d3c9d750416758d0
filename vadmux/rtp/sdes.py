"""SDES (RFC 4568): SRTP's keys, as the `a=crypto` lines of SDP carry them."""

import base64
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from vadmux.errors import VadmuxError

# The bytes of each suite's authentication tag on RTP. On RTCP, both have 10.
SUITES = {"AES_CM_128_HMAC_SHA1_80": 10, "AES_CM_128_HMAC_SHA1_32": 4}
_KEY_BYTES, _LONGEST_MKI = 30, 128
_LINE = re.compile(r"\s*(?:(?:a=)?crypto:\s*)?(\d{1,9})\s+(\w{1,64})\s+(\S+)(.*)", re.ASCII | re.DOTALL)
# The master key and salt, a lifetime, and an MKI with its length. The last two are optional.
_KEY = re.compile(
    r"inline:([A-Z0-9+/]{40})=*(?:\|(?:2\^)?\d{0,20})?(?:\|(\d{1,128}):(\d{1,3}))?", re.ASCII | re.IGNORECASE
)


@dataclass(frozen=True)
class CryptoAttribute:
    """One `a=crypto` line: the key with which its writer sends. `str` gives the text after `a=crypto:`.

    `key` is the master key and its salt. `mki` is the master key identifier in each packet, if there is one.
    """

    tag: int
    suite: str
    key: bytes = field(repr=False)
    mki: bytes = b""

    def __post_init__(self) -> None:
        if self.suite not in SUITES:
            raise VadmuxError(f"the SRTP suite is {' or '.join(SUITES)}, not {self.suite}")
        if len(self.key) != _KEY_BYTES:
            raise VadmuxError(f"an SRTP master key and its salt are {_KEY_BYTES} bytes, not {len(self.key)}")

    @classmethod
    def generate(cls, tag: int = 1, suite: str = "AES_CM_128_HMAC_SHA1_80") -> Self:
        """A line with a new random key. An answer has the tag and the suite of the line that it accepts."""
        return cls(tag, suite, secrets.token_bytes(_KEY_BYTES))

    @classmethod
    def parse(cls, line: str) -> Self:
        """Read a line, with or without its `a=crypto:`. A VadmuxError says why it must be declined."""
        if not (parts := _LINE.fullmatch(line)):
            raise VadmuxError("a crypto line needs a tag, a suite and a key")
        tag, suite, keys, parameters = parts.groups()
        if suite.upper() not in SUITES:
            raise VadmuxError(f"the SRTP suite is {' or '.join(SUITES)}, not {suite}")
        if ";" in keys.rstrip(";"):
            raise VadmuxError("a crypto line may have only one master key")
        # A key's lifetime binds its sender, so it is not kept.
        if not (key := _KEY.fullmatch(keys.rstrip(";"))):
            raise VadmuxError(f"a crypto line's key is `inline:` and {_KEY_BYTES} bytes in base64")
        for parameter in parameters.upper().split():
            # These change nothing in a packet. A dash marks one that may be ignored.
            if not (parameter.startswith(("-", "WSH=")) or parameter in ("KDR=0", "FEC_ORDER=FEC_SRTP")):
                name = re.sub(r"[^A-Z_].*", "", parameter)[:32]
                raise VadmuxError(f"the SRTP session parameter {name} is not supported")
        mki = b""
        if key[2]:
            value, length = int(key[2]), int(key[3])
            if not 0 < length <= _LONGEST_MKI or value >> 8 * length:
                raise VadmuxError(f"an MKI must fit its length, which is 1 to {_LONGEST_MKI} bytes")
            mki = value.to_bytes(length)
        return cls(int(tag), suite.upper(), base64.b64decode(key[1]), mki)

    def has_key_of(self, other: "CryptoAttribute") -> bool:
        """Whether both lines give one suite and one master key. Their tags and MKIs may differ."""
        return (self.suite, self.key) == (other.suite, other.key)

    def __str__(self) -> str:
        mki = f"|{int.from_bytes(self.mki)}:{len(self.mki)}" if self.mki else ""
        return f"{self.tag} {self.suite} inline:{base64.b64encode(self.key).decode()}{mki}"


class SrtpKeys(NamedTuple):
    """The two `a=crypto` lines of a leg: ours, with which we send, and the phone's."""

    local: CryptoAttribute
    remote: CryptoAttribute

    @classmethod
    def parse(cls, lines: Sequence[str]) -> Self:
        if isinstance(lines, str) or len(lines) != 2:
            raise VadmuxError("srtp takes two crypto lines: this end's, and the phone's")
        keys = cls(*(CryptoAttribute.parse(str(line)) for line in lines))
        if keys.local.mki:
            raise VadmuxError("this end sends no MKI, so its crypto line must have none")
        return keys
