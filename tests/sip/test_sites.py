"""Whole sites: softphones that register with the nodes, and Kamailio as Debian ships it."""

import shutil
import time
from pathlib import Path

import pytest

from testbed.certificates import self_signed
from testbed.linphone import Linphone
from testbed.processes import HOST, free_port, free_ports, wait_for
from testbed.sip import sdp
from testbed.sip_trunk import SipTrunk
from testbed.softphone import Softphone
from tests.sip.test_peers import ALICE_SAYS, BOB_SAYS, crossed, in_a_namespace

pytestmark = pytest.mark.slow


@in_a_namespace("baresip", "linphonec")
def test_linphone_and_baresip_register_call_send_digits_hold_and_hang_up(bench):
    trunk, tls_port = SipTrunk(bench), free_port()
    (users := bench.folder / "users").write_text("lin:one\nbob:two\ncarl:three\n")
    certificate = self_signed(bench.folder / "node.pem", HOST)
    tx = trunk.start(0, "--sip-users", users)
    rx = trunk.start(1, "--sip-users", users, "--sip-tls-listen", tls_port, "--sip-tls-cert", certificate)
    trunk.wait_ready()
    near, far = f"{HOST}:{trunk.sip_ports[0]}", f"{HOST}:{tls_port};transport=tls"
    lin = Linphone(bench, ALICE_SAYS)
    lin.command(f"register sip:lin@{near} sip:{near} one")
    secure = [f"sip_cafile {certificate}", "module srtp.so"]
    account = f"<sip:bob@{far}>;auth_pass=two;mediaenc=srtp-mand"
    bob = Softphone(bench, "bob", free_ports(2), BOB_SAYS, account=account, settings=secure)
    carl = Softphone(
        bench, "carl", free_ports(2), BOB_SAYS, account=f"<sip:carl@{near};transport=tcp>;auth_pass=three"
    )
    wait_for(lambda: (tx.metric("sip_phones"), rx.metric("sip_phones")) == (2, 1), "the registrations")

    def wait_for_held(calls):
        wait_for(lambda: tx.metric("calls_held") == rx.metric("calls_held") == calls, f"{calls} held")

    lin.command(f"call sip:bob@{near}")
    assert bob.expect("CALL_INCOMING")["peeruri"].startswith("sip:lin@")
    bob.command("accept")
    lin.expect("Media streams established")
    time.sleep(5)
    lin.command("5")
    assert bob.expect("CALL_DTMF_START")["param"] == "5"
    bob.command("sndcode", "9")
    lin.expect("Receiving tone 9")
    lin.command("terminate")
    bob.expect("CALL_CLOSED")
    assert "SRTP is Enabled" in bob.process.log and rx.metric("srtp_rejected_packets_total") == 0
    assert crossed(bob.heard(), ALICE_SAYS, BOB_SAYS)
    assert crossed(lin.heard(), BOB_SAYS, ALICE_SAYS)

    bob.command("dial", f"sip:lin@{far}")
    lin.expect("Receiving new incoming call")
    lin.command("answer")
    bob.expect("CALL_ESTABLISHED")
    bob.command("hold")
    lin.expect("has been paused by")
    wait_for_held(1)
    bob.command("resume")
    lin.expect("Media streams established")
    wait_for_held(0)
    lin.command("pause")
    lin.expect("is now paused")
    wait_for_held(1)
    lin.command("resume")
    wait_for_held(0)
    bob.command("hangup")
    lin.expect("ended")

    # These two are at one node, one on UDP and one on TCP.
    lin.command(f"call sip:carl@{near}")
    carl.expect("CALL_INCOMING")
    carl.command("accept")
    lin.expect("Media streams established")
    carl.expect("CALL_ESTABLISHED")
    carl.command("hangup")
    lin.expect("ended")
    assert tx.metric("calls_answered_total") == 2


@in_a_namespace("baresip", "kamailio")
def test_debians_kamailio_over_udp(bench):
    call_through_kamailio(bench, "udp")


@in_a_namespace("baresip", "kamailio")
def test_debians_kamailio_over_tcp(bench):
    call_through_kamailio(bench, "tcp")


def call_through_kamailio(bench, transport):
    """With authentication on, and two phones on one account."""
    trunk, tables = SipTrunk(bench), bench.folder / "tables"
    pbx = f"{HOST}:{trunk.peer_ports[1]}"
    tables.mkdir()
    for name in "version", "subscriber":
        shutil.copy(Path("/usr/share/kamailio/dbtext/kamailio", name), tables)
    with (tables / "subscriber").open("a") as rows:
        rows.write(f"1:trunk:{HOST}:secret:x:x\n2:bob:{HOST}:other:x:x\n")
    switches = ["-A", "WITH_AUTH", "-A", f'DBURL="text://{tables}"', "--loadmodule=db_text.so"]
    places = ["-f", "/etc/kamailio/kamailio.cfg", "-l", pbx, "-Y", bench.folder]
    kamailio = bench.start(
        "kamailio", ["kamailio", "-DD", "-E", "-n", 1, "-N", 1, "-m", 32, *switches, *places]
    )
    bench.callback(kamailio.stop)  # its workers would outlive a kill
    (bench.folder / "password").write_text("secret\n")
    login = ["--sip-register", "trunk", "--sip-password-file", bench.folder / "password"]
    trunk.start(0)
    rx = trunk.start(1, *login, "--sip-from-user", "trunk", "--sip-transport", transport)
    trunk.wait_ready()
    account, ann = f"<sip:bob@{pbx}>;auth_pass=other;answermode=auto", trunk.phone(0)
    phones = [Softphone(bench, name, free_ports(2), BOB_SAYS, account=account) for name in ("desk", "mobile")]
    wait_for(lambda: all("200 OK" in each.process.log for each in phones), "the phones' registrations")
    wait_for(lambda: rx.metric("sip_registered"), "the node's registration")

    # Both phones answer at once. One keeps the call, whether the other is cancelled or hung up on.
    (call := ann.dialog("bob")).request("INVITE", body=sdp(9))
    call.acknowledge(ann.expect(200, of=call))
    wait_for(lambda: any("CALL_CLOSED" in str(each.events) for each in phones), "one phone to lose")
    (winner,) = [each for each in phones if "CALL_CLOSED" not in str(each.events)]
    winner.expect("CALL_ESTABLISHED")
    time.sleep(1)
    assert rx.metric("calls", state="answered") == 1
    call.request("BYE")
    winner.expect("CALL_CLOSED")

    winner.command("dial", f"sip:trunk@{pbx}")
    (call := ann.dialog()).respond(invite := ann.expect("INVITE"), 200, body=sdp(9))
    assert "sip:bob@" in invite["From"]
    winner.expect("CALL_ESTABLISHED")
    winner.command("hangup")
    call.respond(ann.expect("BYE", of=call), 200)
