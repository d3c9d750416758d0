"""The handshake, by which two ends agree on an association and learn each other's settings.

Each end holds a fresh nonce, which serves one association. A HELLO that names it proves that its sender is
alive and has the key, so nothing recorded is ever accepted, even after a restart. An outage ends nothing: the
old association goes on if its packets come again.

    this end      a HELLO that names      is
    either        the association's peer  ignored, since packets will confirm it
    hears nobody  the fresh nonce         taken up as the new association, and confirmed
    hears nobody  anything else           answered with the fresh nonce
    hears a peer  nobody                  answered, if it comes from the peer's address
    hears a peer  the fresh nonce         taken up, if it confirms and comes from the peer's address
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from vadmux.errors import setting
from vadmux.packet_trunk.link.association import PacketAssociation
from vadmux.packet_trunk.link.hello import NOBODY, NONCE_BYTES, Hello, HelloFlag, Terms
from vadmux.units import Peer

# Between HELLOs. They are rarer while an association lasts, because speech then needs the line.
_GAP_S, _GAP_IN_OUTAGE_S, _REPLY_GAP_S = 0.2, 0.5, 0.1
_RECENT_S = 2.0


class Agreed(NamedTuple):
    """The outcome of a handshake: this end's nonce and the far end's, and the far end's settings."""

    nonces: tuple[bytes, bytes]
    far: Terms


class Handshake:
    """One end's side of the handshake. The HELLOs to send gather in `outbox`, with their destinations."""

    def __init__(self, dialler: bool, terms: Terms, key: bytes, random_bytes: Callable[[int], bytes]) -> None:
        self.outbox: list[tuple[bytes, Peer]] = []
        self._role = HelloFlag.DIALLER if dialler else HelloFlag(0)
        self._terms, self._key, self._random_bytes = terms, key, random_bytes
        self._fresh = random_bytes(NONCE_BYTES)
        self._greeted_at = self._replied_at = self._disagreed_at = self._wrong_key_at = -math.inf
        # A reply stands in for a greeting, but not for a confirmation, which the far end may be waiting for.
        self._confirmed_at = -math.inf
        # Refusals are timed apart, so that a dialler with wrong settings cannot keep the right one out.
        self._refused_at = -math.inf
        self._disagreement = ""

    def disagreement(self, now: float) -> str | None:
        return self._disagreement if now - self._disagreed_at < _RECENT_S else None

    def met_wrong_key(self, now: float) -> bool:
        return now - self._wrong_key_at < _RECENT_S

    def greet(self, association: PacketAssociation | None, connected: bool, now: float) -> None:
        """Send a HELLO if one is due."""
        if association and not association.heard:
            if now - self._confirmed_at >= _GAP_S:
                self._confirmed_at = self._greeted_at = now
                self._send(association.own_nonce, association.far_nonce, association.peer, HelloFlag.CONFIRMS)
        elif not connected and now - self._greeted_at >= (_GAP_IN_OUTAGE_S if association else _GAP_S):
            self._greeted_at = now
            self._send(self._fresh, NOBODY, association.peer if association else None)

    def take(
        self, hello: Hello, source: Peer, association: PacketAssociation | None, connected: bool, now: float
    ) -> Agreed | None:
        """Act on a HELLO whose sender has this end's key."""
        if association and (
            hello.sender == association.far_nonce or (connected and source != association.peer)
        ):
            return None
        if hello.flags & HelloFlag.DIALLER == self._role:
            role = "tx" if self._role else "rx"
            self.disagree(f"the far end is {role} too, or the line is looped back; one end must be each", now)
        elif disagreement := self._terms.disagreement(hello.terms):
            self.disagree(disagreement, now)
            if hello.receiver == NOBODY and self._may_refuse(now):
                self._send(self._fresh, hello.sender, source)
        elif hello.receiver == self._fresh:
            if not connected or hello.flags & HelloFlag.CONFIRMS:
                agreed = Agreed((self._fresh, hello.sender), hello.terms)
                self._fresh = self._random_bytes(NONCE_BYTES)
                self._greeted_at = self._confirmed_at = self._disagreed_at = self._wrong_key_at = -math.inf
                return agreed
        elif not connected or hello.receiver == NOBODY:
            self._reply(hello.sender, source, now)
        return None

    def refuse_key(self, hello: Hello | None, source: Peer, now: float) -> None:
        """Tell a far end with another key why it gets no further. The reply holds no nonce and no tag."""
        self._wrong_key_at = now
        if not (hello and hello.flags & HelloFlag.WRONG_KEY):
            self._send_refusal(source, now)

    def refuse_older_format(self, source: Peer, now: float) -> None:
        """The reply lets a far end of this version say what is wrong too."""
        self.disagree(
            f"the far end carries one call or has {setting('bearers')}, but this end has "
            f"{setting('line_kbps')}; nothing is played",
            now,
        )
        self._send_refusal(source, now)

    def disagree(self, how: str, now: float) -> None:
        self._disagreement, self._disagreed_at = how, now

    def _may_refuse(self, now: float) -> bool:
        if now - self._refused_at < _REPLY_GAP_S:
            return False
        self._refused_at = now
        return True

    def _send_refusal(self, source: Peer, now: float) -> None:
        if self._may_refuse(now):
            refusal = Hello(self._role | HelloFlag.WRONG_KEY, NOBODY, NOBODY, Terms(0, "", 0, False))
            self.outbox.append((refusal.encode(b""), source))

    def _reply(self, receiver: bytes, source: Peer, now: float) -> None:
        if now - self._replied_at >= _REPLY_GAP_S:
            self._replied_at = self._greeted_at = now
            self._send(self._fresh, receiver, source)

    def _send(self, sender: bytes, receiver: bytes, to: Peer, flags: HelloFlag | None = None) -> None:
        hello = Hello(self._role | (flags or 0), sender, receiver, self._terms)
        self.outbox.append((hello.encode(self._key), to))
