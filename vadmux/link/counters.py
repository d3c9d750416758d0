"""What one end of the link has counted, over all its calls."""

from dataclasses import dataclass


@dataclass
class DatagramCounters:
    """`sent` and `received` are datagrams of line bytes. The bytes are of every kind, with their headers.

    One that is `lost` left a gap, since it neither came nor was mended in time. One that is `mended` never
    came, and parity took its place. One that is `reordered` came after a later one, in time or not.
    The system refused to send those that are `unsent`.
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
    """`loss` is the share that the path lost on the way here in the last 20 s, mended or not, outages aside.

    `wait_s` is how long a missing datagram is now waited for.
    """

    loss: float = 0
    wait_s: float = 0
    encrypted: bool = False
