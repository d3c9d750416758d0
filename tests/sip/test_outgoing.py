"""The node calls its peer, and registers with it."""

import re

import pytest

from testbed.sip import sdp
from tests.sip.rig import PEER, Rig, digest as hashed

CHALLENGE = 'Digest realm="pbx", nonce="abc", opaque="x,y"'


def test_the_peer_rings_plays_early_media_and_answers(rig):
    phone, invite = rig.dialled(("*21#", "+44", "Zoë"))
    assert (invite.first_line, invite.address) == ("INVITE sip:*21%23@127.0.0.2:5070 SIP/2.0", PEER)
    assert invite["From"].startswith('"Zoë" <sip:+44@127.0.0.1:5060>;tag=')
    assert (invite["Max-Forwards"], invite.media_port) == ("69", 6000)
    for status, body in (100, ""), (180, ""), (183, sdp(4000, "9 96")), (200, sdp(4000, "9 96")):
        phone.respond(invite, status, body=body)
    assert rig.news() == [
        ["progress", 2, 180, False],
        ["media", 2, PEER.host, ["127.0.0.1", 4000, "g722", 101, 96, True]],
        ["progress", 2, 183, True],
        ["answer", 2],
    ]
    rig.agent.receive(phone.sent, PEER)
    ack = rig.take("ACK", "ACK")
    assert (ack.first_line, ack["To"]) == ("ACK sip:phone@127.0.0.2:5070 SIP/2.0", phone.local)
    phone.request("BYE")
    rig.take(200)
    assert (rig.news(), rig.agent.idle) == ([["ended", 2, "hung_up", 200]], True)


def test_acks_and_byes_keep_to_the_recorded_route(rig):
    phone, invite = rig.dialled()
    phone.contact, routes = "<sip:b@10.1.1.1;transport=UDP>", ["<sip:far;lr>", "<sip:127.0.0.2:5080;lr>"]
    timer = "Session-Expires: 100;refresher=uac"
    phone.respond(invite, 200, *(f"Record-Route: {each}" for each in routes), timer, body=sdp(4000))
    rig.wait(50)
    phone.respond(rig.sent[-1], 200, timer, body=sdp(4000))
    rig.agent.end(2, "hung_up", 200)
    for message in rig.sent:
        assert (message.each("Route"), message.address[1]) == (routes[::-1], 5080)
        assert "sip:b@10.1.1.1;transport=UDP" in message.first_line
    rig.take("ACK", "INVITE", "ACK", "BYE")


@pytest.mark.parametrize(("status", "passed_on"), [(486, 486), (302, 480), (401, 401)])
def test_a_refusal_is_acknowledged_where_the_invite_went(rig, status, passed_on):
    phone, invite = rig.dialled()
    phone.contact = "<sip:elsewhere@127.0.0.2:9999>"
    phone.respond(invite, status)
    ack = rig.take("ACK")
    assert (ack.address, ack["Via"], ack.first_line[3:]) == (PEER, invite["Via"], invite.first_line[6:])
    assert (rig.news(), rig.agent.idle) == ([["ended", 2, "rejected", passed_on]], True)


@pytest.mark.parametrize(("status", "then"), [(487, ["ACK"]), (200, ["ACK", "BYE"])])
def test_cancel_waits_for_a_response_and_may_cross_the_answer(rig, status, then):
    phone, invite = rig.dialled()
    rig.agent.end(2, "cancelled", 487)
    rig.take()
    phone.respond(invite, 180)
    assert rig.take("CANCEL")["Via"] == invite["Via"]
    phone.respond(invite, status, body=sdp(4000))
    rig.take(*then)
    assert rig.news() == []


def test_it_does_not_ring_for_ever(rig):
    phone, invite = rig.dialled()
    phone.respond(invite, 180)
    rig.wait(180)
    rig.take("CANCEL")
    assert rig.news()[-1] == ["ended", 2, "no_answer", 480]


def test_an_answer_with_no_codec_in_common_ends_the_call(rig):
    phone, invite = rig.dialled()
    phone.respond(invite, 200, body=sdp(4000, "18"))
    rig.take("ACK", "BYE")
    assert rig.news() == [["ended", 2, "no_media", 488]]


def test_it_asks_again_with_the_session_interval_that_is_needed(rig):
    phone, invite = rig.dialled()
    for seconds in 600, 1800:
        phone.respond(invite, 422, f"Min-SE: {seconds}")
        invite = rig.take("ACK", "INVITE")
        assert (invite["Session-Expires"], invite["Min-SE"]) == (f"{seconds};refresher=uac", str(seconds))
    phone.respond(invite, 422, "Min-SE: 1800")
    rig.take("ACK")
    assert rig.news() == [["ended", 2, "rejected", 422]]


def test_the_far_end_cannot_name_an_address(rig):
    _, invite = rig.dialled(("1@evil:5;maddr=evil\r\nX: y", "2>@evil", '" <sip:evil>\r\nRoute: <sip:evil>'))
    assert invite.address == PEER
    assert not invite["Route"] + invite["X"]
    assert set(re.findall(r"@([\w.]+)", repr(invite))) == {"127.0.0.1", "127.0.0.2"}


def check_digest(request, header, algorithm):
    def digest(*parts):
        return hashed(*parts, algorithm=algorithm)

    given = {name: value.strip('"') for name, value in re.findall(r'(\w+)=("[^"]*"|[\w-]+)', request[header])}
    method, uri, _ = request.first_line.split()
    middle = [given["nc"], given["cnonce"], "auth"] if "qop" in given else []
    assert given["response"] == digest(digest("trunk", "pbx", "sécret"), "abc", *middle, digest(method, uri))
    assert (given["uri"], given["opaque"]) == (uri, "x,y")


@pytest.mark.parametrize(
    ("status", "asking", "answering", "more", "algorithm"),
    [
        (401, "WWW-Authenticate", "Authorization", "", "md5"),
        (407, "Proxy-Authenticate", "Proxy-Authorization", ', qop="auth,auth-int", algorithm=MD5', "md5"),
        (401, "WWW-Authenticate", "Authorization", ', algorithm=SHA-256, qop="auth"', "sha256"),
    ],
)
def test_it_registers_and_calls_by_digest(status, asking, answering, more, algorithm):
    rig = Rig(user="trunk", domain="pbx.invalid", password="sécret")
    rig.agent.start()
    pbx = rig.phone()
    pbx.respond(rig.take("REGISTER"), status, f"{asking}: {CHALLENGE}{more}")
    check_digest(register := rig.take("REGISTER"), answering, algorithm)
    assert (register["To"], register.address) == ("<sip:trunk@pbx.invalid>", PEER)
    pbx.contact = f"<sip:other@x>;expires=3, {register['Contact']};expires=40"
    pbx.respond(register, 200)
    assert rig.agent.registered
    rig.wait(19)
    phone, invite = rig.dialled()
    phone.respond(invite, status, f"{asking}: {CHALLENGE}{more}")
    check_digest(rig.take("ACK", "INVITE"), answering, algorithm)
    rig.wait(1)
    rig.take("REGISTER")
    rig.agent.close()
    assert rig.take("REGISTER")["Expires"] == "0"


def test_a_wrong_password_is_reported_and_tried_again_slowly(caplog):
    rig = Rig(user="trunk", password="wrong")
    rig.agent.start()
    tries = 0
    for _ in range(300):
        while rig.sent:
            tries += 1
            rig.phone().respond(rig.take("REGISTER"), 401, f"WWW-Authenticate: {CHALLENGE}")
        rig.wait(1)
    # At 0, 60 and 180 s, each time once without the password and once with it.
    assert (tries, rig.agent.registered) == (6, False)
    assert caplog.text.count("the user or password was refused") == 1
