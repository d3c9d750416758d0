"""What one end of the data channel has done since it started."""

from dataclasses import dataclass


@dataclass
class LinkCounters:
    """The running totals of one end of the data channel. Bytes are user bytes, each counted once."""

    bytes_sent: int = 0
    bytes_delivered: int = 0
    packets_sent: int = 0
    packets_received: int = 0
    retransmissions: int = 0
    crc_failures: int = 0
    idle_slots_sent: int = 0
    idle_slots_received: int = 0
    resets: int = 0
    peer_restarts: int = 0
