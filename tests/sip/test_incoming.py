"""A phone calls the node."""

import re

import pytest

from testbed.sip import sdp
from tests.sip.rig import PEER, Rig
from vadmux.sip.flow import Flow
from vadmux.transport.address import Address


def media(port=4000, codec="pcmu", event_types=(101, 101), listens=True, host="127.0.0.1"):
    return ["media", 1, PEER.host, [host, port, codec, *event_types, listens]]


def version(message):
    return int(re.search(r"o=\S+ \d+ (\d+)", message.body)[1])


def test_it_rings_plays_early_media_is_answered_and_hangs_up(rig):
    phone = rig.phone()
    phone.request("INVITE", "Max-Forwards: 9", body=sdp(4000, "18 8 0 96"))
    assert rig.news() == [["place", 1, ["200", "100", "Ann"], 8]]
    rig.agent.progress(1, 6002, 180, False)
    ringing = rig.take(100, 180)
    assert (ringing.body, rig.news()) == ("", [])
    rig.agent.progress(1, 6002, 183, True)
    early = rig.take(183)
    assert "m=audio 6002 RTP/AVP 8 96\r\n" in early.body
    rig.agent.answer(1, 6002)
    phone.acknowledge(accepted := rig.take(200))
    assert (accepted.body, accepted["To"]) == (early.body, ringing["To"])
    assert rig.news() == [media(codec="pcma", event_types=(96, 96))]
    phone.request("BYE")
    rig.take(200)
    assert rig.news() == [["ended", 1, "hung_up", 200]]
    assert rig.agent.idle


def test_a_repeated_invite_is_one_call(rig):
    phone = rig.phone()
    phone.request("INVITE", body=sdp(4000))
    rig.agent.answer(1, 6000)
    rig.agent.receive(phone.sent, PEER)
    rig.take(100, 200, 200)
    assert [each[0] for each in rig.news()] == ["place", "media"]


@pytest.mark.parametrize(("far", "near"), [(486, 486), (603, 603), (499, 499), (407, 403), (420, 502)])
def test_a_refusal_is_passed_on_unless_it_concerns_the_far_leg(rig, far, near):
    rig.phone().request("INVITE", body=sdp(4000))
    rig.agent.end(1, "rejected", far)
    rig.take(100, near)
    assert rig.agent.idle


def test_cancel(rig):
    phone = rig.phone()
    phone.request("INVITE", body=sdp(4000))
    rig.agent.progress(1, 6000, 180, False)
    ringing = rig.take(100, 180)
    phone.request("CANCEL")
    rig.agent.answer(1, 6000)
    assert rig.take(200, 487)["To"] == ringing["To"]
    assert rig.news()[1:] == [["ended", 1, "cancelled", 487]]
    assert rig.agent.idle


@pytest.mark.parametrize("answer", [sdp(4000, "9 97"), ""])
def test_a_late_offer(rig, answer):
    phone = rig.phone()
    phone.request("INVITE")
    rig.agent.progress(1, 6000, 183, True)
    rig.agent.answer(1, 6000)
    offer = rig.take(100, 180, 200)
    assert "m=audio 6000 RTP/AVP 0 8 9 127 101 126\r\n" in offer.body
    phone.acknowledge(offer, answer)
    assert rig.news()[1:] == [
        media(codec="g722", event_types=(101, 97)) if answer else ["ended", 1, "no_media", 488]
    ]
    rig.take(*[] if answer else ["BYE"])


@pytest.mark.parametrize("method", ["INVITE", "UPDATE"])
def test_hold_resume_and_a_new_address(rig, method):
    phone, last = rig.called()
    for offer, direction, expected in [
        (sdp(4000, "0 101", "a=sendonly"), "recvonly", media(listens=False)),
        (sdp(4000), "sendrecv", media()),
        (sdp(9, "0 101", "a=inactive", host="0.0.0.0"), "inactive", media(listens=False)),
        (sdp(4010, "8", host="127.0.0.3"), "sendrecv", media(4010, "pcma", (101, None), host="127.0.0.3")),
    ]:
        phone.request(method, body=offer)
        accepted = rig.take(200)
        assert (f"a={direction}" in accepted.body, version(accepted)) == (True, version(last) + 1)
        assert rig.news() == [expected, ["held", 1, direction != "sendrecv"]]
        phone.acknowledge(last := accepted)


def test_a_reinvite_with_no_sdp_asks_for_an_offer_and_is_no_hold(rig):
    phone, _ = rig.called()
    phone.request("INVITE")
    offer = rig.take(200)
    assert ("a=sendrecv" in offer.body, rig.news()) == (True, [])
    phone.acknowledge(offer, sdp(4020))
    assert rig.news() == [media(4020)]


def test_other_streams_are_declined_in_their_places(rig):
    offer = sdp(4000, "0", "m=video 5000 RTP/AVP 96", "a=sendonly").replace(
        "m=a", "m=audio 8 RTP/SAVP 0\r\nm=a"
    )
    rig.phone().request("INVITE", body=offer.replace("s=-", "s=Zoë's").replace("\r\n", "\n"))
    rig.agent.answer(1, 6000)
    streams = re.findall(r"m=(.*)\r", rig.take(100, 200).body)
    assert streams == ["audio 0 RTP/SAVP 0", "audio 6000 RTP/AVP 0", "video 0 RTP/AVP 96"]
    assert rig.news()[1] == media(event_types=(101, None))


@pytest.mark.parametrize(
    ("method", "header", "body", "status", "says"),
    [
        ("REFER", "Refer-To: <sip:x@elsewhere.invalid>", "", 405, "Allow"),
        ("INFO", "Content-Type: application/x-dance", "left", 415, "Accept"),
        ("PRACK", "RAck: 1 1 INVITE", "", 481, "To"),
        ("DANCE", "Subject: x", "", 501, "Allow"),
        ("INVITE", "Require: precondition, timer", sdp(4444), 420, "Unsupported"),
        (
            "INVITE",
            "Subject: fax",
            sdp(4444).replace("audio 4444 RTP/AVP 0", "image 4444 udptl t38"),
            488,
            "Warning",
        ),
        ("INVITE", "Content-Type: text/plain", "hello", 415, "Accept"),
        ("OPTIONS", "Subject: x", "", 200, "Allow"),
        ("UPDATE", "Subject: x", "", 200, "Contact"),
    ],
)
def test_the_call_goes_on_after_what_is_not_supported(rig, method, header, body, status, says):
    phone, _ = rig.called()
    phone.request(method, header, body=body)
    assert rig.take(status)[says]
    assert rig.news() == []
    phone.request("BYE")
    rig.take(200)


@pytest.mark.parametrize(
    ("contact", "address"),
    [
        ("sip:a@127.0.0.2:5999;transport=UDP", Flow("127.0.0.2", 5999)),
        ("sip:a@192.168.7.7:5060", PEER),
        ("sip:a@phone.invalid;transport=tcp", PEER),
    ],
)
def test_bye_goes_to_the_contact_only_if_its_host_is_allowed(rig, contact, address):
    (phone := rig.phone()).contact = f"<{contact}>"
    rig.called(phone=phone)
    rig.agent.end(1, "hung_up", 200)
    bye = rig.take("BYE")
    assert (bye.first_line.split()[1], bye.address, bye["To"]) == (contact, address, phone.local)
    phone.respond(bye, 200)
    assert rig.agent.idle


def test_bye_follows_the_recorded_route_and_waits_for_the_ack(rig):
    routes = ["<sip:127.0.0.2:5080;lr=on;ftag=ann>", "<sip:edge.invalid;lr>"]
    phone = rig.phone()
    phone.request("INVITE", f"Record-Route: {','.join(routes)}", body=sdp(4000))
    rig.agent.answer(1, 6000)
    rig.agent.end(1, "hung_up", 200)
    phone.acknowledge(accepted := rig.take(100, 200))
    bye = rig.take("BYE")
    assert (accepted.each("Record-Route"), bye.each("Route"), bye.address[1]) == (routes, routes, 5080)


@pytest.mark.parametrize(
    ("given", "encoding", "number", "name"),
    [
        ('"José" <sip:100@x>', "latin-1", "100", "José"),
        ('"José" <sip:100@x>', "utf-8", "100", "José"),
        ('"a\u2028Require: b\x85c" <sip:1%0d%0a@x>', "utf-8", "1", "a Require: b c"),
        (r'"O\"Brien, <boss> \\" <tel:+4420>', "utf-8", "+4420", "O'Brien, (boss) /"),
        ("sip:x", "utf-8", "", ""),
    ],
)
def test_a_callers_name(rig, given, encoding, number, name):
    phone = rig.phone()
    phone.local, phone.encoding = given + ";tag=1", encoding
    phone.request("INVITE", body=sdp(4000))
    assert rig.news() == [["place", 1, ["200", number, name], 69]]
    assert rig.take(100)["From"].endswith(">;tag=1" if name else "sip:x;tag=1")


def test_the_phone_refreshes_the_session_or_is_hung_up_on(rig):
    rig.phone().request("INVITE", "Supported: timer", "x: 30", body=sdp(4000))
    assert rig.take(422)["Min-SE"] == "90"
    rig = Rig()
    phone, accepted = rig.called("Supported: timer", "Session-Expires: 120")
    assert (accepted["Session-Expires"], accepted["Require"]) == ("120;refresher=uac", "timer")
    rig.wait(60)
    phone.request("UPDATE", "k: timer", "Session-Expires: 120;refresher=uac")
    rig.wait(87)
    rig.take(200)
    rig.wait(1)
    rig.take("BYE")
    assert rig.news() == [["ended", 1, "vanished", 408]]


def test_the_node_refreshes_the_session_if_the_phone_cannot(rig):
    phone, accepted = rig.called("Session-Expires: 90")
    assert (accepted["Session-Expires"], accepted["Require"]) == ("90;refresher=uas", "")
    for _ in range(3):
        rig.wait(45)
        refresh = rig.take("INVITE")
        assert (refresh.body, refresh["Session-Expires"]) == (accepted.body, "90;refresher=uac")
        phone.respond(refresh, 200, "Session-Expires: 90;refresher=uac", body=sdp(4000))
        rig.take("ACK")
    rig.wait(45)
    phone.request("INVITE", body=sdp(4000))
    phone.respond(rig.sent[0], 491)
    rig.wait(4)
    phone.respond(rig.take("INVITE", 491, "ACK", "INVITE"), 481)
    rig.take("ACK", "BYE")
    assert rig.news() == [["ended", 1, "vanished", 408]]


@pytest.mark.parametrize(("last_word", "seconds"), [(None, 16), (481, 0)])
def test_a_quiet_phone_is_asked_whether_it_is_there(rig, last_word, seconds):
    phone, _ = rig.called()
    rig.wait(300)
    for status in 200, 405:
        rig.wait(30, talking=False)
        phone.respond(rig.take("OPTIONS"), status)
    for status in 200, last_word:  # it ignores OPTIONS
        rig.wait(38, talking=False)
        reinvite = rig.take("OPTIONS", "INVITE")
        assert rig.news() == []
        if status:
            phone.respond(reinvite, status, body=sdp(4000))
            assert rig.sent.pop(0).kind == "ACK"
    rig.wait(seconds, talking=False)
    rig.take("BYE")
    assert rig.news() == [["ended", 1, "vanished", 408]]


def test_the_way_to_a_phone_behind_a_nat_is_kept_open(rig):
    (phone := rig.phone()).contact = "<sip:a@192.168.7.7>"
    rig.called(phone=phone)
    for _ in range(8):  # and its call goes on, though it never answers
        rig.wait(25)
        assert rig.take("OPTIONS").address == PEER
    assert rig.news() == []


def test_options_says_whether_the_trunk_is_up(rig):
    rig.phone().request("OPTIONS")
    rig.agent.ready = True
    rig.phone().request("OPTIONS")
    assert "UPDATE" in rig.take(503, 200)["Allow"]


def test_it_gives_its_advertised_address():
    _, accepted = Rig(advertise=Address("192.0.2.7", 15060)).called()
    assert (accepted["Contact"], "c=IN IP4 192.0.2.7" in accepted.body) == (
        "<sip:vadmux@192.0.2.7:15060>",
        True,
    )
