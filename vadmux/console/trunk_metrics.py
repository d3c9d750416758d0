"""A trunk's metrics. They are for all its talkers together, and of the direction that this node sends."""

from collections.abc import Iterator

from prometheus_client.core import Metric

from vadmux.console.families import by, counter, gauge, histogram
from vadmux.node.trunk.node import TrunkNode
from vadmux.trunk.counters import CLIP_BOUNDS_S
from vadmux.trunk.terminal import PERIOD_RATE


def trunk_metrics(node: TrunkNode) -> Iterator[Metric]:
    end, plan, counters = node.trunk_end, node.plan, node.trunk_end.counters
    yield gauge("trunk_talkers", "Talkers that the trunk is set up for.", plan.talkers)
    yield gauge("trunk_bearers", "Bearers that the trunk is set up for.", plan.bearers)
    yield gauge("trunk_capacity_talkers", "The most talkers that can be carried at once.", plan.capacity)
    yield gauge("trunk_mismatch", "1 while the far end has another plan, or is no trunk.", bool(end.problem))
    yield gauge("trunk_active_talkers", "Talkers who want a bearer now.", counters.active_talkers)
    yield gauge("trunk_busy_bearers", "Bearers that carry speech now.", counters.busy_bearers)
    sums, recent = counters.sums, counters.recent.shares(plan)
    seconds = {
        "carried": sums.carried / PERIOD_RATE,
        "frozen_out": (sums.wanted - sums.carried) / PERIOD_RATE,
    }
    yield by("fate", "trunk_speech_seconds", "Speech that wanted a bearer, summed over the talkers.", seconds)
    yield counter("trunk_freezeouts", "Freeze-outs that have ended.", sum(counters.clip_counts))
    yield histogram(
        "trunk_freezeout_seconds",
        "Their lengths.",
        CLIP_BOUNDS_S,
        counters.clip_counts,
        counters.clip_seconds,
    )
    yield gauge(
        "trunk_activity_ratio", "A talker's activity as sent, over the last minute.", recent["activity"]
    )
    yield gauge("trunk_freezeout_ratio", "Speech frozen out, over the last minute.", recent["freezeout"])
    yield gauge(
        "trunk_freezeout_theory_ratio", "The binomial formula at that activity.", recent["freezeout_theory"]
    )
    yield gauge(
        "trunk_bits_per_sample", "Of carried speech, over the last minute.", recent["bits_per_sample"]
    )
    yield counter(
        "trunk_control_words_lost", "Periods received with no control word.", end.terminal.words_lost
    )
    yield counter(
        "trunk_dropped_seconds",
        "Received line time dropped to bound the delay.",
        end.periods_dropped / PERIOD_RATE,
    )
    yield counter("trunk_ticks", "Ticks of 10 ms that fell due.", node.pacer.ticks)
    yield counter(
        "trunk_late_ticks", "Ticks that ran over 10 ms late, or were skipped.", node.pacer.late_ticks
    )
    yield gauge("trunk_overloaded", "1 while this node cannot keep up.", node.overload.overloaded)
