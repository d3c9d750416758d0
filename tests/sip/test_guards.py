"""Who may call, how much, and what is done with messages that make no sense."""

import pytest
from hypothesis import given, strategies as st

from testbed.sip import Dialog, sdp
from tests.sip.rig import PEER, STRANGER, Rig
from vadmux.sip.flow import Flow


def test_only_the_peer_and_allowed_hosts_may_call(caplog):
    rig = Rig(allow=["127.0.5.0/24", "127.0.0.4"])
    for host in "127.0.5.77", "127.0.0.4", PEER.host:
        rig.phone(Flow(host, 1234)).request("INVITE", body=sdp(4000))
    rig.take(100, 100, 100)
    rig.news()
    rig.phone(STRANGER).request("INVITE", body=sdp(4000))
    assert rig.take(403).address == STRANGER
    assert rig.news() == [["refused", "forbidden"]]
    assert "refusing SIP from 127.0.0.9" in caplog.text


def test_a_stranger_cannot_end_a_call_and_gets_few_answers(rig):
    phone, _ = rig.called()
    stranger = rig.phone(STRANGER)
    stranger.call_id, stranger.local, stranger.remote = phone.call_id, phone.local, phone.remote
    for _ in range(100):
        stranger.request("BYE")
    rig.take(*[403] * 20)
    assert rig.news() == []


def test_a_response_goes_only_to_the_host_that_asked(rig):
    (phone := rig.phone()).request("OPTIONS")
    rig.agent.receive(phone.sent.replace(b";branch=", b";received=127.0.0.9;maddr=127.0.0.9;branch=x"), PEER)
    assert rig.take(503, 503).address == PEER
    rig.agent.receive(phone.sent.replace(b"UDP 127.0.0.2:5070", b"UDP 192.168.7.7:5060"), PEER)
    assert rig.take(503).address == PEER


def test_calls_beyond_the_rate_get_503(rig):
    for _ in range(205):
        rig.phone().request("INVITE")
    rig.wait(1)
    rig.phone().request("INVITE")
    rig.take(*[100] * 200, *[503] * 5, 100)
    assert rig.news().count(["refused", "too_many"]) == 5


@pytest.mark.parametrize(
    ("number", "header", "body", "status"),
    [
        ("200", "Subject: " + "x" * 9000, sdp(4000), 513),
        ("200", "Max-Forwards: 0", sdp(4000), 483),
        ("200", "Content-Type: text/plain", "hello", 415),
        ("200", "\r\n".join(["a:"] * 300), sdp(4000), 513),
        ("200", "Require: precondition", sdp(4000), 420),
        ("2%0d%0aVia", "Subject: x", sdp(4000), 404),
        ("2" * 65, "Subject: x", sdp(4000), 404),
        ("200", "Subject: x", sdp(4000, "18"), 488),
        ("200", "Subject: x", sdp(4000).replace("RTP/AVP", "RTP/SAVP"), 488),
        ("200", "Subject: x", sdp(70000), 488),
        ("200", "Subject: x", sdp(4000, host="phone.invalid"), 488),
        ("200", "Subject: x", sdp(4000, host="::1"), 488),
    ],
    ids=range(12),
)
def test_a_call_that_cannot_be_carried_takes_no_channel(rig, number, header, body, status):
    rig.phone(number=number).request("INVITE", header, body=body)
    rig.take(status)
    assert all(each[0] == "refused" for each in rig.news())
    assert rig.agent.idle


PIECES = [
    b"",
    b"\r\n",
    b"\xff",
    b'"',
    b"<",
    b">",
    b",",
    b";",
    b":",
    b" ",
    b"=",
    b"@",
    b"-1",
    b"9" * 30,
    b"\0",
    b"[",
]
DAMAGE = st.lists(st.tuples(st.integers(0, 600), st.integers(0, 12), st.sampled_from(PIECES)), max_size=3)


@given(st.lists(DAMAGE, min_size=4, max_size=4))
def test_a_damaged_message_raises_nothing_and_leaves_no_call_behind(damages):
    rig = Rig(user="trunk", password="x")

    def send(datagram):
        for at, length, piece in damages.pop():
            at %= len(datagram)
            datagram = datagram[:at] + piece + datagram[at + length :]
        rig.agent.receive(datagram, PEER)

    _, invite = rig.dialled()
    peer, caller = Dialog(send, PEER), Dialog(send, PEER)
    peer.respond(invite, 200, "Record-Route: <sip:127.0.0.2;lr>", "Session-Expires: 90", body=sdp(4000))
    peer.request("INVITE", "Supported: timer", "x: 90;refresher=uas", body=sdp(4002))
    caller.request("INVITE", "Record-Route: <sip:127.0.0.2;lr>", "Expires: 60", body=sdp(4000))
    rig.agent.answer(1, 6000)
    caller.acknowledge(rig.sent[-1] if rig.sent else invite)
    rig.wait(200, talking=False)
    news = rig.news()
    legs = {2} | {each[1] for each in news if each[0] == "place"}
    assert {each[1] for each in news if each[0] == "ended"} >= legs & {1, 2}
    assert all(each.address[0] == PEER.host for each in rig.sent)
