"""What one end of the link has counted, over all its calls."""

from dataclasses import dataclass


@dataclass
class DatagramCounters:
    """The counts of datagrams at one end of the link.

    `sent` and `received` count datagrams of line bytes. `bytes_sent` covers every kind, with headers. A
    `lost` datagram left a gap, since it neither arrived nor was recovered in time. A `mended` one never
    arrived, and was recovered from parity. A `reordered` one arrived after a later one, in time or not. The
    operating system refused to send the `unsent` ones.
    """

    sent: int = 0
    received: int = 0
    lost: int = 0
    mended: int = 0
    reordered: int = 0
    unsent: int = 0
    parity_sent: int = 0
    parity_received: int = 0
    bytes_sent: int = 0


@dataclass
class DatagramStats(DatagramCounters):
    """The counts of datagrams at one end of the link, and the present state of the path.

    `loss` is the share of incoming datagrams that the path lost in the last 20 s, recovered or not, and
    leaving out outages. `wait_s` is how long a missing datagram is now waited for.
    """

    loss: float = 0
    wait_s: float = 0
    encrypted: bool = False
