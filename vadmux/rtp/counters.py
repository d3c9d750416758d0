"""What a node's RTP has done since it started, for all talkers together."""

from typing import NamedTuple


class RtpCounters(NamedTuple):
    """The RTP statistics of a node.

    The counts are totals since it started, and `keys_sent` and `keys_received` count DTMF digits. The last
    three fields are the streams that are live now, and the worst jitter and fullest buffer among them.
    """

    sent: int = 0
    received: int = 0
    lost: int = 0
    late: int = 0
    duplicates: int = 0
    ignored: int = 0
    sender_changes: int = 0
    keys_sent: int = 0
    keys_received: int = 0
    streams: int = 0
    jitter_s: float = 0.0
    buffer_s: float = 0.0
