"""Digest authentication's arithmetic (RFC 3261 section 22, RFC 7616, RFC 8760), for both of its sides."""

import hashlib
from collections.abc import Iterator, Mapping

from vadmux.sip.fields import parameters
from vadmux.sip.messages import Message, Request

_HASHES = {"MD5": "md5", "SHA-256": "sha256", "SHA-512-256": "sha512_256"}


def _hash_name(fields: Mapping[str, str]) -> str | None:
    name = _HASHES.get(fields.get("algorithm", "MD5").upper().removesuffix("-SESS"))
    return name if name in hashlib.algorithms_available else None


def digests_in(message: Message, header: str) -> Iterator[dict[str, str]]:
    """The fields of each challenge, or each set of credentials, whose algorithm is known."""
    for value in message.headers.getlist(header):
        scheme, _, rest = value.partition(" ")
        fields = parameters(rest, ",")
        if scheme.lower() == "digest" and "realm" in fields and "nonce" in fields and _hash_name(fields):
            yield fields


def response_for(fields: Mapping[str, str], password: str, request: Request) -> str:
    """What the `response` field must be, beside these other fields."""

    def digest(*parts: str | bytes) -> str:
        joined = b":".join(part.encode() if isinstance(part, str) else part for part in parts)
        return hashlib.new(_hash_name(fields) or "md5", joined).hexdigest()

    nonce, cnonce, qop = fields["nonce"], fields.get("cnonce", ""), fields.get("qop", "")
    secret = digest(fields.get("username", ""), fields["realm"], password)
    if fields.get("algorithm", "").upper().endswith("-SESS"):
        secret = digest(secret, nonce, cnonce)
    body = [digest(request.body)] if qop.lower() == "auth-int" else []
    counted = [fields.get("nc", ""), cnonce, qop] if qop else []
    return digest(secret, nonce, *counted, digest(request.method, fields.get("uri", ""), *body))
