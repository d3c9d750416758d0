"""Debian's sipp, baresip and Kamailio call through real nodes. Each test has a network with only loopback."""

import functools
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from testbed.places import ROOT
from testbed.processes import HOST, free_port, free_ports, likeness, wait_for
from testbed.sip import SipPhone
from testbed.sip_trunk import Sipp, SipTrunk, outside_namespace
from testbed.softphone import Softphone
from tests.sip.published import start_services
from tests.support import need
from vadmux.media.audio import read_audio
from vadmux.media.sample import SAMPLE_CALL
from vadmux.units import SAMPLE_RATE

pytestmark = pytest.mark.slow

SPEECH = read_audio(SAMPLE_CALL)
ALICE_SAYS, BOB_SAYS = (np.tile(half, 12) for half in np.split(SPEECH, 2))


def in_a_namespace(*programs):
    def wrap(test):
        @functools.wraps(test)
        def run(*arguments, **fixtures):
            for program in "unshare", "ip", *programs:
                need(shutil.which(program), program)
            need(not subprocess.run(["unshare", "--net", "--map-root-user", "true"]).returncode, "namespaces")
            status = outside_namespace(
                "-m",
                "pytest",
                "-q",
                "-p",
                "no:cacheprovider",
                f"{test.__code__.co_filename}::{test.__name__}",
            )
            assert not status
            if status is None:
                test(*arguments, **fixtures)

        return run

    return wrap


def crossed(heard, said, not_said):
    """The best of it, since a busy machine makes holes. A vowel of the same voice can be nearly as alike."""
    alike, unlike = (likeness(heard, each[: 16 * SAMPLE_RATE]) for each in (said, not_said))
    return np.sum(alike > np.maximum(unlike, 0.85)) >= 2 and not np.any(unlike > np.maximum(alike, 0.85))


@in_a_namespace("sipp")
def test_sipp_calls_both_ways_at_once(bench):
    trunk = SipTrunk(bench, "--talkers", 128, "--bearers", 24, channels=128)
    for side in 0, 1:
        trunk.start(side)
    trunk.wait_ready()
    callees = [Sipp(bench, "uas", port, "-m", 60) for port in trunk.peer_ports]
    callers = [
        Sipp(bench, "uac", free_port(), "-m", 60, "-r", 20, "-d", 500, f"{HOST}:{port}")
        for port in trunk.sip_ports
    ]
    assert [each.outcome(90) for each in callers + callees] == [(60, 0)] * 4


@in_a_namespace("baresip")
def test_two_softphones_beside_40_talkers_and_a_bulk_transfer(bench):
    options = "--talkers", 41, "--bearers", 24, "--activity", 0.4
    trunk = SipTrunk(bench, *options, channels=41, line=["--bearers", 24, "--delay-ms", 40])
    data_in, data_out = free_port(), free_port()
    trunk.start(0, "--data-listen", data_in)
    rx = trunk.start(1, "--data-connect", data_out)
    trunk.wait_ready()
    for role, port in ("sink", data_out), ("source", data_in):
        bench.start(role, [sys.executable, "-m", "vadmux.node.traffic", role, f"{HOST}:{port}"])
    alice = Softphone(bench, "alice", trunk.peer_ports[0], ALICE_SAYS)
    bob = Softphone(bench, "bob", trunk.peer_ports[1], BOB_SAYS, "g722")

    def ring():
        alice.command("dial", f"sip:bob@{HOST}:{trunk.sip_ports[0]}")
        assert bob.expect("CALL_INCOMING")["peeruri"].startswith("sip:alice@")
        alice.expect("CALL_RINGING")

    def packets_in(seconds):
        before = trunk.nodes[0].metric("rtp_packets_total", direction="sent")
        time.sleep(seconds)
        return trunk.nodes[0].metric("rtp_packets_total", direction="sent") - before

    ring()
    alice.command("hangup")
    bob.expect("CALL_CLOSED")
    ring()
    bob.command("hangup")
    assert "486" in alice.expect("CALL_CLOSED")["param"]
    ring()
    bob.command("accept")
    alice.expect("CALL_ESTABLISHED")
    wait_for(lambda: packets_in(1), "audio")
    for phone, listener, digits in (alice, bob, "1#"), (bob, alice, "9*"):
        for digit in digits:
            phone.command("sndcode", digit)
            assert listener.expect("CALL_DTMF_START")["param"] == digit
            listener.expect("CALL_DTMF_END")
    alice.command("hold")
    wait_for(lambda: not packets_in(1), "the hold")
    alice.command("resume")
    wait_for(lambda: packets_in(1), "audio again")
    time.sleep(8)
    bob.command("hangup")
    alice.expect("CALL_CLOSED")
    last = slice(-8 * SAMPLE_RATE, None)
    assert crossed(bob.heard()[last], ALICE_SAYS, BOB_SAYS)
    assert crossed(alice.heard()[last], BOB_SAYS, ALICE_SAYS)
    assert rx.metric("data_bytes_total", direction="received") > 200_000


@in_a_namespace("baresip", "kamailio")
def test_calls_through_kamailio_with_registration_digest_and_record_route(bench):
    trunk = SipTrunk(bench)
    pbx, bob_port = f"{HOST}:{trunk.peer_ports[1]}", free_ports(2)
    settings = ["-f", Path(__file__).with_name("kamailio.cfg"), "-l", f"udp:{pbx}", "-Y", bench.folder]
    kamailio = bench.start("kamailio", ["kamailio", "-DD", "-E", "-m", 16, *settings])
    bench.callback(kamailio.stop)  # its workers would outlive a kill
    (bench.folder / "password").write_text("secret\n")
    trunk.start(0)
    rx = trunk.start(1, "--sip-register", "trunk", "--sip-password-file", bench.folder / "password")
    alice = Softphone(bench, "alice", trunk.peer_ports[0], ALICE_SAYS)
    bob = Softphone(bench, "bob", bob_port, BOB_SAYS, account=f"<sip:bob@{pbx}>;auth_pass=secret")
    trunk.wait_ready()
    wait_for(lambda: "registered as trunk@" in rx.log and "registered bob" in kamailio.log, "registrations")
    for caller, callee, uri in (
        (bob, alice, f"sip:alice@{pbx}"),
        (alice, bob, f"sip:bob@{HOST}:{trunk.sip_ports[0]}"),
    ):
        trunk.wait_for_a_channel()
        caller.command("dial", uri)
        callee.expect("CALL_INCOMING")
        callee.command("accept")
        caller.expect("CALL_ESTABLISHED")
        time.sleep(6 if caller is alice else 1)
        alice.command("hangup")
        for phone in alice, bob:
            phone.expect("CALL_CLOSED")
    assert crossed(bob.heard(), ALICE_SAYS, BOB_SAYS)
    assert crossed(alice.heard(), BOB_SAYS, ALICE_SAYS)
    assert rx.stop() == 0
    assert "authenticated INVITE of trunk" in kamailio.log
    assert f"routed ACK from port {trunk.sip_ports[1]}" in kamailio.log
    assert kamailio.log.count(f"routed BYE from port {trunk.sip_ports[1]}") >= 2
    assert "registered trunk with Expires 0" in kamailio.log


def first_call(bench, start_trunk, *phone_options):
    """The commands of docs/guides/first-call.md, in a folder that stands for the checkout."""
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/guides/first-call.md").read_text(), re.DOTALL)
    _, speech, nodes, phones, _ = blocks
    for name in "vadmux", "examples":
        (bench.folder / name).symlink_to(ROOT / name)
    subprocess.run(["sh", "-ec", speech], cwd=bench.folder, check=True)
    start_trunk([[sys.executable, "-m", *shlex.split(line)] for line in nodes.splitlines()])
    for port in 5062, 5064:
        SipPhone(bench.udp(), port).wait_for_trunk()
    started = []
    for name, line in zip(("bob", "alice"), phones.splitlines(), strict=True):
        # It wants a terminal, as a user has.
        ours, theirs = os.openpty()
        for descriptor in ours, theirs:
            bench.callback(os.close, descriptor)
        started.append(
            bench.start(name, [*shlex.split(line), *phone_options], cwd=bench.folder, stdin=theirs)
        )
        wait_for(lambda: "baresip is ready" in started[-1].log, name)
    for phone in started:
        wait_for(lambda phone=phone: "terminated" in phone.log, "the call's end")
        assert "Call established" in phone.log
        phone.stop()
    out = bench.folder / "out"
    alice_said, bob_said = read_audio(out / "alice.wav"), read_audio(out / "bob.wav")[2 * SAMPLE_RATE :]
    assert crossed(read_audio(*out.glob("bob/dump-*-dec.wav")), alice_said, bob_said)
    assert crossed(read_audio(*out.glob("alice/dump-*-dec.wav")), bob_said, alice_said[: 13 * SAMPLE_RATE])


@in_a_namespace("baresip", "sox")
def test_the_newcomers_page_as_it_is_written(bench):
    first_call(bench, lambda commands: [bench.start(each[3], each) for each in commands])


@in_a_namespace("baresip", "sox", "nsenter")
def test_the_newcomers_page_with_the_compose_services(bench):
    first_call(bench, lambda _: start_services(bench), "-n", "docker0")
