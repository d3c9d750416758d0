"""Live nodes with telephone gear: GStreamer's RTP, and a phone that is answered where it calls from."""

import shutil

import numpy as np
from aiortc.rtp import RtcpPacket

from testbed.phone import KEYS, Phone, events_in, keys_in, listen, over_network
from testbed.processes import HOST, free_port, free_ports, likeness, play_in_time, wait_for
from testbed.sounds import tone
from tests.support import need
from vadmux.media.audio import read_audio
from vadmux.media.sample import SAMPLE_CALL
from vadmux.media.wav import WavWriter


def test_a_symmetric_phone_gets_its_keys_back_as_tones_and_events_and_gets_reports(bench):
    """rx sends what it hears to its own listening port, so the call comes back."""
    port, loop, own = free_port(), free_port(), free_ports(2)
    bench.link_port = bench.rx_port
    bench.rx("--rtp-out", loop, "--rtp-listen", loop)
    tx = bench.tx("--rtp-listen", port, "--rtp-symmetric", "--rtp-out-events", "--rtp-event-type", 96)
    rtp, rtcp = bench.udp(own), bench.udp(own + 1)
    rtp.connect((HOST, port))
    tx.wait_until("/readyz")
    phone = Phone()
    packets = phone.say(tone(0.2, 437, 0.01))
    for index, key in enumerate(KEYS):
        packets += phone.press(key, 0.5 + 0.25 * index, 100, payload_type=96)
    (answers,) = play_in_time([(at, data, rtp) for at, data, _ in over_network(packets, 40)], [rtp], 5.5)
    assert events_in([data for _, data in answers], 96) == KEYS
    audio = [
        (index / 50, data, "node") for index, data in enumerate(each for _, each in answers if each[1] == 0)
    ]
    assert keys_in(listen(audio, 6)[0]) == KEYS
    rtcp.settimeout(10)
    report, _ = RtcpPacket.parse(rtcp.recv(1500))
    assert (report.ssrc, report.reports[0].ssrc) == (int.from_bytes(answers[0][1][8:12]), phone.ssrc)
    assert tx.metric("rtp_key_presses_total") == 2 * len(KEYS)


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
