"""Whose RTP a channel takes, when signalling says where its phone is. An earlier phone may still be sending.

from                                            it is taken
the first of the places that are expected       always
another port of any of their hosts, as by NAT   until the first has been heard, unless it is a stray
anywhere else                                   the same at a symmetric leg, and otherwise never

A *stray* is a place and an SSRC that an earlier call took, or that was sending before the port was given out.
"""

from collections import deque
from collections.abc import Iterable, Sequence

_MOST_REMEMBERED = 16


def ssrc_of(packet: bytes) -> int | None:
    """Of RTP or RTCP. A keep-alive may have none."""
    if len(packet) < 8 or packet[0] >> 6 != 2:
        return None
    return int.from_bytes(packet[4:8] if 192 <= packet[1] < 224 else packet[8:12])


class Sources:
    """For one channel. Until it is told what to `expect`, it takes anyone."""

    def __init__(self) -> None:
        self.found = self._any_host = False
        self._places: Sequence[bytes] | None = None
        self._taken: deque[tuple[bytes, int | None]] = deque(maxlen=_MOST_REMEMBERED)
        self._strays: deque[tuple[bytes, int | None]] = deque(maxlen=_MOST_REMEMBERED)

    def expect(
        self,
        places: Sequence[bytes] | None,
        waiting: Iterable[tuple[bytes, bytes]] = (),
        any_host: bool = False,
    ) -> None:
        """No places begins a call. `waiting` has the packets that had come by then, each with its place."""
        self._places, self._any_host, self.found = places, any_host, False
        if places is not None and not places:
            self._strays += {*self._taken, *((place, ssrc_of(packet)) for packet, place in waiting)}
            self._taken.clear()

    def takes(self, packet: bytes, source: bytes) -> bool:
        if self._places is None:
            return True
        ssrc = ssrc_of(packet)
        if self._places and source == self._places[0]:
            self.found = True
        else:
            astray = any(place == source and ssrc in (theirs, None) for place, theirs in self._strays)
            # A place's host follows its family and its port.
            known_host = any(self._any_host or source[4:] == place[4:] for place in self._places)
            if self.found or astray or not known_host:
                return False
        if (source, ssrc) not in self._taken:
            self._taken.append((source, ssrc))
        return True
