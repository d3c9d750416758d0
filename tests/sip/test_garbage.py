"""What finished calls leave for Python's garbage collector, which stops the audio clock while it runs."""

import gc

import pytest

from testbed.sip import sdp
from tests.sip.rig import Rig
from tests.sip.test_registrar import ANN, BOB, BOBS_OTHER, USERS, ask, phone_of, register

CALLS = 20


def from_a_phone(rig):
    (phone := rig.phone()).request("INVITE", "Session-Expires: 1800", body=sdp(4000))
    rig.agent.answer(rig.agent.events[0].leg, 6000)
    phone.acknowledge(rig.take(100, 200))
    phone.request("BYE")


def refused_for_its_codec(rig):
    (phone := rig.phone()).request("INVITE", body=sdp(4000, "18"))
    phone.acknowledge(rig.take(488))


def to_a_provider(rig):
    phone, invite = rig.dialled()
    phone.respond(invite, 401, 'WWW-Authenticate: Digest realm="pbx", nonce="abc"')
    phone.respond(invite := rig.take("ACK", "INVITE"), 183, body=sdp(4000))
    phone.respond(invite, 200, body=sdp(4000))
    rig.agent.end(2, "hung_up", 200)
    phone.respond(rig.take("ACK", "BYE"), 200)


def to_two_phones_and_cancelled(rig):
    rig.dial(("bob", "100", ""))
    rig.agent.end(2, "cancelled", 487)
    for invite in list(rig.sent):
        rig.phone(invite.address).respond(invite, 487)


def between_two_phones(rig):
    ask(rig, phone_of(rig, "ann", ANN, "bob"), "INVITE", "ann", body=sdp(4000))
    for invite, status in zip(rig.sent[1:], (486, 200), strict=True):
        rig.phone(invite.address).respond(invite, status, body=sdp(4002))


@pytest.fixture
def count_objects():
    """Counts the objects that the collector must go through, and fails if it finds any to free."""

    def count():
        assert [gc.collect(), gc.collect()] == [0, 0], "reference cycles"
        return len(gc.get_objects())

    # What earlier tests have left is set aside, so that a collection is quick.
    gc.freeze()
    gc.disable()
    yield count
    gc.enable()
    gc.unfreeze()


@pytest.mark.parametrize(
    ("call", "most_objects"),
    [
        (from_a_phone, 11),
        (refused_for_its_codec, 6),
        (to_a_provider, 18),
        (to_two_phones_and_cancelled, 14),
        (between_two_phones, 22),
    ],
)
def test_a_finished_call_leaves_a_few_objects_for_a_while_and_no_cycles(count_objects, call, most_objects):
    rig = Rig(users=USERS, auth_user="x7", password="secret")
    for user, source in ("ann", ANN), ("bob", BOB), ("bob", BOBS_OTHER):
        register(rig, user, source)

    def run(calls, then_s):
        for _ in range(calls):
            call(rig)
            rig.sent.clear(), rig.agent.events.clear()
        rig.wait(then_s)
        rig.sent.clear(), rig.repeats.clear()

    run(1, then_s=100)
    gc.collect()
    before = count_objects()
    run(CALLS, then_s=0)
    assert count_objects() - before <= most_objects * CALLS
    run(0, then_s=100)
    assert count_objects() - before < CALLS
