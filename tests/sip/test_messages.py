"""The forms in which phones write numbers, identities, bodies, codecs and digits."""

import re

import pytest

from testbed.places import CORPUS
from testbed.sip import sdp
from tests.sip.rig import PEER, Rig
from tests.support import need
from vadmux.rtp.sdes import CryptoAttribute
from vadmux.sip.flow import Flow

KEY = "inline:" + "A" * 40


@pytest.mark.parametrize(
    ("name", "parties", "answer"),
    [
        ("plain", ["200", "100", ""], "RTP/AVP 0 101"),
        ("bfcp", ["200", "100", ""], "m=application 0 UDP/BFCP *"),
        ("dynamic-pcmu", ["200", "100", ""], "a=rtpmap:110 PCMU/8000"),
        ("multipart", ["200", "100", ""], "RTP/AVP 0 101"),
        ("prack", ["200", "100", ""], "RTP/AVP 0 101"),
        ("private", ["200", "+15555550100", "Example Caller"], "RTP/AVP 0 101"),
        ("tel-from", ["200", "+15555550100", ""], "From: <tel:+15555550100>;tag=a1"),
        ("tel-parameter", ["+15555550199", "100", ""], "To: <tel:+15555550199;npdi>;tag="),
    ],
)
def test_inputs_from_bug_reports(rig, name, parties, answer):
    path = CORPUS.parent / "field" / "sip" / f"{name}.sip"
    need(path.exists(), "the field inputs")
    rig.agent.receive(path.read_bytes(), PEER)
    assert rig.news() == [["place", 1, parties, 69, *["withheld"] * (name == "private")]]
    rig.agent.answer(1, 6000)
    assert answer in repr(rig.take(100, 200))


@pytest.mark.parametrize(
    ("uri", "called"),
    [
        ("tel:+1-555-(555).0199;npdi;rn=+1555", "+15555550199"),
        ("TEL:%2A21%23;phone-context=example.com", "*21#"),
        ("sip:+1-555-0199;npdi=yes@pbx1;user=phone", "+15550199"),
        ("sip:%2B4420@node_2:5060;transport=UDP?Subject=x", "+4420"),
        ("SIP:*21#@[::1];self", "*21#"),
        ("sip:ann-marie.o@node", "ann-marie.o"),
    ],
)
def test_a_called_number(rig, uri, called):
    phone = rig.phone()
    phone.uri, phone.remote = uri, f"<{uri}>"
    phone.request("INVITE", body=sdp(4000))
    assert (rig.news()[0][2][0], rig.take(100)["To"]) == (called, f"<{uri}>")


def test_headers_may_be_folded_and_short_with_bare_line_feeds(rig):
    head = (
        "\r\nINVITE sip:200@node SIP/2.0\nv :\tSIP / 2.0 / udp 127.0.0.2:5070\n ;branch=1;received=::1\n"
        'f: "a, \\"b\\"" <sip:100@x>\n\t;TAG=a:b+c;x="<y>"\nt: sip:200@node\ni: 1\ncseq: 1  INVITE\n'
        "m: <sip:a@127.0.0.2>\nc: Application/SDP; charset=utf-8\n\n"
    )
    rig.agent.receive((head + sdp(4000)).encode(), PEER)
    assert rig.news() == [["place", 1, ["200", "100", "a, 'b'"], 69]]
    assert rig.take(100)["From"].endswith(';TAG=a:b+c;x="<y>"')


@pytest.mark.parametrize(
    ("old", "new"),
    [(b"Length: ", b"Length: 9"), (b"1 INVITE", b"1 BYE"), (b"Call-ID", b"Call"), (b"UDP 1", b"UDP ?")],
)
def test_a_broken_request_gets_400(rig, old, new):
    phone = rig.phone()
    phone.send = lambda data: rig.agent.receive(data.replace(old, new), PEER)
    phone.request("INVITE", body=sdp(4000))
    rig.take(400)


@pytest.mark.parametrize(
    ("given", "headers", "caller", "withheld"),
    [
        ("<sip:100@x>", ['P-Asserted-Identity: "Bo" <sip:+44@x>, <tel:+44>'], ["+44", "Bo"], False),
        ('"Ann" <sip:100@x>', ["P-Asserted-Identity: tel:+4-4", "Privacy: none"], ["+44", "Ann"], False),
        ("<sip:100@x>", ['Remote-Party-ID: "Bo" <sip:44@x>;party=calling;privacy=off'], ["44", "Bo"], False),
        ("<sip:100@x>", ["Remote-Party-ID: <sip:44@x>;party=called;privacy=full"], ["100", ""], False),
        ("<sip:100@x>", ["Remote-Party-ID: <sip:44@x>;screen=yes;Privacy=Full"], ["44", ""], True),
        ("<sip:100@x>", ["Remote-Party-ID: <sip:44@x>;privacy=uri"], ["44", ""], True),
        ("<sip:100@x>", ["Remote-Party-ID: <sip:44@x>;privacy=off-network"], ["44", ""], False),
        ("<sip:100@x>", ["Remote-Party-ID: <sip:44@x>;privacy=name-network"], ["44", ""], True),
        ("<sip:100@x>", ["Privacy: session; ID"], ["100", ""], True),
        ("<sip:100@x>", ["privacy: user,critical"], ["100", ""], True),
        ("<sip:100@x>", ["Privacy: history"], ["100", ""], False),
        ("<sip:100@x>", ["Privacy: id", "Require: privacy"], ["100", ""], True),
        ("<sip:100@x>", ["Remote-Party-ID: <sip:44@x;privacy=full>"], ["44", ""], True),
        ("<sip:100@x>", ["Remote-Party-ID: <sip:44@x>;privacy=no"], ["44", ""], False),
        ("<sip:100@x>", ["RPID-Privacy: full;party=calling"], ["100", ""], True),
        ("<sip:100@x>", ["RPID-Privacy: party=calling;rpi-privacy=full"], ["100", ""], True),
        ("<sip:100@x>", ["RPID-Privacy: off"], ["100", ""], False),
        ("<sip:100@x>", ['P-Asserted-Identity: "Bo" <sip:bo@x>, <tel:+44>'], ["+44", "Bo"], False),
        ("<sip:Private@x>", ["P-Asserted-Identity: <tel:+44>"], ["+44", ""], True),
        ("<sip:withheld@x>", ["P-Asserted-Identity: <tel:+44>"], ["+44", ""], True),
        ('"Anonymous" <sip:trunk@x>', ['P-Asserted-Identity: "Bo" <tel:+44>'], ["+44", "Bo"], True),
        (
            '"Anonymous" <sip:anonymous@anonymous.invalid>',
            ["P-Asserted-Identity: <tel:+44>"],
            ["+44", ""],
            True,
        ),
    ],
)
def test_who_calls_and_whether_that_is_withheld(rig, given, headers, caller, withheld):
    (phone := rig.phone()).local = f"{given};tag=1"
    phone.request("INVITE", *headers, body=sdp(4000))
    assert rig.news() == [["place", 1, ["200", *caller], 69, *["withheld"] * withheld]]


def test_a_withheld_caller_is_told_only_to_a_provider():
    _, invite = Rig().dialled(("200", "+4420", "Ann"), withheld=True)
    assert (invite["Privacy"], re.findall(r"\+4420|Ann", repr(invite))) == ("id", [])
    for withheld, name in (False, "Ann"), (True, "Anonymous"):
        _, invite = Rig(from_user="trunk", domain="itsp.invalid").dialled(("200", "+4420", "Ann"), withheld)
        assert invite["From"].startswith(f'"{name}" <sip:trunk@itsp.invalid>;tag=')
        assert invite["P-Asserted-Identity"] == '"Ann" <sip:+4420@itsp.invalid>'
        assert invite["Privacy"] == "id" * withheld


def test_the_sdp_is_found_among_nested_and_binary_parts(rig):
    inner = f"--in\r\nContent-Type: application/sdp\r\n\r\n{sdp(4000, '8')}\r\n--in--"
    body = (
        "preamble\r\n--o:ut\r\nContent-Type: application/isup\r\n"
        "Content-Disposition: signal;handling=required\r\n\r\n\x01\x00\xff\r\n"
        f"--o:ut\r\ncontent-type: multipart/alternative;boundary=in\r\n\r\n{inner}\r\n--o:ut--"
    )
    _, accepted = rig.called('Content-Type: Multipart/Mixed; boundary="o:ut"', offer=body)
    assert "RTP/AVP 8\r\n" in accepted.body


def test_the_sdp_of_an_early_session_is_not_taken_for_the_calls(rig):
    parts = [
        f"--b\r\nContent-Type: application/sdp\r\nContent-Disposition: {disposition}\r\n\r\n{sdp(port)}\r\n"
        for disposition, port in (("early-session", 4002), ("session", 4000))
    ]
    rig.called("Content-Type: multipart/mixed;boundary=b", offer="".join(parts) + "--b--")
    assert rig.media.port == 4000


def offer_of(formats, *rtpmaps, protocol="RTP/AVP", more=()):
    lines = [*(f"a=rtpmap:{each}" for each in rtpmaps), *more]
    return sdp(4000, "0", *lines).replace("RTP/AVP 0", f"{protocol} {formats}")


@pytest.mark.parametrize(
    ("offer", "answered", "codec", "event_rate"),
    [
        (offer_of("0 97", "0 G729/8000", "97 pcma/8000/1"), "97", "pcma", 8000),
        (offer_of("9", "9 G722/16000"), "9", "g722", 8000),
        (offer_of("8", "8 G.711A/8000"), "8", "pcma", 8000),
        (offer_of("96", "96\tPCMU/8000"), "96", "pcmu", 8000),
        (offer_of("0", "0 G711U/8000"), "0", "pcmu", 8000),
        (offer_of("97 96", "97 PCMA", "96 telephone-event"), "97 96", "pcma", 8000),
        (offer_of("96 101", "96 PCMU/16000", "101 G722/8000"), "101", "g722", 8000),
        (
            offer_of(
                "96 0 101 97", "96 opus/48000/2", "101 telephone-event/48000", "97 telephone-event/8000"
            ),
            "96 101",
            "opus",
            48000,
        ),
        (offer_of("111 101", "111 OPUS/48000/2", "101 telephone-event/8000"), "111 101", "opus", 8000),
        (offer_of("8 101 97", "101 telephone-event/48000", "97 telephone-event/8000"), "8 97", "pcma", 8000),
    ],
)
def test_codecs_are_known_by_their_rtpmap(rig, offer, answered, codec, event_rate):
    phone, accepted = rig.called(offer=offer)
    assert f"RTP/AVP {answered}\r\n" in accepted.body
    media, codec_type = rig.media, int(answered.split()[0])
    assert (media.codec, media.out_payload_type, media.out_event_rate) == (codec, codec_type, event_rate)
    assert media.rtpmap[codec_type].startswith(codec)
    phone.request("INVITE")
    offered = re.search("RTP/AVP (.*)\r", rig.take(200).body)[1].split()
    assert (int(offered[0]), len(set(offered))) == (codec_type, 6)


def test_events_are_taken_under_either_sides_payload_type(rig):
    phone, invite = rig.dialled()
    phone.respond(invite, 200, body=sdp(4000, "0 96"))
    rig.news()
    assert rig.media.rtpmap[96] == rig.media.rtpmap[101] == "telephone-event/8000"


@pytest.mark.parametrize("protocol", ["RTP/SAVP", "RTP/SAVPF", "RTP/AVP"])
def test_srtp_takes_the_first_key_that_it_can_and_keeps_its_own(rig, protocol):
    keys = [f"a=crypto:1 AEAD_AES_256_GCM {KEY}", f"a=crypto:4 AES_CM_128_HMAC_SHA1_32 {KEY}|2^31"]
    phone, accepted = rig.called(offer=offer_of("0", protocol=protocol, more=keys))
    ours, theirs = map(CryptoAttribute.parse, rig.media.srtp)
    assert f"{protocol} 0\r\n" in accepted.body
    assert f"a=crypto:{ours}\r\n" in accepted.body
    assert (ours.tag, ours.suite, theirs.key) == (4, theirs.suite, bytes(30)) and ours.key != theirs.key
    phone.request("UPDATE", body=offer_of("0", protocol=protocol, more=keys))
    assert rig.take(200).body == accepted.body


def test_over_tls_srtp_is_offered_and_then_plain_rtp_unless_it_is_required():
    for required in False, True:
        rig = Rig(transport="tls", require_srtp=required)
        phone, invite = rig.dialled()
        assert "RTP/SAVP" in invite.body and "a=crypto:1 AES_CM_128_HMAC_SHA1_80" in invite.body
        phone.respond(invite, 488)
        if required:
            rig.phone(Flow(PEER.host, 1, "tls")).request("INVITE", body=sdp(4000))
            assert "SRTP" in rig.take("ACK", 488)["Warning"]
        else:
            assert "crypto" not in rig.take("ACK", "INVITE").body


def test_an_answer_without_keys_to_an_offer_of_srtp_ends_the_call():
    rig = Rig(transport="tls")
    phone, invite = rig.dialled()
    phone.respond(invite, 200, body=sdp(4000))
    assert rig.news() == [["ended", 2, "no_media", 488]]


@pytest.mark.parametrize(
    ("kind", "body", "digit"),
    [
        ("application/dtmf-relay", "Signal=5\r\nDuration=250\r\n", ["5", 250]),
        ("Application/DTMF-Relay", "duration = 90\nsignal = #", ["#", 90]),
        ("application/dtmf-relay", "Signal=10\r\n", ["*", 160]),
        ("application/dtmf-relay", "Signal= d\r\nDuration=0", ["D", 160]),
        ("application/dtmf-relay", "Signal=16\r\n", None),
        ("application/dtmf", "11\r\n", ["#", 160]),
        ("application/dtmf-relay", "Signal=5,Duration=100", ["5", 100]),
        ("application/dtmf-relay", 'Signal="*"', ["*", 160]),
        ("application/dtmf-relay", "Signal=%23", ["#", 160]),
        ("application/dtmf", "*", ["*", 160]),
        ("application/vnd.nortelnetworks.digits", "p=Digit-Collection\r\ny=Digits\r\nd=4", ["4", 160]),
        ("audio/telephone-event", "\x09\x0a\x03\x20", ["9", 100]),
        ("audio/telephone-event", "\x09\x0a\x0a\x20", ["9", 324]),
        ("application/dtmf-relay", "Signal=5\r\nDuration=250\r\n\0", ["5", 250]),
        ("application/dtmf", "5\0", ["5", 160]),
        ("application/hook-flash", "signal=hf", None),
        ("application/dtmf-relay", "", None),
    ],
)
def test_a_digit_by_info_is_taken_once(rig, kind, body, digit):
    phone, _ = rig.called()
    phone.request("INFO", f"Content-Type: {kind}", body=body)
    rig.agent.receive(phone.sent, PEER)
    rig.take(200, 200)
    assert rig.news() == ([["digit", 1, *digit]] if digit else [])
