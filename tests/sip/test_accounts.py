"""The node's own login at its peer."""

import pytest

from tests.sip.rig import PEER, Rig

CHALLENGE = 'WWW-Authenticate: Digest realm="pbx", nonce="abc"'


@pytest.mark.parametrize(
    ("account", "login"),
    [
        ({"user": "200", "auth_user": "x7@itsp"}, "x7@itsp"),
        ({"from_user": "trunk"}, "trunk"),
        ({"auth_user": "x7"}, "x7"),
        ({}, "100"),
    ],
)
def test_a_challenge_is_answered_with_or_without_a_registration(account, login):
    rig = Rig(password="secret", **account)
    phone, invite = rig.dialled()
    phone.respond(invite, 401, CHALLENGE)
    assert f'username="{login}"' in rig.take("ACK", "INVITE")["Authorization"]


def test_a_proxy_a_stale_nonce_and_the_callee_are_each_answered_once(caplog):
    rig = Rig(auth_user="x7", password="wrong")
    phone, invite = rig.dialled()
    proxy = 'Proxy-Authenticate: Digest realm="edge", qop="auth", nonce='
    for status, header in (407, proxy + '"1"'), (407, proxy + '"2", stale=TRUE'), (401, CHALLENGE):
        phone.respond(invite, status, header)
        invite = rig.take("ACK", "INVITE")
    assert 'nonce="2"' in invite["Proxy-Authorization"] and "nc=00000002" in invite["Proxy-Authorization"]
    phone.respond(invite, 401, CHALLENGE.replace("abc", "new"))
    rig.take("ACK")
    assert rig.news() == [["ended", 2, "rejected", 401]]
    assert "refused the password of x7" in caplog.text


@pytest.mark.parametrize("refusal", [401, 403])
def test_a_call_each_second_does_not_keep_trying_a_refused_password(refusal, caplog):
    rig, tries = Rig(auth_user="x7", password="wrong"), 0
    for leg in range(2, 602, 2):
        rig.dial(leg=leg)
        while rig.sent:
            if (request := rig.sent.pop(0)).kind == "INVITE":
                tries += bool(request["Authorization"])
                rig.phone().respond(request, refusal if request["Authorization"] else 401, CHALLENGE)
        rig.wait(1)
    assert tries == 4
    assert "refused the password of x7" in caplog.text


@pytest.mark.parametrize("first_status", [180, 486])
def test_barred_numbers_do_not_pause_a_password_that_has_worked(first_status):
    rig = Rig(auth_user="x7", password="right")
    for leg, status in enumerate([first_status, *[403] * 5], 1):
        phone, invite = rig.dialled(leg=2 * leg)
        phone.respond(invite, 401, CHALLENGE)
        phone.respond(rig.take("ACK", "INVITE"), status)
        rig.sent.clear()


def test_a_challenge_with_no_password_is_logged(rig, caplog):
    phone, invite = rig.dialled()
    phone.respond(invite, 401, CHALLENGE)
    assert "asks for a password, and none was given" in caplog.text


def test_a_registrar_that_rewrites_the_contact_still_says_how_long_it_lasts():
    rig = Rig(user="trunk")
    rig.agent.start()
    (registrar := rig.phone()).contact = "<sip:trunk@192.0.2.1:40000>;expires=30"
    registrar.respond(rig.take("REGISTER"), 200)
    rig.wait(15)
    rig.take("REGISTER")


def test_the_way_to_the_peer_is_kept_open():
    rig = Rig(from_user="trunk")
    rig.agent.start()
    rig.wait(80)
    assert rig.pings == [(25, PEER), (50, PEER), (75, PEER)]
