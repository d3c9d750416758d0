"""Whatever is lost, each leg ends in a bounded time, and its channel is then free."""

import random

import pytest

from testbed.sip import sdp
from tests.sip.rig import NODE, PEER, Rig
from vadmux.sip import events
from vadmux.sip.flow import Flow

CALLS, HANG_UP_S = 20, 40


class LossyEnd(Rig):
    """One of two agents that call each other. Its gateway answers at once, and notes when each leg ends."""

    def __init__(self, own, other, loss):
        super().__init__(peer=other.address)
        self.own, self.loss, self.draws = own, loss, random.Random(own.port)
        self.up, self.ended_s = set(), []

    def own_address(self, toward):
        return self.own.address

    def send(self, message, to):
        if self.draws.random() >= self.loss:
            self.sent.append(message)

    def step(self, other):
        self.now_s += 0.5
        arrived, other.sent = other.sent, []
        for message in arrived:
            self.agent.receive(message, other.own)
        self.agent.heard(self.up if self.now_s < HANG_UP_S else [])
        self.agent.run_timers()
        while self.agent.events:
            event = self.agent.events.popleft()
            if isinstance(event, events.Placed):
                self.up.add(event.leg)
                self.agent.answer(event.leg, 6000)
            elif isinstance(event, events.Ended):
                self.up.remove(event.leg)
                self.ended_s.append(self.now_s)


@pytest.mark.parametrize("caller_hangs_up", [True, False])
@pytest.mark.parametrize("loss", [0.05, 0.7])
def test_under_loss_every_leg_ends_and_nothing_is_kept(loss, caller_hangs_up, caplog):
    caller, callee = LossyEnd(Flow(*NODE), PEER, loss), LossyEnd(PEER, Flow(*NODE), loss)
    leaving, left = (caller, callee) if caller_hangs_up else (callee, caller)
    for leg in range(2, 2 * CALLS + 1, 2):
        caller.up.add(leg)
        caller.dial(leg=leg)
    while caller.now_s < 400:
        caller.step(callee), callee.step(caller)
        while leaving.now_s >= HANG_UP_S and leaving.up:
            leaving.agent.end(leaving.up.pop(), "hung_up", 200)
    assert not left.up and len(left.ended_s) > CALLS / 2
    assert max(left.ended_s) <= HANG_UP_S + 54
    for end in caller, callee:
        assert end.agent.idle and not end.agent._dialogs.hosts
        assert not (end.agent._context.transactions.serving or end.agent._context.clock._actions)
    assert not caplog.records


def answer_probes(rig, phone, seconds, to_options, to_invite):
    """Gives how long the call lasted."""
    while rig.now_s < seconds and not rig.agent.events:
        rig.wait(1, talking=False)
        asked, rig.sent = rig.sent, []
        for request in asked:
            if request.kind == "OPTIONS":
                phone.respond(request, to_options)
            elif request.kind == "INVITE":
                phone.respond(request, to_invite, body=sdp(4000))
    return rig.now_s


@pytest.mark.parametrize("contact", ["127.0.0.2:5070", "192.168.7.7"], ids=["direct", "behind a NAT"])
@pytest.mark.parametrize(("to_options", "to_invite"), [(200, 481), (404, 404), (480, 480), (503, 503)])
def test_a_call_ends_when_only_options_is_still_answered(rig, contact, to_options, to_invite):
    """baresip answers OPTIONS for a call that it has forgotten, and a proxy for a phone that is gone."""
    (phone := rig.phone()).contact = f"<sip:a@{contact}>"
    rig.called(phone=phone)
    assert answer_probes(rig, phone, 400, to_options, to_invite) <= 316
    assert rig.news() == [["ended", 1, "vanished", 408]]


@pytest.mark.parametrize("to_invite", [200, 488, 501])
def test_a_silent_call_lasts_while_its_phone_knows_of_it(rig, to_invite):
    phone, _ = rig.called()
    assert answer_probes(rig, phone, 700, 200, to_invite) == 700


def test_the_ringing_is_repeated_each_minute_until_the_answer(rig):
    (phone := rig.phone()).request("INVITE", body=sdp(4000))
    rig.agent.progress(1, 6000, 180, False)
    rig.wait(130)
    rig.agent.answer(1, 6000)
    phone.acknowledge(rig.take(100, 180, 200))
    rig.wait(130)
    assert rig.repeats == [(60, 180), (120, 180)]
