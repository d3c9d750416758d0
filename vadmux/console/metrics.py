"""Prometheus metrics. They are read from plain counters at each scrape, and cost a tick nothing."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from vadmux.console.families import by, gauge
from vadmux.node.elements import NetworkElement
from vadmux.node.link_socket import LinkEnd
from vadmux.node.relay import Relay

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
            for metric in _metrics_of(element):
                if len(self._elements) > 1:
                    for sample in metric.samples:
                        sample.labels["node"] = element.role
                if merged.setdefault(metric.name, metric) is not metric:
                    merged[metric.name].samples += metric.samples
        yield from merged.values()


def _metrics_of(element: NetworkElement) -> Iterator[Metric]:
    if isinstance(element, Relay):
        yield from _line_metrics(element)
        yield _refusals(element.near, element.far)
        return
    from vadmux.console.node_metrics import node_metrics  # it would load the kernels into a link

    yield from node_metrics(element)
    yield _refusals(element.link)


def _refusals(*ends: LinkEnd) -> Metric:
    counts = {why.value: sum(end.session.refused[why] for end in ends) for why in ends[0].session.refused}
    return by("reason", "datagrams_refused", "Link datagrams that were ignored.", counts)


def _line_metrics(relay: Relay) -> Iterator[Metric]:
    ways = relay.directions.items()
    for field, (name, text) in _LINE_COUNTERS.items():
        yield by("direction", name, text, {way: getattr(each.line.counters, field) for way, each in ways})
    excess = {way: each.excess_bytes for way, each in ways}
    yield by("direction", "line_excess_bytes", "Bytes dropped by the 56 kbps limit.", excess)
    yield gauge("line_ber_ratio", "The bit error rate that is set.", relay.line_settings.ber)
    yield gauge("line_delay_seconds", "The one-way delay that is set.", relay.line_settings.delay_ms / 1000)
    sides = {"listen": relay.near.connected, "forward": relay.far.connected}
    yield by("side", "line_connected", "1 while the node on that side is heard.", sides, gauge=True)
