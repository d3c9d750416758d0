"""Live nodes with telephone gear: GStreamer's RTP, and a phone that is answered where it calls from."""

import itertools
import shutil

import numpy as np
import pytest
from aiortc.rtp import RtcpByePacket, RtcpPacket

from testbed.phone import Phone, events_in
from testbed.processes import HOST, free_port, free_ports, likeness, play_in_time, wait_for
from testbed.sounds import tone
from tests.support import need
from vadmux.media.audio import read_audio
from vadmux.media.sample import SAMPLE_CALL
from vadmux.media.wav import WavWriter


def test_a_symmetric_phone_gets_a_key_back_and_reports_and_a_bye(bench):
    """rx sends what it hears to its own listening port, so the call comes back.

    A node that is held up may skip a key or cut it in two, so here one is pressed until it returns.
    test_rtp_ports.py has all 16 return once each, on a simulated clock.
    """
    port, loop, own = free_ports(2), free_port(), free_ports(2)
    bench.link_port = bench.rx_port
    bench.rx("--rtp-out", loop, "--rtp-listen", loop)
    tx = bench.tx("--rtp-listen", port, "--rtp-symmetric", "--rtp-out-events", "--rtp-event-type", 96)
    rtp, rtcp = bench.udp(own), bench.udp(own + 1)
    rtp.connect((HOST, port))
    tx.wait_until("/readyz")
    phone, turns, answers, reports = Phone(), itertools.count(), [], []

    def press_once_more():
        start = next(turns) / 2
        packets = phone.say(tone(0.2, 437, 0.01), start) + phone.send_digit(
            "7", start + 0.3, 100, payload_type=96
        )
        heard = play_in_time([(at - start, data, rtp) for at, data, _ in packets], [rtp, rtcp], 0.5)
        answers.extend(data for _, data in heard[0])
        reports.extend(report for _, data in heard[1] if (report := RtcpPacket.parse(data)[0]).reports)
        return reports and events_in(answers, 96)

    assert set(wait_for(press_once_more, "a key and a report")) == {"7"}
    ssrc = int.from_bytes(answers[0][8:12])
    assert (reports[0].ssrc, reports[0].reports[0].ssrc) == (ssrc, phone.ssrc)
    assert all(tx.metric("rtp_key_presses_total", direction=way) for way in ("sent", "received"))
    assert tx.stop() == 0
    rtcp.settimeout(10)
    while not isinstance(last := RtcpPacket.parse(rtcp.recv(1500))[-1], RtcpByePacket):
        pass
    assert last.sources == [ssrc]


@pytest.mark.slow
def test_gstreamer_calls_and_is_followed_by_another_sender(bench, tmp_path):
    need(shutil.which("gst-launch-1.0"), "GStreamer")
    port, heard = free_port(), tmp_path / "heard.wav"
    bench.link_port = bench.rx_port
    rx = bench.rx("--audio-out", heard)
    tx = bench.tx("--rtp-listen", port).wait_until("/readyz")
    said = read_audio(SAMPLE_CALL)[6000:36_000]
    with (tmp_path / "said.wav").open("wb") as file, WavWriter(file) as wav:
        wav.write(said)
    for law in "mulawenc ! rtppcmupay", "alawenc ! rtppcmapay":
        pipeline = f"""filesrc location=said.wav ! wavparse ! audioresample ! audio/x-raw,rate=8000
            ! {law} min-ptime=30000000 max-ptime=30000000
            ! udpsink host={HOST} port={port} bind-address={HOST}"""
        phone = bench.start("phone", ["gst-launch-1.0", *pipeline.split()], cwd=tmp_path)
        assert phone.popen.wait(60) == 0, phone.log
    wait_for(lambda: tx.metric("rtp_buffer_seconds") == 0, "the last packet")
    assert (tx.metric("rtp_sender_changes_total"), tx.metric("rtp_lost_packets_total")) == (1, 0)
    assert rx.stop() == 0
    for half in np.array_split(np.trim_zeros(read_audio(heard)), 2):
        assert np.median(likeness(said, half)) > 0.9
