"""Live nodes with telephone gear: GStreamer's RTP, FFmpeg's SRTP, and a symmetric phone."""

import asyncio
import base64
import itertools
import shutil
import signal

import numpy as np
import pytest
from aiortc.rtp import RtcpByePacket, RtcpPacket

import vadmux
from testbed.phone import Phone, events_in
from testbed.processes import HOST, free_port, free_ports, likeness, play_in_time, wait_for
from testbed.sounds import tone
from tests.support import need
from vadmux.media.audio import read_audio
from vadmux.media.sample import SAMPLE_CALL
from vadmux.media.wav import WavWriter
from vadmux.rtp.sdes import CryptoAttribute


def write_speech(path):
    said = read_audio(SAMPLE_CALL)[6000:36_000]
    with path.open("wb") as file, WavWriter(file) as wav:
        wav.write(said)
    return said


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
    said = write_speech(tmp_path / "said.wav")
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


@pytest.mark.slow
def test_gstreamer_speaks_opus_with_dtx_and_hears_opus(bench, tmp_path):
    need(shutil.which("gst-launch-1.0"), "GStreamer")
    port, ear_port, said = free_port(), free_ports(2), write_speech(tmp_path / "said.wav")
    bench.link_port = bench.rx_port
    caps = "application/x-rtp,media=audio,encoding-name=OPUS,clock-rate=48000,payload=96"
    listening = f"""udpsrc address={HOST} port={ear_port} caps={caps} ! rtpopusdepay ! opusdec
        ! audioconvert ! wavenc ! filesink location=heard.wav buffer-mode=unbuffered"""
    ear = bench.start("ear", ["gst-launch-1.0", "-e", *listening.split()], cwd=tmp_path)
    rx = bench.rx("--rtp-out", ear_port, "--rtp-codec", "opus")
    tx = bench.tx("--rtp-listen", port, "--rtp-codec", "opus").wait_until("/readyz")
    wait_for(lambda: "PLAYING" in ear.log, "GStreamer to listen")
    speaking = f"""filesrc location=said.wav ! wavparse ! audioresample ! audio/x-raw,rate=48000
        ! opusenc audio-type=voice bitrate=24000 dtx=true frame-size=40 ! rtpopuspay dtx=true
        ! udpsink host={HOST} port={port} bind-address={HOST}"""
    phone = bench.start("phone", ["gst-launch-1.0", *speaking.split()], cwd=tmp_path)
    assert phone.popen.wait(60) == 0, phone.log
    wait_for(lambda: tx.metric("rtp_buffer_seconds") == 0, "the last packet")
    assert (tx.metric("rtp_ignored_packets_total"), rx.stop(), ear.stop(signal.SIGINT)) == (0, 0, 0)
    assert np.median(likeness(said, read_audio(tmp_path / "heard.wav"))) > 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("suite", "codec", "encoding"),
    [("AES_CM_128_HMAC_SHA1_80", "opus", "opus/48000/2"), ("AES_CM_128_HMAC_SHA1_32", "pcmu", "PCMU/8000")],
)
def test_ffmpeg_speaks_and_hears_srtp(bench, tmp_path, suite, codec, encoding):
    """FFmpeg's SRTP is its own, and shares nothing with libsrtp."""
    need(shutil.which("ffmpeg"), "FFmpeg")
    port, ear_port, said = free_ports(2), free_ports(2), write_speech(tmp_path / "said.wav")
    near_key, far_key, phone_key = (CryptoAttribute.generate(1, suite) for _ in range(3))
    (tmp_path / "ear.sdp").write_text(
        f"v=0\nc=IN IP4 {HOST}\nm=audio {ear_port} RTP/SAVP 120\n"
        f"a=rtpmap:120 {encoding}\na=crypto:{far_key}\n"
    )
    listening = f"ffmpeg -protocol_whitelist file,udp,rtp,srtp -localaddr {HOST} -i ear.sdp heard.wav"
    # In SRTCP, FFmpeg gives the _32 suite its proper tag of 10 bytes only under this other name.
    ffmpeg_suite = suite.replace("AES_CM_128", "SRTP_AES128_CM")
    encoder = "libopus" if codec == "opus" else "pcm_mulaw -ar 8000"
    speaking = f"""ffmpeg -re -stream_loop 1 -i said.wav -c:a {encoder}
        -f rtp -payload_type 110 -srtp_out_suite {ffmpeg_suite}
        -srtp_out_params {base64.b64encode(phone_key.key).decode()} srtp://{HOST}:{port}?localaddr={HOST}"""

    async def call():
        async with (
            vadmux.answer(f"{HOST}:0", rtp_listen=f"{HOST}:{free_ports(2)}") as far,
            vadmux.dial(far.address, rtp_listen=f"{HOST}:{port}") as near,
        ):
            near.channels[0].attach(
                vadmux.RtpLeg(rtpmap={110: encoding}, srtp=(str(near_key), str(phone_key)))
            )
            keys = str(far_key), str(phone_key)
            far.channels[0].attach(vadmux.RtpLeg((HOST, ear_port), codec, out_payload_type=120, srtp=keys))
            ear = bench.start("ear", listening.split(), cwd=tmp_path)
            await asyncio.to_thread(wait_for, lambda: "Output #0" in ear.log, "FFmpeg to listen")
            phone = bench.start("phone", speaking.split(), cwd=tmp_path)
            assert await asyncio.to_thread(phone.popen.wait, 60) == 0, phone.log
            await asyncio.to_thread(ear.stop, signal.SIGINT)
            return near.stats().rtp

    counters = asyncio.run(call())
    assert (counters.received > 20, counters.srtp_rejected, counters.ignored) == (True, 0, 0)
    assert np.median(likeness(said, read_audio(tmp_path / "heard.wav"))) > 0.8
