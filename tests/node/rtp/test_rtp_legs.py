"""What SDP can ask of a phone's leg: SRTP, payload types and hold. Real sockets are driven tick by tick."""

import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from aiortc.rtp import RtcpByePacket, RtcpPacket, RtcpRrPacket, RtpPacket
from pylibsrtp import Policy, Session

from testbed.phone import Phone, digits_in, events_in
from testbed.processes import HOST
from testbed.sounds import tone
from tests.node.rtp.driving import LOUD, open_ports, tick, waiting
from vadmux import RtpLeg, VadmuxError
from vadmux.node.rtp import arrivals, ports as module
from vadmux.rtp.sdes import SUITES, CryptoAttribute
from vadmux.transport.address import address_of
from vadmux.units import Verdict


def session(crypto, ssrc_type=Policy.SSRC_ANY_OUTBOUND):
    profiles = {10: Policy.SRTP_PROFILE_AES128_CM_SHA1_80, 4: Policy.SRTP_PROFILE_AES128_CM_SHA1_32}
    return Session(Policy(crypto.key, ssrc_type, srtp_profile=profiles[SUITES[crypto.suite]]))


def attach(ports, peer, channel=0, keys=None, **more):
    leg = RtpLeg(peer and address_of(peer), srtp=keys and tuple(map(str, keys)), **more)
    leg.join(channel, [ports])
    leg.was_attached = True
    return leg


def new_keys(suite="AES_CM_128_HMAC_SHA1_80"):
    return CryptoAttribute.generate(1, suite), CryptoAttribute.generate(1, suite)


def send(sock, port, packets):
    for packet in packets:
        sock.sendto(packet, (HOST, port))


def stamp_no_arrivals(ports, monkeypatch):
    """A digit waits longer on a stream with more jitter, and a busy machine gives each stream its own."""
    receive = ports.receiver.receive

    def all_at_once(data, datagrams):
        datagrams["arrived_s"] = 0
        return receive(data, datagrams)

    monkeypatch.setattr(ports.receiver, "receive", all_at_once)


@pytest.mark.parametrize("mki", [b"", b"\0\0\0\7"], ids=["plain", "mki"])
@pytest.mark.parametrize("suite", SUITES)
def test_srtp_and_srtcp_go_both_ways_beside_a_leg_without_them(bench, port, phone, suite, mki, monkeypatch):
    monkeypatch.setattr(module.Reports, "due", lambda self, seconds: [0])
    ports, (rtp, rtcp), (other, _), (ours, theirs) = (
        open_ports(bench, port),
        phone(),
        phone(),
        new_keys(suite),
    )
    attach(ports, rtp, 0, (ours, replace(theirs, mki=mki)), symmetric=True, out_events=True)
    attach(ports, other, 1)
    stamp_no_arrivals(ports, monkeypatch)
    writer, reader, tag = session(theirs), session(ours, Policy.SSRC_ANY_INBOUND), SUITES[suite]
    caller = Phone()
    said = [data for _, data, _ in caller.say(tone(0.2, 440, 0.5))]
    digit = [data for _, data, _ in caller.send_digit("7", 0.2)]
    heard = []
    for packets in said, digit:
        send(rtp, port, [each[:-tag] + mki + each[-tag:] for each in map(writer.protect, packets)])
        send(other, port + 2, packets)
        for _ in range(30):
            heard.append(ports.speak(5).samples)
            ports.hear(heard[-1])
    np.testing.assert_array_equal(*np.concatenate(heard).T)
    secret, plain = waiting(rtp), waiting(other)
    opened = [reader.unprotect(each) for each in secret]
    assert [each[12:] for each in opened if each[1] & 0x7F == 0] == [each[12:] for each in plain]
    assert (events_in(opened), len(secret[0]), plain[5][12:] in secret[5]) == ("7", 172 + tag, False)
    ports.send_reports()
    report, _ = RtcpPacket.parse(reader.unprotect_rtcp(*waiting(rtcp)))
    assert (report.sender_info.packet_count, report.reports[0].ssrc) == (len(secret), 1)
    bye = writer.protect_rtcp(bytes(RtcpRrPacket(1, [])) + bytes(RtcpByePacket([1])))
    send(rtcp, port + 1, [bye[:-10] + mki + bye[-10:]])
    tick(ports)
    assert (waiting(rtp), ports.counters().srtp_rejected) == ([], 0)


def test_what_is_not_authentic_is_counted_and_never_moves_the_latch(bench, port, phone):
    ports, (rtp, rtcp), (stranger, _), keys = open_ports(bench, port), phone(), phone(), new_keys()
    attach(ports, None, 0, keys, symmetric=True)
    good = list(map(session(keys[1]).protect, LOUD))
    damaged = good[1][:50] + bytes([good[1][50] ^ 1]) + good[1][51:]
    bad = [
        LOUD[0],
        damaged,
        good[2][:-1],
        good[3][:12],
        good[4] + bytes(2000),
        session(keys[0]).protect(LOUD[5]),
    ]
    send(stranger, port, [b"", *bad])
    assert not tick(ports, 6).any()
    assert (ports.counters().srtp_rejected, ports.counters().received) == (6, 0)
    send(rtp, port, good[:5])
    assert tick(ports, 40).any()
    send(stranger, port, good[:5] + LOUD[5:10])
    send(rtcp, port + 1, [bytes(RtcpRrPacket(1, [])) + bytes(RtcpByePacket([1]))])
    assert not tick(ports, 20).any()
    assert (len(waiting(rtp)), waiting(stranger), ports.counters().srtp_rejected) == (30, [], 17)


@pytest.mark.parametrize("change", ["same key", "new key", "new key, same rollover counter"])
def test_a_stream_whose_numbers_have_wrapped_goes_on_in_the_next_leg(bench, port, phone, change):
    ports, (rtp, _), (ours, old) = open_ports(bench, port), phone(), new_keys()
    new = old if change == "same key" else CryptoAttribute.generate()
    old_writer, new_writer = session(old), session(new)
    attach(ports, rtp, 0, (ours, old))
    send(rtp, port, before := list(map(old_writer.protect, LOUD[:20])))
    tick(ports)
    attach(ports, rtp, 0, (ours, new))
    for packet in LOUD[:20] if change != "new key" else ():
        new_writer.protect(packet)
    send(rtp, port, [*map(old_writer.protect, LOUD[20:22]), *map(new_writer.protect, LOUD[22:30])])
    assert tick(ports, 6).any()
    assert (ports.counters().received, ports.counters().srtp_rejected) == (30, 0)
    send(rtp, port, [before[-1], old_writer.protect(LOUD[30])])
    tick(ports)
    assert ports.counters().srtp_rejected == (1 if change == "same key" else 2)


def test_our_stream_lasts_as_long_as_our_key_and_the_next_call_has_neither(bench, port, phone):
    ports, (rtp, rtcp), keys = open_ports(bench, port), phone(), new_keys()
    for peer in rtp, None, rtp:
        attach(ports, peer, 0, keys)
        tick(ports, 4)
    reader = session(keys[0], Policy.SSRC_ANY_INBOUND)
    sent = [RtpPacket.parse(reader.unprotect(each)) for each in waiting(rtp)]
    assert [(each.timestamp - sent[0].timestamp) % 2**32 for each in sent] == [0, 160, 640, 800]
    assert [each.sequence_number - sent[0].sequence_number for each in sent] == [0, 1, 2, 3]
    assert (len({each.ssrc for each in sent}), waiting(rtcp)) == (1, [])
    attach(ports, rtp, 0, (new := CryptoAttribute.generate(), keys[1]))
    tick(ports)
    assert RtcpPacket.parse(reader.unprotect_rtcp(*waiting(rtcp)))[-1].sources == [sent[0].ssrc]
    assert (
        RtpPacket.parse(session(new, Policy.SSRC_ANY_INBOUND).unprotect(*waiting(rtp))).ssrc != sent[0].ssrc
    )
    ports.detach(0)
    attach(ports, rtp)
    send(rtp, port, LOUD[:5])
    assert (tick(ports, 4).any(), {len(each) for each in waiting(rtp)}) == (True, {172})


@pytest.mark.parametrize("codec", ["pcmu", "pcma", "g722"])
def test_each_direction_has_its_own_payload_types(bench, port, phone, codec):
    ports, (rtp, _), caller = open_ports(bench, port), phone(), Phone()
    rtpmap = {110: f"{codec.upper()}/8000", 111: "speex/8000", 112: "PCMU/16000"}
    attach(ports, rtp, codec=codec, out_payload_type=97, rtpmap=rtpmap, event_type=100, out_event_type=120)
    usual = [data for _, data, _ in caller.say(tone(0.2, 440, 0.5), codec=codec)]
    send(rtp, port, [each[:1] + bytes([110]) + each[2:] for each in usual])
    assert abs(np.fft.rfft(tick(ports, 30)[:, 0], 12_000)).argmax() == 440
    assert {each[1] & 0x7F for each in waiting(rtp)} == {97}
    for digit, number in ("1", 100), ("2", 101), ("3", 120), ("4", 111), ("5", 112):
        send(rtp, port, [data for _, data, _ in caller.send_digit(digit, int(digit), payload_type=number)])
    assert digits_in(tick(ports, 80)[:, 0]) == "13"


def test_audio_and_events_cannot_share_a_payload_type(bench, port, phone):
    with pytest.raises(VadmuxError, match="both be sent as payload type 96"):
        attach(open_ports(bench, port), phone()[0], codec="opus", event_type=96, out_events=True)


def test_digits_from_signalling_are_played_in_order_for_as_long_as_was_asked(bench, port):
    ports = open_ports(bench, port)
    leg = attach(ports, None, 1)
    for digit, ms in ("5", 0), ("5", 300), ("d", 100), ("#", 10**12):
        leg.play_digit(digit, ms)
    audio = ports.speak(5)
    assert (audio.has_audio.tolist(), audio.verdicts[0, 1]) == ([False, True], Verdict.SPEECH)
    heard = np.concatenate([audio.samples, *(ports.speak(50).samples for _ in range(60))])[:, 1]
    assert (digits_in(heard), ports.counters().keys_received) == ("55D#", 4)
    assert np.count_nonzero(heard) / 12 == pytest.approx(60 + 300 + 100 + 5000, abs=10)
    for bad in "", "12", "x":
        with pytest.raises(VadmuxError, match="DTMF digit is one of"):
            leg.play_digit(bad)
    leg.close()
    with pytest.raises(VadmuxError, match="attached"):
        leg.play_digit("1")


@pytest.mark.parametrize("info_first", [False, True])
def test_a_digit_that_comes_as_an_event_and_by_signalling_is_played_once(bench, port, phone, info_first):
    ports, (rtp, _), caller, heard = open_ports(bench, port), phone(), Phone(), []
    leg = attach(ports, rtp)
    for start_s in 0, 0.3:
        for by_info in info_first, not info_first:
            if by_info:
                leg.play_digit("8")
            else:
                send(rtp, port, [data for _, data, _ in caller.send_digit("8", start_s)])
            heard.append(tick(ports, 15)[:, 0])
    assert digits_in(np.concatenate(heard)) == "88"


def test_a_held_leg_says_nothing_and_none_of_its_music_follows_it(bench, port, phone):
    ports, (rtp, _), (other, _) = open_ports(bench, port), phone(), phone()
    attach(ports, rtp, held=True).play_digit("1")
    send(rtp, port, LOUD[:20])
    send(other, port + 2, LOUD[:20])
    samples, verdicts, _ = ports.speak(100)
    assert (samples.any(axis=0).tolist(), set(verdicts[:, 0])) == ([False, True], {Verdict.BACKGROUND})
    assert ports.receiver.live().all()
    attach(ports, rtp)
    assert not tick(ports, 10)[:, 0].any()
    send(rtp, port, LOUD[30:])
    assert abs(tick(ports, 4)[:, 0]).max() > 0.4


def test_arrival_times_are_by_the_monotonic_clock(bench, port):
    sock, sockets = bench.udp(port), module.FastestSockets(1)
    with sockets.selector:
        sock.setblocking(False)
        sockets.watch(sock, 0)
        before_s = time.monotonic()
        send(bench.udp(), port, LOUD[:1])
        assert before_s - 1 < sockets.read()[1]["arrived_s"][0] < time.monotonic() + 1


@pytest.mark.parametrize("step_s", [0, -3600, -0.05, 0.05, 86_400])
def test_a_step_of_the_wall_clock_moves_no_arrival(monkeypatch, step_s):
    class Clocks:
        now_s = 5.0

        def monotonic(self):
            return self.now_s

        def time(self):
            return wall(self.now_s)

    def wall(monotonic_s):
        return 1e9 + monotonic_s + step_s * (monotonic_s > 5.03)

    monkeypatch.setattr(arrivals, "time", clocks := Clocks())
    clock = arrivals.ArrivalClock()
    for _ in range(3):
        true_s = clocks.now_s + np.array([0.002, 0.009, 0.011, 0.019])
        clocks.now_s += 0.02
        clock.convert(stamps_s := wall(true_s))
        np.testing.assert_allclose(stamps_s, true_s, atol=1e-6)


@pytest.mark.parametrize("phone_rekeys", [False, True])
def test_a_phone_that_rekeys_after_our_numbers_have_wrapped_still_hears(bench, port, phone, phone_rekeys):
    """With a new key of its own, a phone may start its rollover counter for our stream again."""
    ports, (rtp, _), (ours, theirs) = open_ports(bench, port), phone(), new_keys()
    attach(ports, rtp, 0, (ours, theirs))
    ports.sender.streams["sequence"][0] = 2**16 - 2
    tick(ports, 8)
    readers = [session(ours, Policy.SSRC_ANY_INBOUND) for _ in range(1 + phone_rekeys)]
    before = [RtpPacket.parse(readers[0].unprotect(each)) for each in waiting(rtp)]
    attach(ports, rtp, 0, (ours, CryptoAttribute.generate() if phone_rekeys else theirs))
    tick(ports)
    (packet,) = waiting(rtp)
    for reader in readers:
        assert (RtpPacket.parse(reader.unprotect(packet)).ssrc == before[0].ssrc) != phone_rekeys


@pytest.mark.parametrize("event", ["a re-INVITE", "an RTCP BYE", "a long silence"])
def test_a_signalled_phone_behind_a_nat_is_sent_audio_until_its_call_ends(
    bench, port, phone, event, monkeypatch
):
    """Some phones say BYE at each re-INVITE. One that is held, or suppresses silence, sends no RTP."""
    ports, (rtp, rtcp), (private, _) = open_ports(bench, port), phone(), phone()
    signalled = {"symmetric": True, "sources": [address_of(private)], "signalled": True}
    attach(ports, private, **signalled)
    send(rtp, port, LOUD[:2])
    tick(ports)
    waiting(rtp)
    if event == "a re-INVITE":
        attach(ports, private, held=True, **signalled)
    elif event == "an RTCP BYE":
        send(rtcp, port + 1, [bytes(RtcpRrPacket(1, [])) + bytes(RtcpByePacket([1]))])
    else:
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + 100))
    tick(ports, 4)
    monkeypatch.setattr(module, "time", time)
    assert (len(waiting(rtp)), waiting(private)) == (2, [])
    moved, _ = phone()
    attach(ports, moved, symmetric=True, sources=[address_of(moved)], signalled=True)
    tick(ports, 4)
    assert (waiting(rtp), len(waiting(moved))) == ([], 2)


def test_after_a_reinvite_the_signalled_address_still_shuts_out_other_ports(bench, port, phone):
    ports, (rtp, _), (other, _) = open_ports(bench, port), phone(), phone()
    for packet in LOUD[:2]:
        attach(ports, rtp, sources=[address_of(rtp)], signalled=True)
        send(rtp, port, [packet])
        tick(ports, 100)
    send(other, port, LOUD[2:10])
    assert not tick(ports, 20).any()


def test_a_phone_that_makes_its_stream_inactive_is_still_sent_rtcp(bench, port, phone, monkeypatch):
    """RFC 3264 asks for it, and some gateways end a held call that has no RTCP."""
    ports, (rtp, rtcp) = open_ports(bench, port), phone()
    attach(ports, rtp, sources=[address_of(rtp)])
    send(rtp, port, LOUD[:2])
    tick(ports)
    attach(ports, None, sources=[address_of(rtp)], held=True, signalled=True)
    waiting(rtcp)
    monkeypatch.setattr(module.Reports, "due", lambda self, seconds: [0])
    ports.send_reports()
    assert [type(RtcpPacket.parse(each)[0]) for each in waiting(rtcp)] == [RtcpRrPacket]


@pytest.mark.parametrize("event", ["another leg", "an RTCP BYE", "a long silence"])
def test_sources_alone_do_not_keep_a_phone_that_has_gone(bench, port, phone, event, monkeypatch):
    """A program may give every call the same `sources`, and the last caller must not hear the next."""
    ports, (rtp, rtcp), (peer, _), (pbx, _) = open_ports(bench, port), phone(), phone(), phone()
    limited = {"symmetric": True, "sources": [address_of(pbx)]}
    attach(ports, None if event == "another leg" else peer, **limited)
    send(rtp, port, LOUD[:2])
    tick(ports)
    if event == "another leg":
        attach(ports, peer, **limited)
    elif event == "an RTCP BYE":
        send(rtcp, port + 1, [bytes(RtcpRrPacket(1, [])) + bytes(RtcpByePacket([1]))])
    else:
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + 100))
    waiting(rtp)
    tick(ports, 4)
    monkeypatch.setattr(module, "time", time)
    assert (waiting(rtp), len(waiting(peer))) == ([], 2)
