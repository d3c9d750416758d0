"""What one end has done with IP packets."""

from bisect import bisect_left
from dataclasses import dataclass, field
from typing import Literal, get_args

# Whether the far end carries IP. It is absent if it has had time to say so, and has not.
FarEnd = Literal["unknown", "present", "absent"]
DropCause = Literal["codel", "overflow", "stale", "no_peer", "invalid", "line", "device"]
WAIT_BOUNDS_S = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)


@dataclass
class IpCounters:
    """The running totals of IP at one end. Bytes are those of whole packets, before compression.

    `wait_counts` has the sent packets' queueing delays by WAIT_BOUNDS_S, and beyond. `waited_s` is their sum.
    """

    packets_sent: int = 0
    packets_received: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0
    drops: dict[DropCause, int] = field(default_factory=lambda: dict.fromkeys(get_args(DropCause), 0))
    ecn_marks: int = 0
    header_bytes_saved: int = 0
    pieces_resent: int = 0
    pieces_lost: int = 0
    wait_counts: list[int] = field(default_factory=lambda: [0] * (len(WAIT_BOUNDS_S) + 1))
    waited_s: float = 0.0

    def note_sent(self, size: int, waited_s: float) -> None:
        self.packets_sent += 1
        self.bytes_sent += size
        self.wait_counts[bisect_left(WAIT_BOUNDS_S, waited_s)] += 1
        self.waited_s += waited_s


@dataclass
class IpStats(IpCounters):
    """The totals of IP at one end, and its state now. `queue_delay_s` is the age of the oldest packet queued.

    `far_end` is "present" once the far end has said that it carries IP, "absent" if it has had time to and
    has not, and otherwise "unknown".
    """

    far_end: FarEnd = "unknown"
    queued_bytes: int = 0
    queue_delay_s: float = 0.0
