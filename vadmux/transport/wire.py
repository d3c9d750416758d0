"""What a node really puts on the wire, with every header."""

from collections import deque
from dataclasses import dataclass

from vadmux.units import Peer

_NOTE_S, _NOTES = 0.5, 10


@dataclass(frozen=True)
class WireStats:
    """A node's true cost. Rates count IP and UDP headers, or a serial line's start and stop bits.

    `transport` is "udp", "serial" or "tcp". `most_kbps` is the most that the node sends, but for the parity
    datagrams of a call or of bearers. `allowed_kbps` is less while format 3 finds its circuit narrower.
    `recent_kbps` covers the last 5 s, and `mean_kbps` the time since it began to send. `far_loss` is the
    share of its datagrams or frames that the far end reports lost, or 0 with no report.
    """

    transport: str
    most_kbps: float
    allowed_kbps: float
    recent_kbps: float
    mean_kbps: float
    bytes_sent: int
    far_loss: float


class WireMeter:
    """Counts the bytes that a transport sends, and gives their rates."""

    def __init__(self, transport: str, bits_per_byte: int = 8) -> None:
        self._transport, self._kilobits_per_byte = transport, bits_per_byte / 1000
        self._total = 0
        # Each note has a time, and the total before it.
        self._first: tuple[float, int] | None = None
        self._notes: deque[tuple[float, int]] = deque(maxlen=_NOTES)

    def add(self, size: int, now: float) -> None:
        """Call it at every tick, even with nothing sent."""
        if not self._notes or now - self._notes[-1][0] >= _NOTE_S:
            self._notes.append((now, self._total))
        if size and not self._first:
            self._first = now, 0
        self._total += size

    def stats(self, now: float, most_kbps: float, allowed_kbps: float, far_loss: float) -> WireStats:
        recent = self._kbps_since(self._notes[0] if self._notes else None, now)
        mean = self._kbps_since(self._first, now)
        return WireStats(self._transport, most_kbps, allowed_kbps, recent, mean, self._total, far_loss)

    def _kbps_since(self, note: tuple[float, int] | None, now: float) -> float:
        if not note:
            return 0.0
        then, total = note
        return (self._total - total) * self._kilobits_per_byte / max(now - then, _NOTE_S)


def is_ipv6(sockaddr: Peer) -> bool:
    """A socket that listens on `::` shows its IPv4 peers as mapped addresses."""
    return bool(sockaddr) and ":" in sockaddr[0] and not sockaddr[0].startswith("::ffff:")
