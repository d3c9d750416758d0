"""What to tell the user about a link that is not as it should be."""

from collections.abc import Callable, Iterator

from vadmux.errors import setting
from vadmux.link.session import DatagramRefusal, Session
from vadmux.units import Peer

_RECENT_S = 2
_SHORT_KEY_BYTES = 16


def peer_wanted(session: Session, address: object, now: float) -> str | None:
    """What a session that dials or answers at `address` is waiting for."""
    if session.connected(now):
        return None
    if now - session.refused_at[DatagramRefusal.ENCRYPTION] < _RECENT_S:
        return f"a peer at {address} that agrees on encryption; {_encryption_differs(session)}"
    if now - session.refused_at[DatagramRefusal.KEY] < _RECENT_S:
        return other_key_wanted(address)
    return f"an answer from {address}" if session.dialler else f"a peer to dial {address}"


def other_key_wanted(address: object) -> str:
    return f"a peer with the same key at {address}; the one there has another, or none"


def far_end_has_format_3() -> str:
    return (
        f"the far end has {setting('line_kbps')} (trunk format 3), but this end carries one call or has "
        f"{setting('bearers')}; nothing is played"
    )


def format_problem(session: Session, now: float) -> str | None:
    met_lately = now - session.format_3_met_at < _RECENT_S
    return far_end_has_format_3() if met_lately and not session.connected(now) else None


def key_warnings(address: object, refused: int, encrypt: bool, key: bytes) -> Iterator[str]:
    """`refused` counts the datagrams that had another key."""
    if refused:
        yield f"refusing datagrams on the link {address}: the sender's key is not the same"
    if encrypt and len(key) < _SHORT_KEY_BYTES:
        yield "the key is short enough to be guessed from a capture of the link: use 32 random bytes"


def warnings_of(session: Session, address: object, name_of: Callable[[Peer], object]) -> Iterator[str]:
    """Every warning that applies so far. The caller should show each only once."""
    yield from key_warnings(address, session.refused[DatagramRefusal.KEY], session.encrypt, session.key)
    if session.refused[DatagramRefusal.ENCRYPTION]:
        yield f"refusing the peer on the link {address}: {_encryption_differs(session)}"
    if session.sends_parity and session.call and not session.call.peer_takes_parity:
        peer = name_of(session.call.peer)
        yield f"the peer at {peer} cannot take parity datagrams, being vadmux 0.3 or older; it is sent none"


def _encryption_differs(session: Session) -> str:
    if session.encrypt:
        return f"it has no {setting('encrypt')}, and this end never sends in clear"
    return f"it has {setting('encrypt')}, and this end does not"
