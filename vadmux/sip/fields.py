"""The values of headers: lists, parameters, URIs, addresses and Via.

They are only read here. Whatever must be sent back, such as a tag, a route or a Contact, is kept as the text
that came, since peers compare it letter by letter.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import unquote

from sipmessage import URI, Parameters

# sipmessage's patterns take time that grows with the square of a URI's length.
_LONGEST_STRICT_URI = 256
_QUOTED = r'"(?:[^"\\]|\\.)*+"'
_HOST_PORT = r"(?P<host>\[[0-9a-f:.]++\]|[\w.-]++)(?: *+: *+(?P<port>[0-9]{1,5}))?"
# A quote that is never closed runs to the end, so that no part of the text is searched twice.
_PIECES = re.compile(rf'{_QUOTED}?|<[^<>]*+>|[^"<,;]++|.', re.DOTALL)
_QUOTED_NAME = re.compile(rf"({_QUOTED}) *+<")
_BARE_URI = re.compile(r"[a-z]++:[^ <]*+(?: *+;|$)", re.IGNORECASE)
_SIP_URI = re.compile(rf"(?:(?P<user>[^@]*+)@)?{_HOST_PORT}(?P<rest>[;?].*)?", re.IGNORECASE | re.ASCII)
_VIA = re.compile(rf"SIP *+/ *+2\.0 *+/ *+\w++ ++{_HOST_PORT} *+(?P<rest>;.*)?", re.IGNORECASE | re.ASCII)


def split(text: str, separator: str = ",") -> Iterator[str]:
    """The items of a list. A separator inside quotes or angle brackets separates nothing."""
    item = ""
    for piece in [*_PIECES.findall(text), separator] if separator in text else [text, separator]:
        if piece != separator:
            item += piece
            continue
        if item.strip():
            yield item.strip()
        item = ""


def unquoted(text: str) -> str:
    if len(text) < 2 or not text[0] == text[-1] == '"':
        return text
    return re.sub(r"\\(.)", r"\1", text[1:-1])


def quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def parameters(text: str, separator: str = ";") -> dict[str, str]:
    """By their names in lower case. One with no value has an empty one."""
    pairs = (item.partition("=") for item in split(text, separator))
    return {name.strip().lower(): unquoted(value.strip()) for name, _, value in pairs}


def leading_number(text: str | None) -> int | None:
    found = re.match(r"[0-9]{1,10}", text or "")
    return int(found[0]) if found else None


def parse_uri(text: str) -> URI | None:
    """A sip, sips or tel URI, with its user's escapes decoded. None for anything else."""
    if len(text) <= _LONGEST_STRICT_URI:
        # It raises TypeError for a parameter that is named "self".
        with suppress(ValueError, TypeError):
            return URI.parse(text)
    return _parse_loose_uri(text)


def _parse_loose_uri(text: str) -> URI | None:
    """Phones send much that sipmessage refuses: a bare #, a host such as pbx1, headers, capital letters."""
    scheme, _, rest = text.partition(":")
    scheme = scheme.lower()
    if scheme == "tel":
        return URI(scheme, "", unquote(rest.partition(";")[0]))
    found = _SIP_URI.fullmatch(rest)
    if scheme not in ("sip", "sips") or not found:
        return None
    given = parameters((found["rest"] or "").partition("?")[0])
    given.pop("self", None)
    user = unquote((found["user"] or "").partition(":")[0]) or None
    port = int(found["port"]) if found["port"] else None
    return URI(scheme, found["host"], user, port=port, parameters=Parameters(**given))


def uri_parameter(uri: URI, name: str) -> str | None:
    """Its value in lower case, or None if the URI has no such parameter."""
    values = (value or "" for key, value in uri.parameters.items() if key.lower() == name)
    return next((value.lower() for value in values), None)


class NameAddress(NamedTuple):
    """A From, To, Contact or Route: a display name, the text of a URI, and the header's own parameters."""

    name: str
    target: str
    parameters: dict[str, str]

    @classmethod
    def parse(cls, text: str) -> "NameAddress":
        if named := _QUOTED_NAME.match(text):
            name, rest = unquoted(named[1]), text[named.end() :]
        elif "<" in text and not _BARE_URI.match(text):
            name, _, rest = text.partition("<")
            name = name.strip().strip('"')
        else:
            target, _, rest = text.partition(";")
            return cls("", target.strip(), parameters(rest))
        target, _, rest = rest.partition(">")
        return cls(name, target.strip(), parameters(rest))

    @property
    def uri(self) -> URI | None:
        return parse_uri(self.target)

    @property
    def tag(self) -> str:
        return self.parameters.get("tag", "")


class Via(NamedTuple):
    """One hop of a request. Its host has no brackets."""

    host: str
    port: int | None
    parameters: dict[str, str]

    @classmethod
    def parse(cls, text: str) -> "Via | None":
        if not (found := _VIA.fullmatch(text)):
            return None
        port = int(found["port"]) if found["port"] else None
        return cls(found["host"].strip("[]"), port, parameters(found["rest"] or ""))
