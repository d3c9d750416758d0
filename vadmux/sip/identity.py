"""Who calls whom, and whether the caller may be shown (RFC 3323, RFC 3325, and Remote-Party-ID)."""

import re
from urllib.parse import quote

from sipmessage import URI

from vadmux.signalling.calls import Parties, is_number
from vadmux.sip.fields import NameAddress, parse_uri, uri_parameter
from vadmux.sip.messages import Header, Request
from vadmux.sip.statuses import SipFailure, warning

ANONYMOUS = '"Anonymous" <sip:anonymous@anonymous.invalid>'
_WITHHELD_USERS = "anonymous", "restricted"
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


def is_withheld(invite: Request) -> bool:
    """An anonymous From counts too, since a header beside it may give the number away."""
    privacy = re.findall(r"\w+", " ".join(invite.tokens("Privacy")))
    flags = [each.parameters.get("privacy", "off").lower() for each in _calling_party_ids(invite)]
    flagged = any(flag not in ("off", "off-network") for flag in flags)
    return flagged or not _PRIVACY_OF_THE_CALLER.isdisjoint(privacy) or is_anonymous(invite.from_address)


def parties_of(invite: Request, called: str, login: str | None) -> Parties:
    """A phone that has logged in is who it logged in as. An allowed host may assert any caller."""
    given = invite.from_address
    if login is not None:
        return Parties(called, login, "" if is_anonymous(given) else given.name).plain()
    asserted = [*invite.addresses("P-Asserted-Identity")[:2], *_calling_party_ids(invite)[:1], given]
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
