"""The metrics of what a node puts on the wire, and of how trunk format 3 shares its line."""

import dataclasses
import math
import statistics
from collections.abc import Iterator

from prometheus_client.core import Metric

from vadmux.console.families import by, counter, gauge
from vadmux.packet_trunk.stats import PacketTrunkStats
from vadmux.transport.wire import WireStats


def wire_metrics(wire: WireStats, narrowed: bool) -> Iterator[Metric]:
    yield counter("wire_sent_bytes", "Bytes sent, with every header.", wire.bytes_sent)
    for name, text, kbps in (
        ("sent", "The rate with every header, over the last 5 s.", wire.recent_kbps),
        ("ceiling", "The most that the node is set to send.", wire.most_kbps),
        ("allowed", "The most that it sends now, which is less on a narrowed circuit.", wire.allowed_kbps),
    ):
        yield gauge(f"wire_{name}_bits_per_second", text, 1000 * kbps)
    yield gauge("wire_narrowed", "1 while the circuit carries well under the ceiling.", narrowed)
    yield gauge(
        "wire_far_loss_ratio", "The share of what is sent that the far end reports lost.", wire.far_loss
    )


def shared_line_metrics(trunk: PacketTrunkStats) -> Iterator[Metric]:
    totals, recent = dataclasses.asdict(trunk.bytes_sent), dataclasses.asdict(trunk.recent_kbps)
    yield by("use", "trunk_line_bytes", "Bytes sent, by what they carried.", totals)
    rates = {use: 1000 * kbps for use, kbps in recent.items()}
    yield by(
        "use", "trunk_line_bits_per_second", "The rate of each use, over the last 2 s.", rates, gauge=True
    )
    speaking = [1000 * kbps for kbps in trunk.talker_kbps if kbps] or [math.nan]
    yield by(
        "talker",
        "trunk_talker_bits_per_second",
        "A talker's rate while it speaks, over the last 2 s.",
        {"lowest": min(speaking), "mean": statistics.fmean(speaking), "highest": max(speaking)},
        gauge=True,
    )
    yield gauge(
        "trunk_circuit_queue_seconds", "The circuit's queue, from the far end's reports.", trunk.queue_s
    )
