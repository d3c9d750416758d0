"""The metrics of the datagram link. A node has one end of it; `link` has two, each with a `side` label."""

from collections.abc import Iterator, Mapping

from prometheus_client.core import Metric

from vadmux.console.families import by, counter, gauge
from vadmux.link.counters import DatagramStats

_COUNTERS = {
    "sent": ("datagrams_sent", "Datagrams of line bytes sent."),
    "received": ("datagrams_received", "Datagrams of line bytes received."),
    "lost": ("datagrams_lost", "Datagrams that neither came nor were recovered in time."),
    "mended": ("datagrams_mended", "Datagrams that never came, and were recovered from parity."),
    "reordered": ("datagrams_reordered", "Datagrams that came after a later one."),
    "unsent": ("datagrams_unsent", "Datagrams that the system refused to send."),
    "parity_sent": ("parity_datagrams_sent", "Parity datagrams sent."),
    "parity_received": ("parity_datagrams_received", "Parity datagrams received."),
    "bytes_sent": ("datagram_sent_bytes", "UDP payload sent within calls, of every kind."),
}
_GAUGES = {
    "loss": ("datagram_loss_ratio", "The loss on the way here over the last 20 s, before recovery."),
    "wait_s": ("datagram_wait_seconds", "How long a missing datagram is waited for."),
    "encrypted": ("link_encrypted", "1 if the link is encrypted."),
}


def link_metrics(
    ends: DatagramStats | Mapping[str, DatagramStats], refused: Mapping[str, int]
) -> Iterator[Metric]:
    yield by("reason", "datagrams_refused", "Link datagrams that were ignored.", refused)
    for field, (name, text) in (_COUNTERS | _GAUGES).items():
        if isinstance(ends, DatagramStats):
            yield (gauge if field in _GAUGES else counter)(name, text, getattr(ends, field))
        else:
            yield by(
                "side",
                name,
                text,
                {side: getattr(end, field) for side, end in ends.items()},
                field in _GAUGES,
            )
