"""The frame clock and the line's rate limit, on a simulated clock."""

import random

import pytest

from vadmux.line import LineSettings
from vadmux.link.relay import BURST_BYTES, RelayDirection
from vadmux.link.session import Arrival
from vadmux.node.clock import CpuWatch, Pacer, TickSchedule


def test_late_ticks_do_not_add_up():
    pacer, rng, ticks = Pacer(50.0), random.Random(0), 0
    while (now := pacer.deadline + rng.expovariate(200)) < 650:
        ticks += pacer.due(now)
    assert ticks == pytest.approx(60_000, abs=3)
    assert pacer.lateness_sum_s / sum(pacer.lateness_counts) == pytest.approx(0.005, rel=0.05)


def test_a_short_stall_is_caught_up_and_a_long_one_skipped():
    pacer = Pacer(0.0)
    assert [pacer.due(now) for now in (0, 0.005, 0.105, 5.105, 5.111)] == [1, 0, 10, 1, 1]
    assert pacer.skipped_ticks == 499


def test_ticks_can_be_taken_several_at_a_time():
    pacer = Pacer(0.0)
    pacer.stride = 3
    assert [pacer.due(now) for now in (0.01, 0.02, 0.04, 0.05)] == [0, 3, 0, 3]
    pacer.stride = 1
    assert pacer.due(0.06) == 1
    assert pacer.lateness_sum_s < 1e-9


def test_only_a_direction_with_a_live_user_goes_every_tick():
    pacer = Pacer(0.0)
    schedule = TickSchedule(pacer)
    assert [schedule.share(5, listening=False, talking=True, batch_ticks=3) for _ in range(3)] == [
        (0, 5),
        (0, 5),
        (15, 5),
    ]
    assert [schedule.share(5, listening=True, talking=False, batch_ticks=3) for _ in range(3)] == [
        (5, 0),
        (5, 0),
        (5, 15),
    ]
    assert pacer.stride == 1
    schedule.share(5, listening=False, talking=False, batch_ticks=3)
    assert pacer.stride == 3


def test_after_a_stall_a_node_sends_before_it_plays():
    schedule = TickSchedule(Pacer(0.0))
    shares = [schedule.share(frames, True, True, 3) for frames in (50, 5, 5, 5, 5)]
    assert shares == [(0, 0), (0, 55), (0, 5), (65, 5), (5, 5)]


def test_a_shortage_of_cpu_is_told_from_a_stall_and_its_delay_is_bounded():
    pacer, watch, now, verdicts = Pacer(0.0), CpuWatch(), 0.0, []
    for until, cost in (3, 0.3), (3.01, 150), (8, 0.3), (16, 1.5), (22, 0.3):
        while now < until:
            ticks = pacer.due(now)
            assert ticks <= 20 and now - pacer.deadline < 0.01
            if watch.changed(pacer):
                verdicts.append((round(now), watch.behind))
            now = max(now + cost * ticks / 100, pacer.deadline)
    assert [behind for _, behind in verdicts] == [True, False]
    assert 8 < verdicts[0][0] <= 11 and 16 < verdicts[1][0] <= 19


def carry(direction, sends):
    left = []
    for now, data in sends:
        direction.enter(Arrival(0, data), now)
        left += [(now, arrival) for arrival in direction.leave(now)]
    return left


@pytest.mark.parametrize("size", [71, 140, 1200])
def test_the_line_holds_its_rate_whatever_it_is_sent(size):
    direction = RelayDirection(LineSettings(), 0)
    left = carry(direction, [(tick / 100, bytes(size)) for tick in range(6000)])
    passed = sum(len(arrival.data) for _, arrival in left)
    assert 59.8 * 7000 < passed <= 60 * 7000 + BURST_BYTES
    assert passed + direction.excess_bytes == 6000 * size
    assert sum(arrival.missing for _, arrival in left) == pytest.approx(direction.excess_bytes, abs=17 * size)


def test_a_node_that_catches_up_loses_nothing():
    direction = RelayDirection(LineSettings(), 0)
    carry(direction, [(tick / 5, bytes(1400)) for tick in range(100)])
    assert direction.excess_bytes == 0


def test_delay_and_jitter_keep_the_order():
    sends = [(tick / 100, tick.to_bytes(70)) for tick in range(500)]
    left = carry(RelayDirection(LineSettings(delay_ms=100, jitter_ms=50), 0), sends)
    ticks = [int.from_bytes(arrival.data) for _, arrival in left]
    delays = [now - tick / 100 for (now, _), tick in zip(left, ticks, strict=True)]
    assert ticks == list(range(len(ticks)))
    assert 0.1 <= min(delays) < max(delays) - 0.02 < 0.141


def test_an_outage_leaves_a_gap():
    left = carry(
        RelayDirection(LineSettings(outages=((1, 0.5),)), 0), [(tick / 100, bytes(70)) for tick in range(200)]
    )
    assert [(now, arrival.missing) for now, arrival in left if arrival.missing] == [(1.5, 3500)]
