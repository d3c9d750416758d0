"""What a node's RTP has done since it started, for all talkers together."""

from typing import NamedTuple


class RtpCounters(NamedTuple):
    """The RTP statistics of a node.

    The counts are totals since it started, and `keys_sent` and `keys_received` count DTMF digits.
    `streams` are those that are live now, with the worst jitter and the fullest buffer among them.
    `srtp_rejected` counts SRTP and SRTCP packets that failed authentication or had come before.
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
    srtp_rejected: int = 0
