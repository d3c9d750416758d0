"""Prometheus metrics. They are read from plain counters at each scrape, and cost a tick nothing."""

import platform
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from vadmux import __version__
from vadmux.console.families import by, gauge
from vadmux.console.link_metrics import link_metrics
from vadmux.console.view import View
from vadmux.node.relay import RelayStats

_LINE_COUNTERS = {
    "bytes_carried": ("line_bytes", "Bytes that entered the line."),
    "bit_errors": ("line_bit_errors", "Bits that the line flipped."),
    "bursts": ("line_bursts", "Error bursts."),
    "slips": ("line_slips", "Slips."),
    "outage_bytes": ("line_outage_bytes", "Bytes lost in outages."),
}


def make_registry(view: View) -> CollectorRegistry:
    """With several nodes in one process, a `node` label tells them apart."""
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Collector(view))
    return registry


class _Collector(Collector):
    def __init__(self, view: View) -> None:
        self._view = view

    def collect(self) -> Iterator[Metric]:
        merged: dict[str, Metric] = {}
        for role, metrics in (by_role := self._by_role()).items():
            for metric in metrics:
                for sample in metric.samples if len(by_role) > 1 else ():
                    sample.labels["node"] = role
                if merged.setdefault(metric.name, metric) is not metric:
                    merged[metric.name].samples += metric.samples
        yield from merged.values()
        yield _build_info()

    def _by_role(self) -> dict[str, list[Metric]]:
        by_role = {}
        for node in self._view.nodes:
            from vadmux.console.node_metrics import node_metrics  # it would load the kernels into a link

            stats = node.stats()
            by_role[node.role] = [
                *node_metrics(stats),
                *link_metrics(stats.datagrams, stats.datagrams_refused),
            ]
        if relay := self._view.relay:
            line = relay.stats()
            by_role["link"] = [*_line_metrics(line), *link_metrics(line.datagrams, line.datagrams_refused)]
        return by_role


def _build_info() -> Metric:
    metric = GaugeMetricFamily("vadmux_build_info", "1, with the versions.", labels=["version", "python"])
    metric.add_metric([__version__, platform.python_version()], 1)
    return metric


def _line_metrics(stats: RelayStats) -> Iterator[Metric]:
    for field, (name, text) in _LINE_COUNTERS.items():
        yield by("direction", name, text, {way: getattr(each, field) for way, each in stats.counters.items()})
    yield by("direction", "line_excess_bytes", "Bytes dropped by the 56 kbps limit.", stats.excess_bytes)
    yield by(
        "direction", "line_dropped_datagrams", "Datagrams dropped by the loss that is set.", stats.dropped
    )
    yield gauge("line_ber_ratio", "The bit error rate that is set.", stats.line.ber)
    yield gauge("line_delay_seconds", "The one-way delay that is set.", stats.line.delay_ms / 1000)
    if stats.line_kbps:
        yield gauge("line_bits_per_second", "The circuit's rate that is set.", 1000 * stats.line_kbps)
        waits = {way: queue.queue_s for way, queue in stats.queues.items()}
        yield by("direction", "line_queue_seconds", "The queue before the circuit.", waits, gauge=True)
        drops = {way: queue.datagrams_overflowed for way, queue in stats.queues.items()}
        yield by("direction", "line_overflowed_datagrams", "Datagrams that found the queue full.", drops)
    yield by("side", "line_connected", "1 while the node on that side is heard.", stats.connected, gauge=True)
