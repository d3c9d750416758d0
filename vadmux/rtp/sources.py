"""Whose RTP a channel takes, when signalling says where its phone is. An earlier phone may still be sending.

from                                            it is taken
the first of the expected addresses             always
another port of any of their hosts, as by NAT   until the first has been heard, unless it is a stale source
anywhere else                                   the same at a symmetric leg, and otherwise never

A *stale source* is an address and an SSRC that an earlier call took, or that was sending before the port was
given out.
"""

from collections import deque
from collections.abc import Iterable, Sequence

_MOST_REMEMBERED = 16


def ssrc_of(packet: bytes) -> int | None:
    """The SSRC of an RTP or RTCP packet. A keep-alive may have none."""
    if len(packet) < 8 or packet[0] >> 6 != 2:
        return None
    return int.from_bytes(packet[4:8] if 192 <= packet[1] < 224 else packet[8:12])


class Sources:
    """The filter on the sources of one channel's RTP. Until it is told what to `expect`, it takes any."""

    def __init__(self) -> None:
        self.found = self._any_host = False
        self._addresses: Sequence[bytes] | None = None
        self._taken: deque[tuple[bytes, int | None]] = deque(maxlen=_MOST_REMEMBERED)
        self._stale: deque[tuple[bytes, int | None]] = deque(maxlen=_MOST_REMEMBERED)

    def expect(
        self,
        addresses: Sequence[bytes] | None,
        waiting: Iterable[tuple[bytes, bytes]] = (),
        any_host: bool = False,
    ) -> None:
        """Set the addresses from which RTP is expected. None takes any source.

        An empty list starts a new call, and blocks the sources that the last call left running. `waiting` has
        the packets that had come by then, each with its address. Their sources are blocked too.
        """
        self._addresses, self._any_host, self.found = addresses, any_host, False
        if addresses is not None and not addresses:
            self._stale += {*self._taken, *((address, ssrc_of(packet)) for packet, address in waiting)}
            self._taken.clear()

    def takes(self, packet: bytes, source: bytes) -> bool:
        if self._addresses is None:
            return True
        ssrc = ssrc_of(packet)
        if self._addresses and source == self._addresses[0]:
            self.found = True
        else:
            stale = any(address == source and ssrc in (theirs, None) for address, theirs in self._stale)
            # An address's host follows its family and its port.
            known_host = any(self._any_host or source[4:] == address[4:] for address in self._addresses)
            if self.found or stale or not known_host:
                return False
        if (source, ssrc) not in self._taken:
            self._taken.append((source, ssrc))
        return True
