"""Whole nodes, with scripted phones at both ends."""

import asyncio
import json
import signal
from collections import Counter

import numpy as np
import pytest

import vadmux
from testbed.phone import Phone, events_in
from testbed.places import CORPUS
from testbed.processes import HOST, free_ports, play_in_time, wait_for
from testbed.sip import SipPhone, sdp
from testbed.sip_trunk import SipTrunk
from tests.support import need
from vadmux.rtp.formats import CODECS, decoded

pytestmark = pytest.mark.slow


def tone(hz, seconds=2):
    return 0.2 * np.sin(2 * np.pi * hz * np.arange(12_000 * seconds) / 12_000)


def pitches(packets, codec="pcmu"):
    """Those that are loud in any packet, to the nearest 100 Hz, with how many packets have each."""
    coding, found = CODECS[codec], Counter()
    decoder = coding.open("r")
    for _, packet in packets:
        if packet[1] & 0x7F == coding.payload_type and (samples := decoded(decoder, packet[12:])).std() > 0.1:
            found[round(50 * int(np.abs(np.fft.rfft(samples)).argmax()), -2)] += 1
    return found


def sent_from(sock, port, packets):
    sock.connect((HOST, port))
    return [(at, data, sock) for at, data, _ in packets]


def connect(ann, bob, ears, offer="0 101", answer="0 101"):
    """Gives each phone's dialog, and the port of the node that it sends to."""
    calling, called = ann.dialog(), bob.dialog()
    calling.request("INVITE", body=sdp(ears[0].getsockname()[1], offer))
    called.respond(invite := bob.expect("INVITE"), 200, body=sdp(ears[1].getsockname()[1], answer))
    calling.acknowledge(accepted := ann.expect(200, of=calling))
    bob.expect("ACK", of=called)
    return (calling, called), (accepted.media_port, invite.media_port)


def test_one_call_from_python_with_a_codec_and_digits_for_each_leg(bench):
    sockets, ears = [bench.udp(), bench.udp()], [bench.udp(), bench.udp()]

    def converse(ann, bob):
        ann.wait_for_trunk()
        (calling, called), ports = connect(ann, bob, ears, "8 96", "9 97")
        ann_says, bob_says = Phone(1), Phone(2)
        said = sent_from(
            ears[0], ports[0], ann_says.say(tone(500), 0, "pcma") + ann_says.send_digit("5", 2.5, 200, 96)
        )
        said += sent_from(
            ears[1], ports[1], bob_says.say(tone(1100), 0, "g722") + bob_says.send_digit("#", 2.5, 200)
        )
        heard = play_in_time(said, ears, 5)
        assert pitches(heard[0], "pcma").most_common(1)[0][0] == 1100
        assert pitches(heard[1], "g722").most_common(1)[0][0] == 500
        digits = [
            events_in((data for _, data in each), kind) for each, kind in zip(heard, (96, 97), strict=True)
        ]
        assert [set(each) for each in digits] == [{"#"}, {"5"}]
        calling.request("INFO", "Content-Type: application/dtmf-relay", body="Signal=7\r\nDuration=120\r\n")
        assert set(events_in((data for _, data in play_in_time([], ears, 2)[1]), 97)) == {"7"}
        ann.expect(200, of=calling)
        for direction, answer in ("sendonly", "recvonly"), ("sendrecv", "sendrecv"):
            calling.request("INVITE", body=sdp(ears[0].getsockname()[1], "8 96", f"a={direction}"))
            calling.acknowledge(ann.expect(200, of=calling))
            passed_on = bob.expect("INVITE")
            assert f"a={direction}" in passed_on.body
            called.respond(passed_on, 200, body=sdp(ears[1].getsockname()[1], "9 97", f"a={answer}"))
            wait_for(
                lambda held=direction == "sendonly": held != bool(play_in_time([], ears, 0.5)[0]), direction
            )
            said = sent_from(ears[0], ports[0], ann_says.say(tone(700), 0, "pcma"))
            assert (700 in pitches(play_in_time(said, ears, 2)[1], "g722")) == (direction == "sendrecv")
        (second := bob.dialog()).request("INVITE", body=sdp(4000))
        assert "no channel" in bob.expect(503, of=second)["Warning"]
        called.request("BYE")
        # The only channel is still being cleared.
        (redial := bob.dialog()).request("INVITE", "Privacy: id", body=sdp(4000))
        calling.respond(ann.expect("BYE"), 200)
        invite = ann.expect("INVITE")
        assert invite["From"].startswith('"Anonymous"')
        assert "Ann" not in repr(invite)
        ann.dialog().respond(invite, 486)
        redial.acknowledge(bob.expect(486, of=redial))

    async def main():
        near, far = (
            {"sip_listen": 0, "sip_peer": sock.getsockname(), "rtp_listen": free_ports(2)} for sock in sockets
        )
        async with vadmux.answer(0, **far) as rx, vadmux.dial(rx.address, **near) as tx:
            phones = [
                SipPhone(sock, node.sip_address.port) for sock, node in zip(sockets, (tx, rx), strict=True)
            ]
            await asyncio.to_thread(converse, *phones)
            await asyncio.to_thread(wait_for, lambda: rx.stats().calls.free_channels, "a free channel")
            assert (tx.stats().calls.ended["hung_up"], rx.stats().calls.refused["no_channel"]) == (1, 1)

    asyncio.run(main())


def test_of_40_calls_on_24_channels_16_get_503_and_a_shutdown_clears_the_rest(bench):
    trunk = SipTrunk(bench, "--talkers", 24, "--bearers", 12, "--activity", 0.9, "--json", channels=24)
    tx, rx = trunk.start(0), trunk.start(1)
    trunk.wait_ready()
    ann, bob, ear = trunk.phone(0), trunk.phone(1), bench.udp()
    calls = [ann.dialog(str(number)) for number in range(40)]
    for number, call in enumerate(calls):
        call.request("INVITE", body=sdp(ear.getsockname()[1] if number == 0 else 9))
    for _ in range(24):
        bob.dialog().respond(bob.expect("INVITE"), 200, body=sdp(9))
    outcomes = [ann.expect(200, 503, of=call) for call in calls]
    for call, outcome in zip(calls, outcomes, strict=True):
        call.acknowledge(outcome)
    assert Counter(each.kind for each in outcomes) == {200: 24, 503: 16}
    assert len({each.media_port for each in outcomes[:24]}) == 24
    (heard,) = play_in_time([], [ear], 3)
    decoder = CODECS["pcmu"].open("r")
    assert max(np.abs(decoded(decoder, packet[12:])).max() for _, packet in heard) < 0.001, "a made-up talker"
    assert tx.stop() == 0
    for phone in ann, bob:
        assert len({phone.expect("BYE")["Call-ID"] for _ in range(24)}) == 24
    rx.stop()
    assert json.loads(rx.log[rx.log.index("{") : rx.log.rindex("}") + 1])["free_channels"] == 24


def test_no_call_is_left_hanging_and_the_next_does_not_hear_it(bench):
    trunk = SipTrunk(bench, "--give-up-seconds", 3, line=["--delay-ms", 20])
    tx, _ = trunk.start(0), trunk.start(1)
    ann, bob = trunk.phone(0), trunk.phone(1)

    def call(ears=None):
        trunk.wait_ready()
        trunk.wait_for_a_channel()
        return connect(ann, bob, ears or [bench.udp(), bench.udp()])[1]

    def expect_byes(*phones):
        for phone in phones:
            phone.dialog().respond(phone.expect("BYE"), 200)

    call()
    trunk.link.popen.send_signal(signal.SIGSTOP)
    expect_byes(ann, bob)
    trunk.link.popen.send_signal(signal.SIGCONT)

    # A node that is killed sends no BYE, so its phone goes on talking.
    old_ear, old_phone = bench.udp(), Phone(7)
    ports = call([old_ear, bench.udp()])
    tx.kill()
    trunk.start(0)
    expect_byes(bob)
    trunk.wait_ready()
    old_talk = sent_from(old_ear, ports[0], old_phone.say(tone(700, 3)))
    play_in_time(old_talk[:5], [], 0.2)
    ports = call(ears := [bench.udp(), bench.udp()])
    heard = play_in_time(old_talk[5:] + sent_from(ears[0], ports[0], Phone(8).say(tone(1300), 1)), ears, 4)
    assert set(pitches(heard[1])) == {1300}


def test_calls_on_a_thin_circuit_are_admitted_carried_and_recorded(bench):
    """Trunk format 3 has room for one talker here, so a second call is refused and a fax fails."""
    records = bench.folder / "calls.jsonl"
    plan = ["--talkers", 2, "--line-kbps", 12, "--codec", "opus", "--admit-freezeout", 0.005]
    trunk = SipTrunk(bench, *plan, channels=2, line=["--line-kbps", 12, "--delay-ms", 280])
    tx, _ = trunk.start(0, "--call-log", records), trunk.start(1)
    trunk.wait_ready()
    ann, bob, ears = trunk.phone(0), trunk.phone(1), [bench.udp(), bench.udp()]
    (calling, _), ports = connect(ann, bob, ears)
    (second := ann.dialog("201")).request("INVITE", body=sdp(4000))
    second.acknowledge(ann.expect(503, of=second))
    phone = Phone(1)
    said = sent_from(ears[0], ports[0], phone.say(tone(2100), 0) + phone.send_digit("5", 2.5, 200))
    heard = play_in_time(said, ears, 5)[1]
    assert pitches(heard).most_common(1)[0][0] == 2100
    assert set(events_in((data for _, data in heard), 101)) == {"5"}
    calling.request("BYE")
    bob.dialog().respond(bob.expect("BYE"), 200)
    assert tx.stop() == 0
    refused, carried = map(json.loads, records.read_text().splitlines())
    assert refused["refused"] and not refused["vbd_failure"]
    assert "a line of 12 kbps has no room" in carried["vbd_failure"]


def test_each_input_from_bug_reports_rings_the_far_phone(bench):
    paths = sorted((CORPUS.parent / "field" / "sip").glob("*.sip"))
    need(paths, "the field inputs")
    trunk, records = SipTrunk(bench), bench.folder / "calls.jsonl"
    _, rx = trunk.start(0), trunk.start(1, "--call-log", records)
    trunk.wait_ready()
    ann, bob = trunk.phone(0), trunk.phone(1)
    for path in paths:
        (calling := ann.dialog()).call_id = f"{path.stem}@127.0.0.1"
        calling.send(path.read_bytes())
        (called := bob.dialog()).respond(invite := bob.expect("INVITE"), 180)
        assert ("RSeq" in repr(ann.expect(180, of=calling))) == (path.stem == "prack")
        assert (invite["Privacy"] == "id") == ("Anonymous" in invite["From"]) == (path.stem == "private")
        assert "Example Caller" not in repr(invite)
        called.respond(invite, 486)
        ann.expect(486, of=calling)
    assert rx.stop() == 0
    assert len(records.read_text().splitlines()) == len(paths)
    assert "Example Caller" not in records.read_text() + rx.log
