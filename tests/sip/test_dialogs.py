"""Forking, lost messages, PRACK, hold, and a peer that moves."""

import pytest

from testbed.sip import sdp
from tests.sip.rig import PEER, Rig
from vadmux.sip import dispatcher
from vadmux.sip.flow import Flow
from vadmux.transport.address import Address


def callee(rig, tag):
    phone = rig.phone()
    phone.tag, phone.contact = tag, f"<sip:{tag}@127.0.0.2:5070>"
    return phone


def test_when_two_forks_answer_the_second_is_hung_up_on_and_cannot_end_the_call(rig):
    _, invite = rig.dialled()
    first, second = callee(rig, "first"), callee(rig, "second")
    first.respond(invite, 183, body=sdp(4000))
    second.respond(invite, 183, body=sdp(4002))
    first.respond(invite, 200)
    assert "tag=first" in rig.take("ACK")["To"]
    assert (rig.news()[-1], rig.media.port) == (["answer", 2], 4000)
    second.respond(invite, 200, body=sdp(4002))
    assert all("sip:second@" in each.first_line and "tag=second" in each["To"] for each in rig.sent)
    rig.take("ACK", "BYE")
    rig.agent.receive(second.sent, PEER)
    second.request("BYE")
    rig.take("ACK", 481)
    rig.wait(100)
    assert rig.news() == []
    first.request("BYE")
    rig.take(200)
    assert rig.news() == [["ended", 2, "hung_up", 200]]


def test_an_invite_that_comes_by_two_ways_is_one_call(rig):
    (phone := rig.phone()).request("INVITE", body=sdp(4000))
    rig.agent.receive(phone.sent.replace(b"z9hG4bK", b"z9hG4bKother"), PEER)
    rig.take(100, 482)


@pytest.mark.parametrize(("transport", "times"), [("udp", [0.5, 1.5, 3.5, 7.5, 15.5, 31.5]), ("tcp", [])])
def test_an_invite_is_repeated_only_over_udp_and_times_out(transport, times):
    rig = Rig(transport=transport)
    _, invite = rig.dialled()
    assert invite["Via"].startswith(f"SIP/2.0/{transport.upper()} ")
    rig.wait(32)
    assert rig.repeats == [(each, "INVITE") for each in times]
    assert (rig.news(), rig.agent.idle) == ([["ended", 2, "no_peer", 408]], True)


def test_a_connection_that_cannot_be_made_fails_the_call_at_once():
    rig = Rig(transport="tcp")
    rig.agent.note_closed(rig.dialled()[1].address)
    assert rig.news() == [["ended", 2, "no_peer", 503]]


def test_a_200_is_repeated_until_its_ack_or_the_call_ends(rig):
    rig.phone().request("INVITE", body=sdp(4000))
    rig.agent.answer(1, 6000)
    rig.wait(32)
    assert [at for at, _ in rig.repeats] == [0.5, 1.5, 3.5, 7.5, 11.5, 15.5, 19.5, 23.5, 27.5, 31.5]
    rig.take(100, 200, "BYE")
    assert rig.news()[-1] == ["ended", 1, "vanished", 408]


def test_a_failure_is_repeated_until_its_ack(rig):
    (phone := rig.phone()).request("INVITE", body=sdp(4000))
    rig.agent.end(1, "rejected", 486)
    rig.wait(2)
    phone.acknowledge(rig.take(100, 486))
    rig.wait(40)
    assert rig.repeats == [(0.5, 486), (1.5, 486)]


def test_a_call_outlasts_its_connection_and_follows_the_next(rig):
    first, second = Flow(PEER.host, 40001, "tcp"), Flow(PEER.host, 40002, "tcp")
    phone, accepted = rig.called(phone=rig.phone(first))
    assert (accepted.address, "transport=tcp" in accepted["Contact"]) == (first, True)
    rig.connections = {second}
    rig.agent.note_closed(first)
    phone.send = lambda data: rig.agent.receive(data, second)
    phone.request("OPTIONS")
    rig.agent.end(1, "hung_up", 200)
    assert rig.take(200, "BYE").address == second


@pytest.mark.parametrize("offer", [sdp(4000), ""], ids=["early offer", "late offer"])
def test_reliable_provisional_responses_wait_for_their_pracks(rig, offer):
    (phone := rig.phone()).request("INVITE", "Require: 100rel", body=offer)
    rig.agent.progress(1, 6000, 183, True)
    rig.agent.answer(1, 6000)
    rig.wait(2)
    early = rig.take(100, 183)
    assert (early["Require"], early.media_port, rig.repeats) == ("100rel", 6000, [(0.5, 183), (1.5, 183)])
    phone.remote = early["To"]
    phone.request("PRACK", f"RAck: {int(early['RSeq']) + 1} 1 INVITE")
    rig.take(481)
    phone.request("PRACK", f"RAck: {early['RSeq']} 1 INVITE", body="" if offer else sdp(4000))
    accepted = rig.take(200, 200)
    assert (accepted["CSeq"], accepted.body) == ("1 INVITE", early.body if offer else "")
    phone.sequence = 1
    phone.acknowledge(accepted)
    rig.wait(60)
    rig.take()
    assert [each[0] for each in rig.news()] == ["place", "media"]


def test_a_caller_that_never_sends_its_prack_is_refused(rig):
    rig.phone().request("INVITE", "Require: 100rel", body=sdp(4000))
    rig.agent.progress(1, 6000, 180, False)
    rig.agent.progress(1, 6000, 183, True)
    rig.wait(32)
    rig.take(100, 180, 504)
    assert rig.agent.idle


def test_each_forks_reliable_responses_get_one_prack(rig):
    _, invite = rig.dialled()
    assert "100rel" in invite["Supported"]
    for tag in "first", "second":
        phone = callee(rig, tag)
        for rseq in 7, 7, 9, 8:
            phone.respond(invite, 180, "Require: 100rel", f"RSeq: {rseq}")
        assert [(each["RAck"], each["To"][-len(tag) :]) for each in rig.sent] == [
            (f"{rseq} 1 INVITE", tag) for rseq in (7, 8)
        ]
        rig.take("PRACK", "PRACK")
    phone.respond(invite, 200, body=sdp(4000))
    rig.agent.end(2, "hung_up", 200)
    assert [each["CSeq"] for each in rig.sent] == ["1 ACK", "4 BYE"]


def test_the_far_phones_hold_is_passed_on_through_glare_and_a_hold_of_this_ones(rig):
    phone, _ = rig.called()
    rig.agent.hold(1, True)
    phone.respond(rig.take("INVITE"), 491)
    rig.wait(2)
    again = rig.take("ACK", "INVITE")
    assert "a=sendonly" in again.body
    phone.respond(again, 200, body=sdp(4000, "0 101", "a=recvonly"))
    assert rig.news() == []
    phone.request("INVITE", body=sdp(4000, "0 101", "a=sendonly"))
    phone.acknowledge(accepted := rig.take("ACK", 200))
    assert ("a=inactive" in accepted.body, rig.news()[-1]) == (True, ["held", 1, True])
    rig.agent.hold(1, False)
    resumed = rig.take("INVITE")
    phone.respond(resumed, 200, body=sdp(4000, "0 101", "a=sendonly"))
    assert ("a=sendrecv" in resumed.body, rig.news()) == (True, [])


def test_a_short_hold_is_undone_once_the_phone_has_answered_it(rig):
    phone, _ = rig.called()
    rig.agent.hold(1, True)
    rig.agent.hold(1, False)
    phone.respond(rig.take("INVITE"), 200, body=sdp(4000, "0 101", "a=recvonly"))
    rig.wait(1)
    assert "a=sendrecv" in rig.take("ACK", "INVITE").body


def test_a_phone_that_only_talks_from_the_start_is_not_holding(rig):
    phone, _ = rig.called(offer=sdp(4000, "0", "a=sendonly"))
    phone.request("UPDATE", body=sdp(4000, "0", "a=sendonly"))
    assert rig.news() == []


def test_calls_stay_with_the_peers_old_address_when_its_name_moves():
    rig, moved = Rig(peer=Address("pbx.invalid", 5070), user="trunk", password="x"), Flow("127.0.0.3", 5070)
    rig.agent.hosts.take("pbx.invalid", [PEER.host])
    caller, _ = rig.called()
    called, invite = rig.dialled()
    called.respond(invite, 200, body=sdp(4000))
    rig.agent.hosts.take("pbx.invalid", [moved.host])
    caller.request("BYE")
    rig.agent.end(2, "hung_up", 200)
    called.respond(bye := rig.take("ACK", 200, "BYE"), 407, 'Proxy-Authenticate: Digest realm="r", nonce="n"')
    assert bye.address == rig.take("BYE").address == PEER
    rig.phone().request("INVITE", body=sdp(4000))
    rig.take(403)
    assert rig.dialled(leg=4)[1].address == moved


@pytest.mark.parametrize("error", [AttributeError, KeyError, TypeError, ValueError])
def test_an_error_of_our_own_is_a_500_with_a_log_line(rig, monkeypatch, caplog, error):
    def fail(*_):
        raise error("ours")

    monkeypatch.setattr(dispatcher, "called_number", fail)
    rig.phone().request("INVITE", body=sdp(4000))
    rig.take(500)
    assert f"{error.__name__}: " in caplog.text


def test_a_reliable_response_to_a_reinvite_gets_its_prack_and_may_bring_the_answer(rig):
    phone, _ = rig.called()
    rig.agent.hold(1, True)
    reinvite = rig.take("INVITE")
    for _ in range(2):
        phone.respond(reinvite, 183, "Require: 100rel", "RSeq: 5", body=sdp(4010, "0 101", "a=recvonly"))
    assert rig.take("PRACK")["RAck"] == f"5 {reinvite['CSeq']}"
    phone.respond(reinvite, 200)
    rig.take("ACK")
    assert [each[3][1] for each in rig.news()] == [4010]


def test_a_200_whose_body_is_no_sdp_keeps_the_early_answer(rig):
    phone, invite = rig.dialled()
    phone.respond(invite, 183, "Require: 100rel", "RSeq: 1", body=sdp(4000))
    phone.respond(invite, 200, "Content-Type: application/isup", body="\x09\x01")
    rig.take("PRACK", "ACK")
    assert rig.news()[-1] == ["answer", 2]


def test_a_resume_that_crosses_the_held_phones_refresh_is_offered_again(rig):
    phone, _ = rig.called()
    held = sdp(4000, "0 101", "a=recvonly")
    rig.agent.hold(1, True)
    phone.respond(rig.take("INVITE"), 200, body=held)
    rig.agent.hold(1, False)
    phone.respond(rig.take("ACK", "INVITE"), 491)
    phone.request("INVITE", body=held)
    phone.acknowledge(rig.take("ACK", 200))
    rig.wait(2)
    assert "a=sendrecv" in rig.take("INVITE").body


def test_a_call_follows_a_peer_that_speaks_from_its_new_address():
    rig, moved = Rig(peer=Address("pbx.invalid", 5070), user="trunk", password="x"), Flow("127.0.0.3", 5070)
    rig.agent.hosts.take("pbx.invalid", [PEER.host])
    (phone := rig.phone()).contact = "<sip:pbx.invalid:5070>"
    rig.called(phone=phone)
    rig.agent.hosts.take("pbx.invalid", [moved.host])
    phone.send = lambda data: rig.agent.receive(data, moved)
    phone.request("UPDATE", body=sdp(4000, host=moved.host))
    rig.agent.end(1, "hung_up", 200)
    phone.respond(bye := rig.take(200, "BYE"), 407, 'Proxy-Authenticate: Digest realm="r", nonce="n"')
    assert bye.address == rig.take("BYE").address == moved


def test_the_peers_old_address_may_call_until_the_registration_has_moved():
    rig, moved = Rig(peer=Address("pbx.invalid", 5070), user="trunk"), Flow("127.0.0.3", 5070)
    rig.agent.hosts.take("pbx.invalid", [PEER.host])
    rig.agent.start()
    rig.phone().respond(rig.take("REGISTER"), 200)
    rig.agent.hosts.take("pbx.invalid", [moved.host])
    rig.phone().request("INVITE", body=sdp(4000))
    rig.take(100)
    rig.wait(60)
    rig.phone(moved).respond(rig.take("REGISTER"), 200)
    rig.phone().request("INVITE", body=sdp(4000))
    rig.take(403)


def refuse(rig, phone, invite):
    phone.respond(invite, 486)


def challenge(rig, phone, invite):
    phone.respond(invite, 401, 'WWW-Authenticate: Digest realm="pbx", nonce="abc"')


def ignore(rig, phone, invite):
    rig.wait(32)


def ignore_the_cancel(rig, phone, invite):
    phone.respond(invite, 180)
    rig.agent.end(2, "cancelled", 487)
    rig.wait(32)


def take_the_cancel(rig, phone, invite):
    phone.respond(invite, 180)
    rig.agent.end(2, "cancelled", 487)
    phone.respond(invite, 487)


def talk_and_hang_up(rig, phone, invite):
    phone.respond(invite, 200, body=sdp(4000))
    phone.request("BYE")


@pytest.mark.parametrize("transport", ["udp", "tcp"])
@pytest.mark.parametrize(
    "first", [refuse, challenge, ignore, ignore_the_cancel, take_the_cancel, talk_and_hang_up]
)
def test_a_phone_that_answers_too_late_is_acknowledged_and_hung_up_on(first, transport):
    rig = Rig(transport=transport, password="secret")
    _, invite = rig.dialled()
    first(rig, callee(rig, "first"), invite)
    rig.wait(5)
    rig.sent.clear(), rig.news()
    (late := callee(rig, "late")).respond(invite, 200, "Record-Route: <sip:127.0.0.2;lr>", body=sdp(4002))
    assert [each["CSeq"] for each in rig.sent] == ["1 ACK", "2 BYE"]
    for each in rig.sent:
        assert "sip:late@" in each.first_line and each["Route"] == "<sip:127.0.0.2;lr>"
        assert (each["From"], each["To"], each["Call-ID"]) == (late.remote, late.local, late.call_id)
    rig.take("ACK", "BYE")
    rig.agent.receive(late.sent, PEER)
    rig.take("ACK")
    assert rig.news() == []


def test_the_bye_to_a_fork_that_lost_is_numbered_after_its_prack(rig):
    _, invite = rig.dialled()
    (second := callee(rig, "second")).respond(invite, 180, "Require: 100rel", "RSeq: 1")
    callee(rig, "first").respond(invite, 200, body=sdp(4000))
    second.respond(invite, 200, body=sdp(4002))
    assert [each["CSeq"] for each in rig.sent] == ["2 PRACK", "1 ACK", "1 ACK", "3 BYE"]


def test_a_phone_that_rings_after_the_timeout_is_cancelled(rig):
    phone, invite = rig.dialled()
    rig.wait(33)
    phone.respond(invite, 180)
    phone.respond(invite, 487)
    rig.take("CANCEL", "ACK")


def test_a_late_200_to_a_re_invite_is_acknowledged_and_the_call_goes_on(rig):
    phone, _ = rig.called()
    rig.agent.hold(1, True)
    phone.respond(invite := rig.take("INVITE"), 488)
    phone.respond(invite, 200, body=sdp(4000))
    rig.take("ACK", "ACK")
    assert rig.news() == []


def test_when_a_proxy_tries_a_second_number_its_ack_is_not_taken_for_that_of_the_refusal(rig):
    (phone := rig.phone()).request("INVITE")
    first = phone.sent
    rig.agent.end(1, "rejected", 486)
    phone.acknowledge(rig.take(100, 486))
    rig.agent.receive(first.replace(b"z9hG4bK", b"z9hG4bKnext").replace(b"E sip:200", b"E sip:201"), PEER)
    rig.agent.answer(3, 6000)
    phone.acknowledge(rig.take(100, 200), body=sdp(4000))
    assert rig.news()[-1][:2] == ["media", 3]
