"""What a trunk plays stays level with its own clock, whatever holds up either end or the line."""

from random import Random

import pytest

from vadmux.trunk.pace import Pace


def play(arrivals, stalls=()):
    """`arrivals` has the tick at which each period comes. Gives the lead after each tick, and the steps."""
    pace, played, leads, steps, waiting, due = Pace(), 0, [], [], sorted(arrivals, reverse=True), 0
    for tick in range(max(arrivals)):
        due += 1
        if any(start <= tick < start + length for start, length in stalls):
            continue
        if due > 20:
            pace.skip(due - 1)
            due = 1
        arrived = 0
        while waiting and waiting[-1] <= tick:
            arrived += 1
            waiting.pop()
        steps.append(step := pace.settle(due, arrived))
        played, due = played + step.gap + arrived - step.dropped + step.concealed, 0
        leads.append(played - tick - 1)
    return leads, steps


def held(ticks, holds):
    return [max([tick, *(start + length for start, length in holds if start <= tick)]) for tick in ticks]


def test_a_minute_with_a_hold_every_five_seconds_plays_as_a_minute():
    leads, _ = play(held(range(6000), [(start, 20) for start in range(200, 5900, 500)]))
    assert min(leads) >= -10 and max(leads) <= 2 and abs(leads[-1]) <= 2


def test_jitter_and_a_short_hold_are_passed_on_whole():
    random = Random(0)
    _, steps = play(held([tick + random.randrange(5) for tick in range(3000)], [(1000, 9)]))
    assert not any(any(step) for step in steps[20:])


@pytest.mark.parametrize("length", [5, 15, 19])
def test_a_short_stall_of_both_ends_loses_nothing(length):
    _, steps = play(held(range(500), [(200, length + 1)]), stalls=[(200, length)])
    assert not any(any(step) for step in steps[20:])


@pytest.mark.parametrize("far_rate", [0.99, 1.01])
def test_a_far_clock_that_drifts_is_followed(far_rate):
    leads, _ = play([round(tick / far_rate) for tick in range(6000)])
    assert min(leads) >= -5 and max(leads) <= 2


@pytest.mark.parametrize("seed", range(40))
def test_after_any_run_of_stalls_and_holds_it_is_within_20_ms(seed):
    random = Random(seed)

    def troubles():
        return [(random.randrange(1500), random.choice([3, 8, 15, 22, 30, 70, 300])) for _ in range(4)]

    far_stalls, skipped = troubles(), troubles()
    sent = [tick for tick in range(2200) if not any(0 <= tick - start < length for start, length in skipped)]
    later = random.randrange(10)
    arrivals = [tick + later * (tick > 1000) for tick in held(held(sent, far_stalls), troubles())]
    leads, _ = play(arrivals, stalls=troubles())
    assert max(map(abs, leads[-200:])) <= 2 and max(leads) <= 2
