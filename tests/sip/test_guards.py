"""Who may call, how much, and what is done with messages that make no sense."""

from random import Random

import pytest

from testbed.sip import sdp
from testbed.sip_fuzz import damaged_calls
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


def test_damaged_messages_cause_no_error_and_leave_no_call_behind():
    for seed in range(40):
        damaged_calls(Random(seed).randbytes(3 * seed))
