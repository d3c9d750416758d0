"""Phones that register with the node, and the calls between them."""

import codecs

import pytest

from testbed.sip import sdp
from tests.sip.rig import PEER, STRANGER, Rig, authorization
from vadmux.errors import VadmuxError
from vadmux.sip import registrar
from vadmux.sip.authenticator import FREE_GUESSES, GUESS_S
from vadmux.sip.flow import Flow
from vadmux.sip.users import parse_users

USERS = {"ann": "sécret", "bob": "other"}
ANN, BOB, BOBS_OTHER = Flow("127.0.1.1", 5062), Flow("127.0.1.2", 40000, "tcp"), Flow("127.0.1.3", 5062)


@pytest.fixture
def site():
    return Rig(users=USERS)


def ask(rig, phone, method, user, *headers, password=None, body=""):
    """Send a request, and again with a password if it is challenged."""
    phone.request(method, *headers, body=body)
    if rig.sent[-1].kind == 401:
        login = authorization(rig.sent.pop(), method, phone.uri, user, password or USERS[user])
        phone.request(method, *headers, login, body=body)


def phone_of(rig, user, source, number=None):
    phone = rig.phone(source, number or user)
    phone.local, phone.tag = f"<sip:{user}@node>;tag={source.host}", source.host
    return phone


def register(rig, user, source, *headers, status=200, **login):
    ask(rig, phone := phone_of(rig, user, source), "REGISTER", user, *headers, **login)
    phone.reply = rig.take(status)
    return phone


def test_a_call_goes_to_the_registered_phone_until_that_expires(site):
    assert (
        register(site, "ann", ANN, "Expires: 60").reply["Contact"] == "<sip:phone@127.0.1.1:5062>;expires=60"
    )
    _, invite = site.dialled(("ann", "100", ""))
    assert (invite.address, invite.first_line) == (ANN, "INVITE sip:phone@127.0.1.1:5062 SIP/2.0")
    assert site.dialled(("bob", "100", ""), leg=4)[1].address == PEER
    site.wait(60)
    assert site.dialled(("ann", "100", ""), leg=6)[1].address == PEER


@pytest.mark.parametrize("contact", ["*", "<sip:phone@127.0.1.1:5062>"])
def test_a_phone_unregisters(site, contact):
    phone = register(site, "ann", ANN)
    phone.contact = contact
    ask(site, phone, "REGISTER", "ann", "Expires: 0")
    assert (site.take(200)["Contact"], len(site.agent.registrar)) == ("", 0)


def test_with_no_file_only_allowed_hosts_register(rig):
    register(rig, "ann", STRANGER, status=403)
    register(rig, "ann", Flow(PEER.host, 7000))
    assert rig.dialled(("ann", "", ""))[1].address == Flow(PEER.host, 7000)


def test_with_no_peer_an_unknown_number_is_not_found():
    rig = Rig(peer=None, users=USERS)
    rig.dial(("ann", "", ""))
    rig.dial(("carl", "", ""))
    assert [each[3] for each in rig.news()] == [480, 404]


def test_a_phone_behind_a_nat_is_reached_by_the_way_that_it_came_which_is_kept_open(site):
    (phone := phone_of(site, "ann", ANN)).contact = f"<sip:ann@{PEER.host}:5070>"
    ask(site, phone, "REGISTER", "ann")
    site.wait(50)
    assert site.take(200, "OPTIONS", "OPTIONS").address == ANN
    assert site.dialled(("ann", "", ""))[1].address == ANN


def test_a_phone_goes_with_its_connection(site):
    register(site, "bob", BOB)
    site.agent.note_closed(BOB)
    assert (len(site.agent.registrar), site.agent.access.knows(BOB.host)) == (0, False)


def test_registrations_are_bounded(rig, monkeypatch):
    monkeypatch.setattr(registrar, "MOST_BINDINGS", 5)
    for port in range(7000, 7006):
        reply = register(rig, "ann", Flow(PEER.host, port), "Expires: 999999").reply
    assert reply.each("Contact") == [
        f"<sip:phone@127.0.0.2:{port}>;expires=3600" for port in range(7002, 7006)
    ]
    register(rig, "bob", PEER)
    register(rig, "carl", PEER, status=503)
    register(rig, "bob", PEER)


def test_a_phone_is_who_it_logs_in_as_and_the_peer_needs_no_login(site):
    phone = phone_of(site, "bob", ANN)
    ask(site, phone, "REGISTER", "ann")
    site.take(403)
    phone.uri = "sip:200@node"
    ask(site, phone, "INVITE", "ann", "P-Asserted-Identity: <tel:+1>", body=sdp(4000))
    phone_of(site, "ann", PEER, "200").request("INVITE", body=sdp(4000))
    phone_of(site, "ann", Flow(PEER.host, 7000), "200").request("INVITE", body=sdp(4000))
    site.take(100, 100, 401)
    assert site.news() == [["place", leg, ["200", "ann", ""], 69] for leg in (1, 3)]


def test_a_recorded_login_is_no_use(site):
    sent = register(site, "ann", ANN).sent.replace(b"Call-ID: ", b"Call-ID: new")
    site.agent.receive(sent, ANN)
    site.agent.receive(sent, STRANGER)
    site.take(401, 401)


def test_wrong_guesses_are_slowed_and_lock_out_nobody_else(site, caplog):
    register(site, "ann", ANN)
    for _ in range(FREE_GUESSES):
        register(site, "ann", STRANGER, password="guess", status=403)
    register(site, "ann", STRANGER, status=503)
    for host in range(40):
        ask(site, phone_of(site, "ann", Flow(f"127.0.3.{host}", 1)), "REGISTER", "ann", password="guess")
    site.take(*[403] * 25, *[503] * 15)
    register(site, "ann", ANN)
    site.wait(GUESS_S)
    register(site, "ann", STRANGER)
    assert "from 127.0.0.9: wrong password for 'ann'" in caplog.text


def test_all_of_a_users_phones_ring_and_the_first_to_answer_has_the_call(site):
    phones = [register(site, "bob", source) for source in (BOB, BOBS_OTHER, ANN)]
    site.dial(("bob", "100", ""))
    invites, site.sent = site.sent, []
    for phone, invite, status in zip(phones, invites, (180, 486, 200), strict=True):
        phone.respond(invite, status, body=sdp(4000 + status))
    assert site.take("ACK", "ACK", "CANCEL").address == BOB
    phones[0].respond(invites[0], 487)
    assert [each[0] for each in site.news()] == ["progress", "media", "answer"]
    assert site.media.port == 4200


@pytest.mark.parametrize(("status", "then"), [(486, []), (603, ["CANCEL"])])
def test_a_phones_refusal_outranks_anothers_silence_and_a_decline_stops_the_rest(site, status, then):
    refusing, other = (register(site, "bob", source) for source in (ANN, BOBS_OTHER))
    site.dial(("bob", "100", ""))
    invites, site.sent = site.sent, []
    if then:
        other.respond(invites[1], 100)
    refusing.respond(invites[0], status)
    site.take("ACK", *then)
    site.wait(0 if then else 32)
    assert site.news() == [["ended", 2, "rejected", status]]


def test_a_withheld_caller_is_not_shown_to_a_phone_at_the_same_node(site):
    bob, ann = register(site, "bob", BOB), phone_of(site, "ann", ANN, "bob")
    ask(site, ann, "INVITE", "ann", "Privacy: id", "P-Preferred-Identity: <sip:ann@node>", body=sdp(4000))
    invite = site.take(100, "INVITE")
    routes = invite.each("Record-Route")
    bob.respond(invite, 200, *(f"Record-Route: {each}" for each in routes), body=sdp(4002))
    accepted = site.take(200)
    assert accepted["From"] == ann.local
    ann.remote = accepted["To"]
    ann.request("UPDATE", "Remote-Party-ID: <sip:ann@node>", *(f"Route: {each}" for each in reversed(routes)))
    for message in invite, site.take("UPDATE"):
        assert "sip:ann@" not in repr(message)
        assert message["From"] == f'"Anonymous" <sip:anonymous@anonymous.invalid>;tag={ANN.host}'
    bob.request("BYE", *(f"Route: {each}" for each in routes))
    assert "bob" in site.take("BYE")["From"]


def test_two_phones_at_one_node_talk_without_the_line(site):
    bob, other = (register(site, "bob", source) for source in (BOB, BOBS_OTHER))
    ann, offer = phone_of(site, "ann", ANN, "bob"), sdp(4000)
    ask(site, ann, "INVITE", "ann", body=offer)
    _, invite, forked = site.sent
    site.take(100, "INVITE", "INVITE")
    assert (invite.address, invite.body, invite["Authorization"]) == (BOB, offer, "")
    routes = invite.each("Record-Route")
    other.respond(forked, 180)
    bob.respond(invite, 200, *(f"Record-Route: {each}" for each in routes), body=sdp(4002))
    accepted = site.take(180, "CANCEL", 200)
    assert (accepted.address, accepted.media_port, len(accepted.each("Via"))) == (ANN, 4002, 1)
    ann.remote = accepted["To"]
    ann.request("ACK", *(f"Route: {each}" for each in reversed(routes)))
    assert site.take("ACK").address == BOB
    bob.request("BYE", f"Route: {routes[0].replace('.', 'A.', 1)}", f"Route: {routes[1]}")
    site.take(481)
    bob.request("BYE", *(f"Route: {each}" for each in routes))
    ann.respond(bye := site.take("BYE"), 200)
    assert (bye.address, bye["Route"], site.take(200).address, site.news()) == (ANN, "", BOB, [])


def test_a_call_between_two_phones_is_cancelled(site):
    bob, ann = register(site, "bob", BOB), phone_of(site, "ann", ANN, "bob")
    ask(site, ann, "INVITE", "ann", body=sdp(4000))
    bob.respond(invite := site.take(100, "INVITE"), 180)
    ann.request("CANCEL")
    bob.respond(invite, 487)
    assert site.take(180, 200, "CANCEL", "ACK", 487).address == ANN


def test_an_answer_that_comes_after_the_timeout_is_passed_to_the_caller(site):
    bob, ann = register(site, "bob", BOBS_OTHER), phone_of(site, "ann", ANN, "bob")
    ask(site, ann, "INVITE", "ann", body=sdp(4000))
    invite = site.take(100, "INVITE")
    site.wait(32)
    ann.acknowledge(site.take(480))
    bob.respond(invite, 200, body=sdp(4002))
    assert site.take(200).address == ANN


PLAIN = sdp(4000)
OPTIONAL = sdp(4000, "0", "a=crypto:1 AES_256_CM_HMAC_SHA1_80 inline:" + "A" * 62)
SECURE = OPTIONAL.replace("RTP/AVP", "RTP/SAVP")
DTLS = sdp(4000, "0", "a=fingerprint:sha-256 AA").replace("RTP/AVP", "UDP/TLS/RTP/SAVP")
EITHER = SECURE + "m=audio 4002 RTP/AVP 0\r\n"


def call_where_srtp_is_required(offer):
    rig = Rig(users=USERS, require_srtp=True)
    bob, ann = register(rig, "bob", BOB), phone_of(rig, "ann", ANN, "bob")
    ask(rig, ann, "INVITE", "ann", body=offer)
    return rig, ann, bob


def test_where_srtp_is_required_a_plain_call_between_two_phones_is_refused():
    assert "SRTP" in call_where_srtp_is_required(PLAIN)[0].take(488)["Warning"]


@pytest.mark.parametrize(
    ("offer", "answer"),
    [(SECURE, SECURE), (OPTIONAL, OPTIONAL), (DTLS, DTLS), (EITHER, SECURE + "m=audio 0 RTP/AVP 0\r\n")],
    ids=["SDES", "optional", "DTLS", "either"],
)
def test_where_srtp_is_required_two_phones_may_use_any_kind_and_cannot_give_it_up(offer, answer):
    rig, ann, bob = call_where_srtp_is_required(offer)
    routes = (invite := rig.take(100, "INVITE")).each("Record-Route")
    bob.respond(invite, 200, body=answer)
    assert rig.take(200).body == answer
    for method in "INVITE", "UPDATE":
        bob.request(method, *(f"Route: {each}" for each in routes), body=PLAIN)
        rig.take(488)
    ann.remote = bob.local
    ann.request("ACK", *(f"Route: {each}" for each in reversed(routes)), body=PLAIN)
    assert rig.take("ACK").body == ""


@pytest.mark.parametrize(
    ("offer", "answer"), [(OPTIONAL, PLAIN), (EITHER, EITHER), ("", PLAIN)], ids=["optional", "both", "none"]
)
def test_where_srtp_is_required_a_phone_that_answers_without_it_is_hung_up_on(offer, answer):
    rig, _, bob = call_where_srtp_is_required(offer)
    invite = rig.take(100, "INVITE")
    routes = [f"Record-Route: {each}" for each in invite.each("Record-Route")]
    bob.respond(invite, 183, body=answer)
    assert rig.take(183).body == ""
    bob.respond(invite, 200, *routes, body=answer)
    assert [(each.address, each["Route"]) for each in rig.sent] == [(BOB, ""), (BOB, ""), (ANN, "")]
    assert "SRTP" in rig.take("ACK", "BYE", 488)["Warning"]
    bob.respond(invite, 200, *routes, body=answer)
    rig.take("ACK")


@pytest.mark.parametrize("users", [USERS, None])
def test_while_the_line_is_down_only_the_trunk_is_told_so_by_options(users):
    rig = Rig(users=users, allow=["127.0.1.0/24"])
    beside_the_peer, unregistered = PEER._replace(port=5062), Flow(ANN.host, 5080)
    for source in ANN, BOB, beside_the_peer, PEER:
        register(rig, "bob", source)
    for source, status in (ANN, 200), (BOB, 200), (beside_the_peer, 200), (PEER, 503), (unregistered, 503):
        rig.phone(source).request("OPTIONS")
        rig.take(status)
    rig.agent.close()
    rig.phone(ANN).request("OPTIONS")
    rig.take(503)


@pytest.mark.parametrize(
    "data",
    [
        "ann:sé:cret\n101:two words".encode(),
        codecs.BOM_UTF8 + "# Desks\r\nName:Password\r\n\r\n ann : sé:cret \r\n101:\ttwo words\r\n".encode(),
        "ann:sé:cret\r101:two words\r".encode("utf-16"),
    ],
)
def test_the_file_of_users(data):
    assert parse_users(data, "users") == {"ann": "sé:cret", "101": "two words"}


@pytest.mark.parametrize(
    "line",
    [b"bob hunter2", b"bob:", b"ann:hunter2", b"bob@x:hunter2", b"bob:hunter2 # desk", b'bob:"hunter2"'],
)
def test_a_bad_line_is_named_without_its_password(line):
    with pytest.raises(VadmuxError, match="users, line 2: ") as refusal:
        parse_users(b"ann:x\n" + line, "users")
    assert "hunter2" not in str(refusal.value)
