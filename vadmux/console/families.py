"""Short ways to make Prometheus's metric families."""

import itertools
from collections.abc import Mapping, Sequence

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric


def gauge(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"vadmux_{name}", text, float(value))


def counter(name: str, text: str, value: float) -> Metric:
    return CounterMetricFamily(f"vadmux_{name}", text, float(value))


def by(label: str, name: str, text: str, values: Mapping[str, float], gauge: bool = False) -> Metric:
    metric = (GaugeMetricFamily if gauge else CounterMetricFamily)(f"vadmux_{name}", text, labels=[label])
    for key, value in values.items():
        metric.add_metric([key], float(value))
    return metric


def histogram(name: str, text: str, bounds: Sequence[float], counts: Sequence[int], total: float) -> Metric:
    """`counts` has one more entry than `bounds`, for what is beyond them."""
    buckets = list(zip([*map(str, bounds), "+Inf"], itertools.accumulate(counts), strict=True))
    return HistogramMetricFamily(f"vadmux_{name}", text, buckets, total)
