"""Two ends of the call control, joined by runs of bytes on a simulated clock."""

import math
from collections import deque
from random import Random

import pytest
from hypothesis import given, strategies as st

from testbed import call_churn
from vadmux.signalling.calls import Cause, Parties, Step, is_number
from vadmux.signalling.control import CLEARING_S, REPLY_S, CallControl
from vadmux.signalling.messages import MessageReader, MessageType, SignallingMessage

GIVE_UP_S = 3


class End:
    """A node. `phones` is who is attached to each channel; each call is known by its called number."""

    def __init__(self, channels, dialler):
        self.most_calls = math.inf
        self.control = CallControl(channels, dialler, GIVE_UP_S, lambda calls: calls < self.most_calls)
        self.control.watch_phones(self.take)
        self.phones, self.listening, self.events, self.offered = {}, set(), [], []

    def take(self, event):
        step, call = event.step, event.call
        self.events.append(event)
        if step is Step.SEIZED:
            self.phones = {channel: each for channel, each in self.phones.items() if each is not call}
            self.phones[call.channel] = call
        elif step is Step.ENDED:
            assert call.channel is None or self.phones.pop(call.channel) is call
        elif step is not Step.PROCEEDING:  # the gateway may now send this phone what the channel plays
            self.listening.add(call)
            self.offered += [call] * (step is Step.OFFERED)


class Pair:
    """Audio and signalling share the line, so neither overtakes the other. An outage loses only audio."""

    def __init__(self, channels, delay_ticks=0):
        self.channels, self.delay_ticks, self.ticks, self.up = channels, delay_ticks, 0, True
        self.ends = [End(channels, side == 0) for side in (0, 1)]
        self.words_heard = 0
        self.begin_session()
        self.run(delay_ticks + 1)

    def begin_session(self):
        self.lines, self.strangers = [deque(), deque()], False
        for end, line in zip(self.ends, self.lines, strict=True):
            end.control.begin_session(lambda data, line=line: line.append((self.ticks, data)))

    def restart(self, side):
        """The other end goes on as it was, until the next `begin_session`."""
        self.ends[side], self.strangers = End(self.channels, side == 0), True

    def run(self, ticks=1):
        for _ in range(ticks):
            self.ticks += 1
            for end, line in zip(self.ends, self.lines, strict=True):
                end.control.tick(self.ticks / 10, self.up)
                if self.up:
                    line.append((self.ticks, {at: call.parties.called for at, call in end.phones.items()}))
            for end, line in zip(self.ends[::-1], self.lines, strict=True):
                while self.up and line and line[0][0] <= self.ticks - self.delay_ticks:
                    if not isinstance(sent := line.popleft()[1], bytes):
                        self.play(end, sent)
                    elif not self.strangers:
                        end.control.receive(sent[:3])
                        end.control.receive(sent[3:])

    def play(self, end, voices):
        for channel, call in end.phones.items():
            if call in end.listening and channel in voices:
                assert voices[channel] == call.parties.called
                self.words_heard += 1

    def place(self, side, count=1):
        control = self.ends[side].control
        return [control.place(Parties(f"{side}.{self.ticks}.{turn}.{id(control)}")) for turn in range(count)]

    def answer_all(self):
        self.run(3 * self.delay_ticks + 3)
        for end in self.ends:
            for call in end.offered:
                end.control.answer(call)
        self.run(self.delay_ticks + 1)

    def stats(self):
        return [end.control.stats() for end in self.ends]


def test_a_call_rings_is_answered_and_is_cleared():
    pair = Pair(4, delay_ticks=1)
    near, far = pair.ends
    call = near.control.place(Parties("200", "100", "Zoë"), hops=9)
    pair.run(2)
    (offered,) = far.offered
    assert (offered.parties, offered.hops, offered.channel) == (("200", "100", "Zoë"), 9, call.channel)
    for _ in range(3):
        far.control.progress(offered, 183, early_media=True)
    pair.run(1)
    assert call.state == "ringing"
    pair.answer_all()
    far.control.end(pair.stats()[1].calls[0], Cause.HUNG_UP)
    pair.run(3)
    assert [each.step.name for each in near.events] == [
        "SEIZED",
        "PROCEEDING",
        "PROGRESS",
        "ANSWERED",
        "ENDED",
    ]
    assert near.events[2][2:4] == (183, True)
    for stats in pair.stats():
        assert (stats.free_channels, stats.calls, stats.answered, stats.ended["hung_up"]) == (4, (), 1, 1)
    assert pair.stats()[0].setup_s == pytest.approx(0.3)


@pytest.mark.parametrize("from_dialler", [40, 20, 13, 0])
def test_of_40_calls_at_once_on_24_channels_24_complete(from_dialler):
    pair = Pair(24, delay_ticks=2)
    calls = pair.place(0, from_dialler) + pair.place(1, 40 - from_dialler)
    pair.answer_all()
    assert len({call.channel for call in calls if call.state == "answered"}) == 24
    assert [(call.cause, call.status) for call in calls if call.cause] == [(Cause.NO_CHANNEL, 503)] * 16


def test_the_loser_of_glare_moves_to_a_channel_that_has_come_free():
    pair = Pair(2, delay_ticks=2)
    (old,) = pair.place(1)
    pair.answer_all()
    pair.ends[0].control.end(pair.ends[0].offered[0], Cause.HUNG_UP)
    (winner,), (loser,) = pair.place(0), pair.place(1)
    assert winner.channel == loser.channel == 0
    pair.answer_all()
    assert (winner.state, winner.channel, loser.state, loser.channel) == (
        "answered",
        0,
        "answered",
        old.channel,
    )


@pytest.mark.parametrize("side", [0, 1])
def test_either_end_can_refuse_to_admit_a_call(side):
    pair = Pair(8)
    pair.ends[side].most_calls = 2
    calls = pair.place(0, 3)
    pair.answer_all()
    assert [(call.cause, call.status) for call in calls] == [(None, None)] * 2 + [(Cause.NOT_ADMITTED, 503)]
    assert [stats.free_channels for stats in pair.stats()] == [6, 6]
    assert pair.stats()[0].refused["not_admitted"] == 1


def test_a_call_outlasts_a_short_outage_but_not_a_long_one():
    pair = Pair(2)
    (call,) = pair.place(0)
    pair.answer_all()
    pair.up = False
    pair.run(10 * GIVE_UP_S - 1)
    assert not call.cause
    assert pair.place(0)[0].cause == Cause.NO_LINE
    pair.run(3)
    assert [stats.ended["line_down"] for stats in pair.stats()] == [1, 1]
    pair.up = True
    pair.run(2)
    assert [stats.free_channels for stats in pair.stats()] == [2, 2]


def test_a_caller_is_told_soon_if_the_far_node_says_nothing():
    pair = Pair(2)
    pair.strangers = True
    (call,) = pair.place(0)
    pair.run(round(10 * REPLY_S) + 2)
    assert (call.cause, call.status) == (Cause.LINE_DOWN, 503)


def test_a_redial_waits_for_the_channel_that_is_being_cleared():
    pair = Pair(1, delay_ticks=3)
    near = pair.ends[0].control
    (first,) = pair.place(0)
    pair.answer_all()
    near.end(first, Cause.HUNG_UP)
    (cancelled,) = pair.place(0)
    near.end(cancelled, Cause.CANCELLED)
    second, third = pair.place(0, 2)
    pair.answer_all()
    assert (second.state, third.cause, len(pair.ends[1].offered)) == ("answered", Cause.NO_CHANNEL, 2)
    near.end(second, Cause.HUNG_UP)
    pair.strangers = True
    (fourth,) = pair.place(0)
    pair.run(round(10 * CLEARING_S) + 2)
    assert fourth.cause == Cause.NO_CHANNEL


@pytest.mark.parametrize("far_is_new", [True, False])
def test_privacy_and_hold_cross_only_to_a_node_that_knows_them(far_is_new):
    pair = Pair(2)
    near, far = pair.ends
    if not far_is_new:
        near.control.receive(SignallingMessage(MessageType.HELLO).encode())
    call = near.control.place(Parties("200", "100", "Ann"), withheld=True)
    pair.answer_all()
    (offer,) = [each for each in far.events if each.step is Step.OFFERED]
    assert (offer.call.parties, offer.call.withheld) == (("200", "", ""), True)
    assert offer.parties == (("200", "100", "Ann") if far_is_new else ("200", "", ""))
    for held in True, False:
        near.control.hold(call, held)
        pair.run(1)
        assert call.held_here == offer.call.held_there == (held and far_is_new)
    far.control.hold(offer.call, True)
    pair.run(1)
    assert (call.held_there, near.events[-1].step) == (True, Step.HELD)


def churn(seed):
    random = Random(seed)
    pair = Pair(random.choice([1, 2, 3, 6]), random.randrange(5))
    for _ in range(120):
        side, luck = random.randrange(2), random.random()
        end = pair.ends[side]
        if luck < 0.4:
            pair.place(side, random.choice([1, 1, 3]))
        elif luck < 0.5 and end.offered:
            end.control.progress(end.offered[-1], 183, early_media=True)
        elif luck < 0.65 and end.offered:
            end.control.answer(end.offered[-1])
        elif luck < 0.9 and end.phones:
            end.control.end(random.choice(list(end.phones.values())), Cause.HUNG_UP, 486)
        elif luck > 0.98:
            pair.restart(side)
        if pair.strangers and pair.up and random.random() < 0.3:
            pair.begin_session()
        if random.random() < (0.02 if pair.up else 0.2):
            pair.up = not pair.up
            pair.run(0 if pair.up else random.choice([0, 10 * GIVE_UP_S + 1]))
        pair.run(random.randrange(2))
    pair.up = True
    if pair.strangers:
        pair.begin_session()
    pair.run(20 + round(10 * CLEARING_S))
    near, far = ({call.channel: call.parties for call in stats.calls} for stats in pair.stats())
    assert near == far
    pair.ends[seed % 2].control.end_all(Cause.HUNG_UP)
    pair.run(10)
    for end, stats in zip(pair.ends, pair.stats(), strict=True):
        assert (stats.free_channels, stats.calls, end.phones) == (pair.channels, (), {})
        ended = [each.call for each in end.events if each.step is Step.ENDED]
        assert len(ended) == len({each.call for each in end.events})
        assert len(ended) == sum(stats.refused.values()) + sum(stats.ended.values())
    return pair.words_heard


@pytest.mark.parametrize("runs", [100, pytest.param(1000, marks=pytest.mark.slow)])
def test_with_restarts_and_outages_no_channel_leaks_and_nobody_hears_another_call(runs):
    assert sum(map(churn, range(runs))) > 20 * runs


@pytest.mark.slow
def test_on_real_terminals_a_silent_call_hears_no_other_call_and_no_synthetic_talker():
    leaked, others, silent, loud = map(sum, zip(*map(call_churn.churn, range(20, 40)), strict=True))
    assert (leaked, others) == (0, 0)
    assert min(silent, loud) > 1000


@given(st.text(), st.text(), st.text())
def test_what_the_far_end_sends_as_text_cannot_forge_a_header(called, caller, name):
    raw = Parties(called[:20], caller[:20], name[:20] + '"\\\r\n\u2028<sip:evil>')
    for parties in (
        MessageReader().read(SignallingMessage(MessageType.SETUP, parties=raw).encode())[0].parties,
        raw.plain(),
    ):
        assert is_number(parties.called)
        assert is_number(parties.caller)
        assert parties.name.isprintable()
        assert not set(parties.name) & set('"\\<>')


@given(st.lists(st.tuples(*(st.integers(0, most) for most in (6, 1, 3, 999, 255))), max_size=30), st.binary())
def test_no_message_from_the_far_end_loses_track_of_a_channel(fields, noise):
    pair = Pair(3)
    pair.place(0, 2)
    control = pair.ends[0].control
    control.receive(b"".join(SignallingMessage(*each).encode() for each in fields) + noise)
    assert {call.channel for call in control.stats().calls} == set(pair.ends[0].phones)


@pytest.mark.parametrize("ticks_between", [0, 5])
def test_a_call_that_was_refused_in_an_outage_does_not_ring_afterwards(ticks_between):
    pair = Pair(2)
    near, far = pair.ends
    (call,) = pair.place(0)
    pair.up = False
    pair.run(round(10 * REPLY_S) + 2)
    assert call.cause == Cause.LINE_DOWN
    # The RELEASE may be in a later packet than the SETUP.
    pair.lines[0][-1] = (pair.ticks + 1 + ticks_between, pair.lines[0][-1][1])
    pair.up = True
    pair.run(10)
    (fresh,) = pair.place(0)
    pair.run(20)
    assert [each.parties for each in far.offered] == [fresh.parties]
    assert near.control.stats().free_channels == 1
