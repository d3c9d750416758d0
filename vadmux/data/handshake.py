"""The handshake, which says who is at the far end and notices when that peer restarts.

An end's name is its process's random epoch and a generation, which rises whenever it changes peer.
Names travel only in hellos. Other packets seed their CRC with both names, so packets between any other pair
of names fail the check. Data need not wait for the handshake: an end with no peer addresses it to NOBODY.

A hello from an unknown name (a stranger) may come from a restarted peer, or may be a stale packet. So the
stranger is sent a challenge, which is a hello from our next name. It becomes the peer only by answering to
that name, which no stale packet can hold.

    hello from   to                 action
    anyone       a past name        ignore
    anyone       another process    ignore if it is a challenge
    anyone       our next name      take that name; the sender is the new peer; reset all streams
    the peer     us or NOBODY       answer if it asks
    a stranger   us or NOBODY       if we have no peer yet, it is the peer
    a stranger   anything else      if we have a peer, challenge it
"""

from zlib import crc32

_NAME_BYTES = 5
_NOBODY = bytes(_NAME_BYTES)
_ASKS, _CHALLENGE, _COUNTS = 0x80, 0x40, 0x40
_HELLO_BYTES = 2 * _NAME_BYTES + 1
# Slots between unanswered hellos. The gaps grow while data flows, as the far talker may never pause.
_FIRST_GAP, _EAGER_GAP, _LONGEST_GAP = 32, 32, 512


def _seed(from_dialler: bool, names: bytes = b"") -> int:
    return crc32((b"dial" if from_dialler else b"answer") + names)


def _datagram_seed(seed: int) -> int:
    return crc32(b"datagram", seed)


class Peering:
    """One end's state in the handshake: the two names, the CRC seeds made from them, and the hellos due."""

    def __init__(self, dialler: bool, epoch: int) -> None:
        self.confirmed = False  # The peer is known to know our name.
        self.epoch = epoch % (1 << 32)
        self.hello_seed = _seed(dialler)
        self._dialler = dialler
        self._name = self.epoch.to_bytes(4) + b"\1"
        self._stranger: bytes | None = None
        self._asked = False
        self._hellos = self._opening_hellos = self._gap = 0
        self._last_hello = 0
        self._set_peer(_NOBODY, first=True)

    def is_hello_seed(self, seed: int) -> bool:
        return seed == self.receive_seeds[1]

    def note_packet(self, seed: int) -> None:
        self.confirmed |= seed == self.receive_seeds[0]

    def take_hello(self, body: bytes) -> bool:
        """Returns whether the peer has been replaced."""
        if len(body) != _HELLO_BYTES:
            return False
        sender, to, challenge = body[:_NAME_BYTES], body[_NAME_BYTES:-1], body[-1] & _CHALLENGE
        replaced = to == self._next_name()
        misaddressed = to not in (self._name, _NOBODY) and not replaced
        if sender == _NOBODY or (misaddressed and (challenge or to[:4] == self._name[:4])):
            return False
        if replaced:
            self._name, self._stranger = to, None
            self._set_peer(sender, first=False)
        elif self._peer == _NOBODY and to in (self._name, _NOBODY):
            self._set_peer(sender, first=True)
        if sender == self._peer:
            # A challenger has not taken its next name yet, and will only once a hello gets back to it.
            self.confirmed |= to == self._name and not challenge
            self._asked |= bool(body[-1] & _ASKS)
        elif self._peer != _NOBODY:
            self._stranger = sender
        return replaced

    @property
    def settled(self) -> bool:
        """Whether the handshake is over, so that no more hellos will fall due."""
        return self.confirmed and not self._asked and self._stranger is None

    def hello(self, now: int, eager: bool) -> bytes:
        """The body of a hello if one is due at slot `now`, or else b"". If `eager`, it is due sooner."""
        if self._stranger is not None:
            names, flags, self._stranger = self._next_name() + self._stranger, _CHALLENGE, None
        elif self._opening_hellos or (eager and self._asked) or self._overdue(now, eager):
            names, flags = self._name + self._peer, 0 if self.confirmed else _ASKS
            if self._opening_hellos:
                self._opening_hellos -= 1
            else:
                self._gap = min(2 * self._gap, _LONGEST_GAP)
            self._asked, self._last_hello = False, now
        else:
            return b""
        self._hellos += 1
        return names + bytes([flags | self._hellos % _COUNTS])

    def _overdue(self, now: int, eager: bool) -> bool:
        return not self.confirmed and now - self._last_hello >= (_EAGER_GAP if eager else self._gap)

    def _next_name(self) -> bytes:
        return self._name[:4] + bytes([self._name[4] % 255 + 1])

    def _set_peer(self, peer: bytes, first: bool) -> None:
        self._peer = peer
        self.confirmed = False
        self._gap = _FIRST_GAP
        # All data is lost until a hello gets through, so the very first is sent twice.
        self._opening_hellos = 2 if peer == _NOBODY else 1
        self.send_seed = _seed(self._dialler, self._name + peer)
        far = not self._dialler
        self.datagram_send_seed = _datagram_seed(self.send_seed)
        self.datagram_receive_seed = _datagram_seed(from_peer := _seed(far, peer + self._name))
        # In order: packets from the peer, hellos, datagrams, and what the peer sent before it knew our name.
        self.receive_seeds = [from_peer, _seed(far), self.datagram_receive_seed]
        if first:
            self.receive_seeds.append(_seed(far, peer + _NOBODY))
