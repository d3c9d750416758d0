"""Who calls whom, and whether the caller may be shown (RFC 3323, RFC 3325, and Remote-Party-ID)."""

import re
from collections.abc import Iterator
from urllib.parse import quote

from sipmessage import URI

from vadmux.signalling.calls import Parties, is_number
from vadmux.sip.fields import NameAddress, parameters, parse_uri, uri_parameter
from vadmux.sip.messages import Header, Request
from vadmux.sip.statuses import SipFailure, warning

ANONYMOUS = '"Anonymous" <sip:anonymous@anonymous.invalid>'
_WITHHELD_USERS = "anonymous", "restricted", "private", "withheld"
_SHOWN = "off", "off-network", "no", "none"
_PRIVACY_OF_THE_CALLER = {"id", "user", "header"}
_TELEPHONE_NUMBER = re.compile(r"\+?[0-9A-Fa-f*#(). -]+")
_VISUAL_SEPARATORS = re.compile(r"[(). -]")


def number_in(uri: URI | None) -> str:
    """Its user, without parameters such as ;npdi. A telephone number also loses its visual separators."""
    if not (uri and uri.user):
        return ""
    number = uri.user.partition(";")[0]
    is_telephone = uri.scheme == "tel" or uri_parameter(uri, "user") == "phone"
    return (
        _VISUAL_SEPARATORS.sub("", number) if is_telephone and _TELEPHONE_NUMBER.fullmatch(number) else number
    )


def sip_uri(user: str, host: object) -> str:
    return f"sip:{quote(user, safe='+*~!()=' + chr(39))}@{host}" if user else f"sip:{host}"


def called_number(invite: Request, own_user: str) -> str:
    """A PBX sends every call to the address that was registered, and may leave the number in To."""
    called = number_in(parse_uri(invite.target))
    if own_user and called == own_user:
        called = number_in(invite.to_address.uri) or called
    if not is_number(called):
        raise SipFailure(404, warning("the number is too long, or has signs that are not carried"))
    return called


def _calling_party_ids(invite: Request) -> list[NameAddress]:
    given = invite.addresses("Remote-Party-ID")
    return [each for each in given if each.parameters.get("party", "calling").lower() == "calling"]


def is_anonymous(address: NameAddress) -> bool:
    uri = address.uri
    return number_in(uri).lower() in _WITHHELD_USERS or bool(uri and uri.host.lower() == "anonymous.invalid")


def _privacy_flags(invite: Request) -> Iterator[str]:
    """Those of Remote-Party-ID, where some phones put it in the URI, and of its companion RPID-Privacy."""
    for each in _calling_party_ids(invite):
        in_uri = uri_parameter(uri, "privacy") if (uri := each.uri) else None
        yield each.parameters.get("privacy", in_uri or "off").lower()
    for item in invite.tokens("RPID-Privacy"):
        given = parameters(item)
        if given.get("party", "calling") == "calling":
            yield given.get("rpi-privacy") or next((name for name in given if not given[name]), "off")


def is_withheld(invite: Request) -> bool:
    """An anonymous From counts too, since a header beside it may give the number away.

    A PBX that must keep its account in From changes only the display name.
    """
    privacy, caller = re.findall(r"\w+", " ".join(invite.tokens("Privacy"))), invite.from_address
    return (
        any(flag not in _SHOWN for flag in _privacy_flags(invite))
        or not _PRIVACY_OF_THE_CALLER.isdisjoint(privacy)
        or is_anonymous(caller)
        or caller.name.lower() == "anonymous"
    )


def _asserted_identities(invite: Request) -> list[NameAddress]:
    """There may be a sip: URI and a tel: URI. The one with a telephone number goes first."""
    given = invite.addresses("P-Asserted-Identity")[:2]
    return sorted(given, key=lambda each: not number_in(each.uri).lstrip("+").isdecimal())


def parties_of(invite: Request, called: str, login: str | None) -> Parties:
    """A phone that has logged in is who it logged in as. An allowed host may assert any caller."""
    given = invite.from_address
    if login is not None:
        return Parties(called, login, "" if is_anonymous(given) else given.name).plain()
    asserted = [*_asserted_identities(invite), *_calling_party_ids(invite)[:1], given]
    known = [each for each in asserted if not is_anonymous(each)]
    number = next(filter(None, (number_in(each.uri) for each in known)), "")
    name = next(filter(None, (each.name for each in known)), "")
    return Parties(called, number, name).plain()


def present(parties: Parties, withheld: bool, home: object, from_user: str) -> tuple[str, list[Header]]:
    """The From of a call that this node places, without its tag, and the headers that go with it.

    With `from_user` the peer is a provider, which is told who calls even if that is withheld, and must hide
    it (RFC 3325). Any other peer may be the callee's own phone, and is told nothing.
    """
    name = f'"{parties.name}" ' if parties.name else ""
    caller = f"{name}<{sip_uri(parties.caller or 'anonymous', home)}>"
    headers = [("Privacy", "id")] if withheld else []
    if not from_user:
        return ANONYMOUS if withheld else caller, headers
    if parties.caller:
        headers.append(("P-Asserted-Identity", caller))
    shown = '"Anonymous" ' if withheld else name
    return f"{shown}<{sip_uri(from_user, home)}>", headers
