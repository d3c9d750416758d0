"""A node's RTP ports, with real sockets on loopback, driven tick by tick and not by a clock."""

import socket

import numpy as np
import pytest
from aiortc.rtp import RtcpByePacket, RtcpPacket, RtcpRrPacket, RtpPacket

from testbed.phone import DIGITS, Phone, digits_in, events_in, listen, over_network
from testbed.processes import HOST, free_ports
from testbed.sounds import tone
from tests.node.rtp.driving import LOUD, TICK, open_ports, tick, waiting
from vadmux import VadmuxError, simulate
from vadmux.codec.dtmf import dtmf_tones
from vadmux.node.rtp import ports as module
from vadmux.node.rtp.ports import RtpPorts
from vadmux.node.rtp.settings import RtpSettings
from vadmux.transport.address import Address, address_of


def test_each_leg_has_its_own_peer_codec_and_event_type(bench, port, phone):
    ports, ears = open_ports(bench, port), [phone()[0], phone()[0]]
    assert not ports.sends
    ports.attach(0, address_of(ears[0]), "pcma", False, 96, True)
    ports.attach(1, address_of(ears[1]), "g722", False, 97, True)
    assert ports.sends
    for channel, ear in enumerate(ears):
        for key, event_type in ("1", 96), ("2", 97):
            for _, data, _ in Phone().send_digit(key, 0, payload_type=event_type):
                ear.sendto(data, (HOST, port + 2 * channel))
    for _ in range(30):
        ports.hear(ports.speak(5)[0])
    for ear, own_port, types, key in (ears[0], port, (8, 96), "1"), (ears[1], port + 2, (9, 97), "2"):
        assert ear.recvfrom(1500)[1] == (HOST, own_port)
        packets = waiting(ear)
        assert ({packet[1] & 0x7F for packet in packets}, events_in(packets, types[1])) == (set(types), key)


@pytest.mark.parametrize("codec", ["pcmu", "g722"])
def test_nothing_of_a_detached_call_reaches_the_next(bench, port, phone, codec):
    ports, (old, old_rtcp), (new, _) = open_ports(bench, port), phone(), phone()
    ports.attach(1, address_of(old), codec, True, 101, True)
    for packet in LOUD[:10]:
        old.sendto(packet, (HOST, port + 2))
    assert abs(tick(ports, 6)).max() > 0.4
    ports.hear(np.tile(dtmf_tones(5, -3, 0, 9 * 120)[:, None], 2))
    ports.detach(1)
    first = RtpPacket.parse(waiting(old)[0])
    assert RtcpPacket.parse(waiting(old_rtcp)[-1])[-1].sources == [first.ssrc]
    for packet in LOUD[10:20]:
        new.sendto(packet, (HOST, port + 2))
    assert not tick(ports).any()
    ports.hear(np.tile(dtmf_tones(5, -3, 0, 8 * 120)[:, None], 2))
    ports.attach(1, address_of(new), codec, True, 101, True)
    for packet in LOUD[20:30]:
        old.sendto(packet, (HOST, port + 2))
    assert not tick(ports, 20).any()
    packets = waiting(new)
    assert (waiting(old), {len(packet) for packet in packets}) == ([], {172})
    assert [RtpPacket.parse(packet).marker for packet in packets] == [1] + [0] * 9
    assert RtpPacket.parse(packets[0]).ssrc != first.ssrc
    heard, *_ = listen([(index / 50, data, "node") for index, data in enumerate(packets)], 0.22)
    assert abs(heard).max() < 0.001


def test_a_leg_that_is_replaced_keeps_its_phone(bench, port, phone):
    ports, (rtp, _), (stated, _) = open_ports(bench, port, symmetric=True), phone(), phone()
    rtp.sendto(LOUD[0], (HOST, port))
    tick(ports)
    ports.attach(0, address_of(stated), "pcma", True, 101, False)
    rtp.sendto(LOUD[1], (HOST, port))
    tick(ports)
    assert ([packet[1] for packet in waiting(rtp)], waiting(stated)) == ([0x80, 0x88], [])


@pytest.mark.parametrize("host", [HOST, "::1"])
def test_a_node_that_does_not_listen_sends_to_a_leg_and_says_bye_when_it_stops(host):
    with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM) as rtcp:
        try:
            rtcp.bind((host, (port := free_ports(2)) + 1))
        except OSError:
            pytest.skip("needs IPv6 on loopback")
        with socket.socket(rtcp.family, socket.SOCK_DGRAM) as ear, RtpPorts(RtpSettings(), 2) as ports:
            ear.bind((host, port))
            ports.attach(1, Address(host, port), "pcmu", False, 101, False)
            ports.hear(np.tile(TICK, (4, 1)))
            assert (ports.speak(5), len(waiting(ear)), ports.counters().sent) == (None, 2, 2)
        report, _, bye = RtcpPacket.parse(*waiting(rtcp))
        assert (report.sender_info.packet_count, bye.sources) == (2, [report.ssrc])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"peer": Address("localhost", 4000)}, "numeric"),
        ({"peer": Address("::1", 4000)}, "rtp_listen can reach"),
        ({"peer": Address(HOST, 0)}, "port"),
        ({"codec": "speex"}, "one of"),
        ({"out_payload_type": 128}, "between 0 and 127"),
        ({"rtpmap": {128: "opus/48000/2"}}, "between 0 and 127"),
        ({"srtp": ("1 NULL_HMAC_SHA1_80 inline:", "")}, "SRTP suite"),
        ({"event_type": 8}, "between 96 and 127"),
        ({"channel": 2}, "channel"),
    ],
)
def test_a_leg_that_cannot_work_is_refused_and_the_call_goes_on(bench, port, phone, change, cause):
    ports, (ear, _) = open_ports(bench, port), phone()
    leg = {"channel": 0, "peer": address_of(ear), "codec": "pcmu", "event_type": 101}
    ports.attach(**leg, symmetric=False, events_out=False)
    with pytest.raises(VadmuxError, match=cause):
        ports.attach(**leg | change, symmetric=False, events_out=False)
    tick(ports)
    assert len(waiting(ear)) == 1


@pytest.mark.parametrize("above", [0, 1])
def test_a_symmetric_phone_gets_nothing_after_its_bye(bench, port, phone, above, monkeypatch):
    ports, (rtp, rtcp) = open_ports(bench, port, symmetric=True), phone()
    monkeypatch.setattr(module.Reports, "due", lambda self, seconds: [0, 1])
    rtp.sendto(b"", (HOST, port + 2))
    tick(ports)
    rtp.sendto(LOUD[0], (HOST, port + 2))
    tick(ports)
    ports.send_reports()
    assert (len(waiting(rtp)), rtcp.recvfrom(1500)[1]) == (2, (HOST, port + 3))
    rtcp.sendto(bytes(RtcpRrPacket(1, [])) + bytes(RtcpByePacket([1])), (HOST, port + 2 + above))
    rtp.sendto(LOUD[1], (HOST, port + 2))
    tick(ports)
    ports.send_reports()
    ports.close()
    assert waiting(rtp) == waiting(rtcp) == []


def test_the_port_above_may_be_taken(bench, port, phone, caplog):
    other, (rtp, _) = bench.udp(port + 1), phone()
    ports = open_ports(bench, port, symmetric=True)
    rtp.sendto(LOUD[0], (HOST, port))
    tick(ports)
    assert (len(waiting(rtp)), waiting(other)) == (1, [])
    assert f"{port + 1}" in caplog.text


def test_a_flood_is_read_a_part_at_a_time_and_long_datagrams_do_no_harm(bench, port):
    ports, sender = open_ports(bench, port), bench.udp()
    packets = [data for _, data, _ in Phone().say(tone(1.2, 440, 0.5), packet_ms=10)]
    for packet in [bytes(9000), *packets]:
        sender.sendto(packet, (HOST, port))
    ports.speak(5)
    assert 0 < ports.counters().received < len(packets)
    ports.speak(5)
    assert ports.counters().received == len(packets)


def test_a_symmetric_phone_gets_its_keys_back_as_tones_and_events(bench, port, phone):
    """They cross the line, go round by RTP at the far end, and cross it again."""
    ports, (rtp, _) = open_ports(bench, port, symmetric=True, events_out=True, event_type=96), phone()
    caller, answers = Phone(), []
    packets = caller.say(tone(0.2, 437, 0.01))
    for index, key in enumerate(DIGITS):
        packets += caller.send_digit(key, 0.5 + 0.25 * index, 100, payload_type=96)
    packets = sorted(over_network(packets, 40))
    said = []
    for now in np.arange(0, 5, 0.01):
        while packets and packets[0][0] <= now:
            rtp.sendto(packets.pop(0)[1], (HOST, port))
        said.append(ports.speak(5)[0][:, 0])
    there = simulate(np.concatenate(said)).samples
    back = simulate(listen(Phone().say(there), 5)[0]).samples
    for block in back.reshape(-1, 120, 1):
        ports.hear(np.tile(block, 2))
        answers += waiting(rtp)
    audio = [each for each in answers if each[1] & 0x7F == 0]
    assert events_in(answers, 96) == DIGITS
    assert (
        digits_in(listen([(index / 50, data, "node") for index, data in enumerate(audio)], 5.2)[0]) == DIGITS
    )
    assert ports.counters().keys_sent == ports.counters().keys_received == len(DIGITS)


def test_hanging_up_a_replaced_leg_leaves_the_new_one_alone(bench, port, phone):
    ports, (ear, _) = open_ports(bench, port), phone()
    hang_ups = [ports.attach(0, address_of(ear), "pcmu", False, 101, False) for _ in range(2)]
    for hang_up, packets in zip(hang_ups, (1, 0), strict=True):
        hang_up()
        tick(ports)
        assert len(waiting(ear)) == packets
