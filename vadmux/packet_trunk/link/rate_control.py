"""How fast to send, from the far end's reports of delay and loss.

While the circuit's queue is not empty, what it delivers is its capacity. So the sender measures that, and
stays under it until the queue has drained. Then it probes upward: gently near the old capacity, and quickly
once it is past that.

    state        the rate                       it is left when
    steady       climbs to the ceiling          a queue stands, or many packets are lost
    draining     is under what is delivered     the queue is gone, or proves to be a longer route
    testing      is what is delivered           the loss falls, or proves not to depend on the rate
"""

import math
from collections import deque
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple

from vadmux.packet_trunk.link.packet import (
    COUNT_MODULUS,
    PERIOD_NUMBERS,
    REPORT_TICK_S,
    SEQUENCE_MODULUS,
    Report,
    nearest,
)

# A full packet takes a period to cross the circuit. Delay this far beyond that is a queue.
_QUEUE_S = 0.05
# The two ends' clocks may drift apart by 500 parts in a million.
_DRIFT = 5e-4
_RATE_WINDOW_S, _LOSS_WINDOW_S, _HISTORY_S = 0.5, 2.0, 3.0
# A queue is drained in about this time, within these shares of the capacity.
_DRAIN_S, _DEEPEST_CUT, _UNDER_CAPACITY = 1.2, 0.6, 0.94
# Delay that stays so level for so long after a cut is not a queue.
_LEVEL_S, _LEVEL_FOR_S = 0.045, 1.5
_HOLD_S = 1.5
# Growth in a second, up to each multiple of the last capacity.
_CLIMB = ((1.1, 0.04), (1.25, 0.1), (math.inf, 0.25))
_HEAVY_LOSS, _LEAST_LOSSES = 0.1, 6
# More packets than this lost between two reports, in a row, are an outage.
_OUTAGE_S = 0.3
_LOSS_MEMORY_S = 20.0
# The burst with which a node catches up may queue on the circuit for so long.
_CATCHING_UP_S, _MOST_HOLD_UPS = 1.0, 200


class _State(Enum):
    STEADY = auto()
    DRAINING = auto()
    TESTING = auto()


class _Sample(NamedTuple):
    """A report, joined to what was sent. The counts are totals, up to the packet that it describes."""

    sent_s: float
    packets: int
    size: int
    lost: int
    transit_s: float
    # As it was known then, before any loss that followed.
    random_loss: float


class _Window(NamedTuple):
    """The change over the latest reports. Rates are bytes a second."""

    sent_rate: float
    delivered_rate: float
    packets: int
    lost: int
    samples: list[_Sample]

    @property
    def loss(self) -> float:
        return self.lost / self.packets


class RateControl:
    """The sender's rate, in bytes a second, between `floor` and `ceiling`."""

    def __init__(self, ceiling: float, floor: float, period_s: float, heeds_loss: bool) -> None:
        self.ceiling, self.rate, self._floor = ceiling, ceiling, floor
        # The share of packets that is lost while the circuit is not full, and the latest share of all.
        self.random_loss = self.recent_loss = 0.0
        self.queue_s = 0.0
        self._period_s, self._heeds_loss = period_s, heeds_loss
        self._capacity = self._rate_before = ceiling
        self._state, self._state_since = _State.STEADY, -math.inf
        self._jitter_s = self._loss_before = self._packets_seen = self._now = 0.0
        # For each time that this end was held up: until when that delays packets, and how long it lasted.
        self._hold_ups: deque[tuple[float, float]] = deque(maxlen=_MOST_HOLD_UPS)
        self.restart()

    @property
    def congested(self) -> bool:
        return self._state is not _State.STEADY

    def restart(self) -> None:
        """A new association counts afresh, and its far end may have another clock."""
        self._sent: dict[int, tuple[float, int, int, bool]] = {}
        self._bytes_sent = 0
        self._samples: deque[_Sample] = deque()
        self._last_report: Report | None = None
        self._base_s, self._reported_transit_s = math.inf, 0.0

    def set_ceiling(self, ceiling: float) -> None:
        """A rate that was at the old ceiling goes to the new one."""
        self.rate = ceiling if self.rate >= self.ceiling else min(self.rate, ceiling)
        self.ceiling = ceiling

    def note_sent(self, sequence: int, size: int, sent_s: float, held_up: bool = False) -> None:
        """The delay of a packet that was `held_up` at this end says nothing of the circuit."""
        self._bytes_sent += size
        self._sent[sequence % SEQUENCE_MODULUS] = sent_s, sequence, self._bytes_sent, held_up
        self._now = sent_s

    def note_held_up(self, seconds: float) -> None:
        """This end has not run for so long, so its packets leave later than their periods say."""
        self._hold_ups.append((self._now + seconds + _CATCHING_UP_S, seconds))

    def sent_s(self, sequence: int) -> float | None:
        """When the packet that a report names was sent."""
        return sent[0] if (sent := self._sent.get(sequence)) else None

    def take(self, report: Report) -> None:
        if not self._add_sample(report) or len(self._samples) < 3:
            return
        before, latest = self._samples[-2], self._samples[-1]
        elapsed = latest.sent_s - before.sent_s
        self._base_s = min(self._base_s + _DRIFT * elapsed, *(each.transit_s for each in self._samples))
        self.queue_s = latest.transit_s - self._base_s
        window, longer = self._window(_RATE_WINDOW_S), self._window(_LOSS_WINDOW_S)
        self.recent_loss = longer.loss
        if self._state is _State.DRAINING:
            self._drain(window)
        elif self._queue_stands(window):
            self._enter(_State.DRAINING)
            self._capacity = window.delivered_rate
            self._drain(window)
        elif self._state is _State.TESTING:
            self._test_loss(longer)
        elif self._loss_is_heavy(longer):
            self._enter(_State.TESTING)
            self.random_loss = longer.samples[0].random_loss
            self._capacity, self._loss_before = longer.delivered_rate, longer.loss
            self._set_rate(_UNDER_CAPACITY * self._capacity)
        else:
            self._learn_path(before, latest)
            self._climb(elapsed)

    @property
    def _threshold_s(self) -> float:
        return self._period_s + _QUEUE_S + 3 * self._jitter_s

    def _add_sample(self, report: Report) -> bool:
        if not (sent := self._sent.get(report.sequence)):
            return False
        (sent_s, sequence, size, held_up), last = sent, self._last_report
        if held_up:
            return False
        if not last:
            self._samples.append(_Sample(sent_s, sequence, size, 0, 0.0, self.random_loss))
        elif sequence > (before := self._samples[-1]).packets and sent_s > before.sent_s:
            packets = sequence - before.packets
            arrived = nearest(report.arrived - last.arrived, COUNT_MODULUS, 0)
            ticks = round(PERIOD_NUMBERS * self._period_s / REPORT_TICK_S)
            change = nearest(report.transit - last.transit, ticks, -ticks // 2)
            self._reported_transit_s += change * REPORT_TICK_S
            transit_s = self._without_own_delay(self._reported_transit_s, sent_s)
            lost, elapsed = packets - arrived, sent_s - before.sent_s
            if lost * elapsed / packets > _OUTAGE_S and lost > 0.4 * packets:
                self._samples.clear()
            self._samples.append(
                _Sample(sent_s, sequence, size, before.lost + lost, transit_s, self.random_loss)
            )
        else:
            return False
        self._last_report = report
        while self._samples[0].sent_s < sent_s - _HISTORY_S and len(self._samples) > 3:
            self._samples.popleft()
        return True

    def _without_own_delay(self, transit_s: float, sent_s: float) -> float:
        """A packet may have waited through one hold-up for its tick, and through another within it."""
        own_s = 2 * max((seconds for until_s, seconds in self._hold_ups if until_s > sent_s), default=0)
        return max(transit_s - own_s, min(transit_s, self._base_s))

    def _window(self, seconds: float) -> _Window:
        last = self._samples[-1]
        count = sum(each.sent_s > last.sent_s - seconds for each in self._samples)
        samples = list(self._samples)[-count - 1 :]
        first = samples[0]
        elapsed, size, packets = (
            last.sent_s - first.sent_s,
            last.size - first.size,
            last.packets - first.packets,
        )
        lost = min(max(last.lost - first.lost, 0), packets)
        arriving_s = max(elapsed + last.transit_s - first.transit_s, elapsed / 4)
        return _Window(size / elapsed, size * (1 - lost / packets) / arriving_s, packets, lost, samples)

    def _queue_stands(self, window: _Window) -> bool:
        """A stall delays one report. Unless the line is nearly full, the delay must keep rising."""
        first, second, third = (each.transit_s - self._base_s for each in list(self._samples)[-3:])
        rising = first < second < third
        return min(second, third) > self._threshold_s and (rising or window.sent_rate > 0.7 * self.rate)

    def _drain(self, window: _Window) -> None:
        settled = self._window(_LEVEL_FOR_S)
        transits = [each.transit_s for each in settled.samples]
        is_level = max(transits) - min(transits) < _LEVEL_S and settled.loss < self.random_loss + _HEAVY_LOSS
        if self.queue_s < self._threshold_s:
            self._enter(_State.STEADY)
            self._set_rate(_UNDER_CAPACITY * self._capacity)
        elif is_level and settled.samples[0].sent_s > self._state_since:
            self._base_s = min(transits)
            self._samples = deque(settled.samples)
            self._undo_cut()
        else:
            first, last = window.samples[0], window.samples[-1]
            if abs(last.transit_s - first.transit_s) > _LEVEL_S / 2 or window.loss > _HEAVY_LOSS:
                # A packet that was lost beyond the queue still took its share of the circuit.
                self._capacity = window.delivered_rate / (1 - min(self.random_loss, window.loss, 0.5))
            share = min(max(1 - self.queue_s / _DRAIN_S, _DEEPEST_CUT), _UNDER_CAPACITY)
            self._set_rate(share * self._capacity)

    def _loss_is_heavy(self, window: _Window) -> bool:
        """Loss with no queue may come from a policer, which drops what is beyond its rate."""
        if not self._heeds_loss or window.samples[0].sent_s < self._state_since:
            return False
        expected = window.samples[0].random_loss * window.packets
        unlikely = window.lost > max(expected + 3 * math.sqrt(expected) + 3, _LEAST_LOSSES - 1)
        # It must span the window, or the window would understate it.
        lossy = [later.lost > earlier.lost for earlier, later in pairwise(window.samples)]
        return unlikely and window.loss > _HEAVY_LOSS and lossy[0] and sum(lossy) >= len(lossy) / 2

    def _test_loss(self, window: _Window) -> None:
        if window.samples[0].sent_s < self._state_since:
            return
        if window.loss > 0.75 * self._loss_before:
            self.random_loss, self._packets_seen = (window.loss + self._loss_before) / 2, 2 * window.packets
            self._undo_cut()
        elif window.loss > self.random_loss + _HEAVY_LOSS:
            self._capacity, self._loss_before, self._state_since = (
                window.delivered_rate,
                window.loss,
                self._now,
            )
            self._set_rate(_UNDER_CAPACITY * self._capacity)
        else:
            self._enter(_State.STEADY)

    def _learn_path(self, before: _Sample, latest: _Sample) -> None:
        if before.sent_s < self._state_since:
            return
        if self.queue_s < self._threshold_s and before.transit_s - self._base_s < self._threshold_s:
            self._jitter_s += (max(before.transit_s - latest.transit_s, 0) - self._jitter_s) / 16
        if self._capacity < self.rate < self.ceiling:  # the probe itself may be the cause of loss
            return
        packets = latest.packets - before.packets
        self._packets_seen *= math.exp((before.sent_s - latest.sent_s) / _LOSS_MEMORY_S)
        self._packets_seen += packets
        lost = latest.lost - before.lost
        # The first few packets count as a second's worth, so that one early loss is not taken for many.
        seen = max(self._packets_seen, 1 / self._period_s)
        self.random_loss = max(self.random_loss + (lost - self.random_loss * packets) / seen, 0)

    def _climb(self, elapsed: float) -> None:
        if self._now - self._state_since > _HOLD_S and self.queue_s < self._threshold_s:
            growth = next(growth for most, growth in _CLIMB if self.rate < most * self._capacity)
            self._set_rate(self.rate * (1 + growth) ** min(elapsed, 1))

    def _enter(self, state: _State) -> None:
        if self._state is _State.STEADY:
            self._rate_before = self.rate
        self._state, self._state_since = state, self._now

    def _undo_cut(self) -> None:
        self._enter(_State.STEADY)
        self._capacity = self._rate_before
        self._set_rate(self._rate_before)

    def _set_rate(self, rate: float) -> None:
        self.rate = min(max(rate, self._floor), self.ceiling)
