"""Prometheus metrics. They are read from plain counters at each scrape, and cost a tick nothing."""

import itertools
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from vadmux.node.clock import LATENESS_BOUNDS_S, TICK_S, Pacer
from vadmux.node.elements import NetworkElement
from vadmux.node.link.end import LinkEnd
from vadmux.node.link.relay import Relay
from vadmux.units import FRAME_RATE, FrameKind

if TYPE_CHECKING:
    from vadmux.node.endpoint import Node

_LINE_COUNTERS = {
    "bytes_carried": ("line_bytes", "Bytes that entered the line."),
    "bit_errors": ("line_bit_errors", "Bits that the line flipped."),
    "bursts": ("line_bursts", "Error bursts."),
    "slips": ("line_slips", "Slips."),
    "outage_bytes": ("line_outage_bytes", "Bytes lost in outages."),
}


def make_registry(*elements: NetworkElement) -> CollectorRegistry:
    """With several elements in one process, a `node` label tells them apart."""
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Collector(elements))
    return registry


class _Collector(Collector):
    def __init__(self, elements: tuple[NetworkElement, ...]) -> None:
        self._elements = elements

    def collect(self) -> Iterator[Metric]:
        merged: dict[str, Metric] = {}
        for element in self._elements:
            for metric in _line_metrics(element) if isinstance(element, Relay) else _node_metrics(element):
                if len(self._elements) > 1:
                    for sample in metric.samples:
                        sample.labels["node"] = element.role
                if merged.setdefault(metric.name, metric) is not metric:
                    merged[metric.name].samples += metric.samples
        yield from merged.values()


def _gauge(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"vadmux_{name}", text, value)


def _counter(name: str, text: str, value: float) -> Metric:
    return CounterMetricFamily(f"vadmux_{name}", text, value)


def _by(label: str, name: str, text: str, values: Mapping[str, float], gauge: bool = False) -> Metric:
    metric = (GaugeMetricFamily if gauge else CounterMetricFamily)(f"vadmux_{name}", text, labels=[label])
    for key, value in values.items():
        metric.add_metric([key], value)
    return metric


def _node_metrics(node: "Node") -> Iterator[Metric]:
    yield from _frame_metrics(node)
    yield from _data_metrics(node)
    yield from _speech_metrics(node)
    yield from _clock_metrics(node.pacer)
    yield _refusals(node.link)


def _frame_metrics(node: "Node") -> Iterator[Metric]:
    call_end, counters = node.call_end, node.call_end.data.counters
    transmitter, receiver = call_end.terminal.transmitter, call_end.terminal.receiver
    for direction, counts, idle in (
        ("sent", transmitter.frames_sent, counters.idle_slots_sent),
        ("received", receiver.frames_heard, counters.idle_slots_received),
    ):
        kinds = {kind.name.lower(): int(counts[kind]) for kind in FrameKind}
        yield _by("kind", f"frames_{direction}", f"Frames {direction}, by kind.", kinds)
        yield _counter(f"idle_slots_{direction}", f"Data frames {direction} with nothing to carry.", idle)
    yield _gauge("sync_locked", "1 while line bits arrive and their frames are found.", call_end.in_sync)
    yield _counter("sync_losses", "Times that sync was lost or the line went quiet.", call_end.sync_losses)
    yield _gauge("sync_lock_seconds", "How long the latest lock took.", receiver.lock_frames / FRAME_RATE)
    yield _gauge("coder_mismatch", "1 while the far end uses the other coder.", bool(receiver.coder_mismatch))


def _data_metrics(node: "Node") -> Iterator[Metric]:
    data, counters, rates = node.call_end.data, node.call_end.data.counters, node.call_end.recent_rates()
    user_bytes = {"sent": counters.bytes_sent, "received": counters.bytes_delivered}
    yield _by("direction", "data_bytes", "User bytes, each counted once.", user_bytes)
    goodput = {"sent": rates.bytes_sent, "received": rates.bytes_delivered}
    yield _by("direction", "goodput_bytes_per_second", "User bytes, over the last 5 s.", goodput, gauge=True)
    yield _gauge("data_queue_bytes", "Bytes that wait to be sent or acknowledged.", data.queued_bytes)
    packets = {"sent": counters.packets_sent, "received": counters.packets_received}
    yield _by("direction", "packets", "Packets of the data channel.", packets)
    yield _counter("retransmissions", "Packets sent again.", counters.retransmissions)
    yield _counter("crc_failures", "Packets received damaged.", counters.crc_failures)
    yield _gauge("connections", "Open user connections.", len(node.tunnel.connections))
    yield _counter("connections_refused", "User connections beyond the limit.", node.tunnel.refused)
    yield _counter("stream_resets", "Streams that ended incomplete.", counters.resets)
    yield _counter("peer_restarts", "Restarts of the far node.", counters.peer_restarts)


def _speech_metrics(node: "Node") -> Iterator[Metric]:
    call_end, playout, terminal = node.call_end, node.call_end.playout, node.call_end.terminal
    share = min(1, call_end.recent_rates().speech_frames / FRAME_RATE)
    yield _gauge("speech_share_ratio", "Share of frames sent as speech, over the last 5 s.", share)
    floors = {"sent": terminal.transmitter.noise_dbov, "received": terminal.receiver.noise_dbov}
    yield _by("direction", "noise_floor_dbov", "Background noise level.", floors, gauge=True)
    concealed = {
        "lost": int(terminal.receiver.frames_heard[FrameKind.LOST]),
        "late": playout.speech_frames_missed,
    }
    yield _by("cause", "concealed_frames", "Frames that were made up for the listener.", concealed)
    yield _gauge("playout_delay_seconds", "Audio that waits to be played.", playout.frames / FRAME_RATE)
    yield _counter(
        "playout_cut_frames", "Speech frames dropped to bound the delay.", playout.speech_frames_dropped
    )


def _clock_metrics(pacer: Pacer) -> Iterator[Metric]:
    bounds = [*map(str, LATENESS_BOUNDS_S), "+Inf"]
    buckets = list(zip(bounds, itertools.accumulate(pacer.lateness_counts), strict=True))
    yield HistogramMetricFamily(
        "vadmux_tick_lateness_seconds", "How late ticks ran.", buckets, pacer.lateness_sum_s
    )
    yield _counter("clock_skipped_seconds", "Line time given up after stalls.", pacer.skipped_ticks * TICK_S)


def _refusals(*ends: LinkEnd) -> Metric:
    counts = {why.value: sum(end.session.refused[why] for end in ends) for why in ends[0].session.refused}
    return _by("reason", "datagrams_refused", "Link datagrams that were ignored.", counts)


def _line_metrics(relay: Relay) -> Iterator[Metric]:
    ways = relay.directions.items()
    for field, (name, text) in _LINE_COUNTERS.items():
        yield _by("direction", name, text, {way: getattr(each.line.counters, field) for way, each in ways})
    excess = {way: each.excess_bytes for way, each in ways}
    yield _by("direction", "line_excess_bytes", "Bytes dropped by the 56 kbps limit.", excess)
    yield _gauge("line_ber_ratio", "The bit error rate that is set.", relay.line_settings.ber)
    yield _gauge("line_delay_seconds", "The one-way delay that is set.", relay.line_settings.delay_ms / 1000)
    sides = {"listen": relay.near.connected, "forward": relay.far.connected}
    yield _by("side", "line_connected", "1 while the node on that side is heard.", sides, gauge=True)
    yield _refusals(relay.near, relay.far)
