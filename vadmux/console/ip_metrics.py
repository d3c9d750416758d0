"""The metrics of the IP packets that a node carries."""

from collections.abc import Iterator

from prometheus_client.core import Metric

from vadmux.console.families import by, counter, gauge, histogram
from vadmux.data.ip.counters import WAIT_BOUNDS_S, IpStats


def ip_metrics(stats: IpStats | None) -> Iterator[Metric]:
    """A node with no TUN device has them all, at zero."""
    ip = stats or IpStats()
    yield gauge("ip_agreed", "1 while both ends carry IP.", ip.far_end == "present")
    yield gauge(
        "ip_mismatch", "1 while this end carries IP and the far end does not.", ip.far_end == "absent"
    )
    yield by(
        "direction", "ip_packets", "IP packets.", {"sent": ip.packets_sent, "received": ip.packets_received}
    )
    sizes = {"sent": ip.bytes_sent, "received": ip.bytes_received}
    yield by("direction", "ip_bytes", "Bytes of IP packets, before header compression.", sizes)
    drops = {str(cause): count for cause, count in ip.drops.items()}
    yield by("cause", "ip_dropped_packets", "IP packets dropped at this end.", drops)
    yield counter(
        "ip_marked_packets", "IP packets that CoDel marked with ECN, and did not drop.", ip.ecn_marks
    )
    yield counter("ip_saved_bytes", "Bytes that header compression saved.", ip.header_bytes_saved)
    yield counter("ip_resent_pieces", "Pieces of IP packets sent again.", ip.pieces_resent)
    yield counter("ip_lost_pieces", "Pieces of IP packets that never came.", ip.pieces_lost)
    yield gauge("ip_queue_bytes", "Bytes of IP packets that wait for the line.", ip.queued_bytes)
    yield gauge("ip_queue_age_seconds", "The age of the oldest IP packet that waits.", ip.queue_delay_s)
    waits = WAIT_BOUNDS_S, ip.wait_counts, ip.waited_s
    yield histogram("ip_queue_delay_seconds", "How long the IP packets that were sent had waited.", *waits)
