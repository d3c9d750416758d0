"""Admission by freeze-out, synthetic calls, and the formulas behind them."""

from random import Random

import numpy as np
import pytest
from scipy.stats import binom

from tests.signalling.test_control import Pair
from vadmux.signalling.admission import Admission
from vadmux.signalling.calls import Cause, Parties
from vadmux.traffic.calls import OfferedCalls, Traffic, erlang_b
from vadmux.trunk.counters import TrunkUsage
from vadmux.trunk.plan import TrunkPlan
from vadmux.trunk.theory import excess_by_talkers, freezeout_theory

PLAN = TrunkPlan(96, 24)


class Sending:
    """What admission reads of a terminal."""

    def __init__(self, admission, room=24, modems=0):
        self.admission, self.totals = admission, TrunkUsage(0, 0, room, modems)

    def usage(self):
        return self.totals

    def send(self, seconds, talkers, activity):
        for _ in range(seconds):
            audio, wanting, *rest = self.totals
            self.totals = TrunkUsage(audio + 500 * talkers, wanting + round(500 * talkers * activity), *rest)
            self.admission.measure(self)


def most_within(limit, bearers, activity):
    return max(count for count in range(1, 97) if freezeout_theory(count, bearers, activity) <= limit)


@pytest.mark.parametrize(
    "most, bearers, activity", [(60, 24, 0.45), (9, 1, 0.02), (2048, 900, 0.5), (5, 0, 0.3)]
)
def test_the_excess_is_the_binomial_laws(most, bearers, activity):
    counts = np.arange(0, most + 1, 1 + most // 50)
    talking = np.arange(most + 1)[:, None]
    expected = (np.maximum(talking - bearers, 0) * binom.pmf(talking, counts, activity)).sum(axis=0)
    assert excess_by_talkers(most, bearers, activity)[counts] == pytest.approx(expected, rel=1e-6, abs=1e-200)


@pytest.mark.parametrize("erlangs, channels", [(15.3, 24), (1, 1), (2000, 2048), (3, 0)])
def test_erlang_b_is_its_recursion(erlangs, channels):
    blocking = 1
    for count in range(1, channels + 1):
        blocking = erlangs * blocking / (count + erlangs * blocking)
    assert erlang_b(erlangs, channels) == pytest.approx(blocking)


@pytest.mark.parametrize("plan", [PLAN, TrunkPlan(96, 24, bit_dropping=True)])
def test_with_nothing_measured_it_takes_only_those_who_fit_at_once(plan):
    assert Admission(plan, 0.005).most_talkers() == plan.capacity


def test_it_learns_the_activity_keeps_it_through_a_quiet_night_and_follows_a_change():
    end = Sending(admission := Admission(PLAN, 0.005))
    end.send(10, 24, 0.4)
    assert 36 < admission.most_talkers() < most_within(0.005, 24, 0.4)
    end.send(300, 40, 0.4)
    end.send(3000, 0, 0)
    assert admission.most_talkers() == most_within(0.005, 24, 0.4)
    end.send(600, 40, 0.7)
    assert admission.most_talkers() == most_within(0.005, 24, 0.7)


def test_modems_take_room_and_leave_the_activity_alone():
    Sending(admission := Admission(PLAN, 0.005), room=18, modems=6).send(600, 30, 0.4)
    assert admission.most_talkers() == 6 + most_within(0.005, 18, 0.4)


def test_the_ends_of_the_limit():
    assert [Admission(PLAN, limit).most_talkers(0.4) for limit in (0, 1)] == [24, 96]


def test_a_limit_at_the_far_end_alone_refuses_the_caller():
    pair = Pair(8)
    pair.ends[1].most_calls = 3
    calls = [pair.ends[0].control.place(Parties(str(number))) for number in range(5)]
    pair.run(3)
    assert [(call.cause, call.status) for call in calls[2:]] == [
        (None, None),
        *[(Cause.NOT_ADMITTED, 503)] * 2,
    ]


@pytest.mark.parametrize("seed", range(5))
def test_synthetic_calls_give_way_to_real_ones_and_leak_no_channel(seed):
    pair, random = Pair(6, delay_ticks=2), Random(seed)
    controls = [end.control for end in pair.ends]
    offered = [OfferedCalls(each, Traffic(5, 2), random) for each in controls]
    real = []
    for tick in range(400):
        for each in offered:
            each.advance(tick / 10)
        if random.random() < 0.3:
            real.append((control := random.choice(controls), control.place(Parties("1"))))
        if len(real) > 3:
            control, call = real.pop(0)
            control.end(call, Cause.HUNG_UP)
        pair.run()
        for stats in (each.stats() for each in controls):
            assert len({call.channel for call in stats.calls}) == len(stats.calls) <= 6 - stats.free_channels
    assert all(each.stats().ended["operator"] for each in controls), "none had to give way"
    for each in controls:
        each.end_all(Cause.HUNG_UP)
    pair.run(10)
    assert [each.stats().free_channels for each in controls] == [6, 6]


def test_a_synthetic_call_reserves_no_channel_against_its_own_talker():
    control = Pair(4).ends[0].control
    assert OfferedCalls(control, Traffic(1), Random(0)).offer_next().channel is not None
    assert control.reserved == []
    real = control.place(Parties("1"))
    assert control.reserved == [real.channel]
