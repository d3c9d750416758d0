"""tx, link and rx as separate processes, in real time."""

import functools
import http.server
import json
import os
import random
import resource
import shutil
import signal
import socket
import subprocess
import sys
import time
import wave

import numpy as np
import pytest

from testbed.processes import HOST, fetch, free_port, in_background, likeness, read_to_end, wait_for
from tests.support import need
from vadmux.media.audio import read_audio
from vadmux.media.sample import SAMPLE_CALL
from vadmux.media.wav import from_pcm, to_pcm

CONTENT = random.Random(0).randbytes(100_000)
CALL = read_audio(SAMPLE_CALL)


def read_wav(path):
    with wave.open(str(path)) as file:
        assert path.stat().st_size == 44 + 2 * file.getnframes()
        return from_pcm(file.readframes(file.getnframes()))


@pytest.mark.slow
def test_a_corpus_call_and_data_share_a_keyed_line(bench, corpus, tmp_path):
    content = CONTENT[:20_000]
    call, ports = min((corpus / "calls" / "room-40db").glob("*.flac")), [free_port(), free_port()]
    keyed = {"env": os.environ | {"VADMUX_KEY": "a key for all three"}}
    tx = bench.tx("--audio", call, "--data-listen", ports[0], **keyed).wait_until("/metrics")
    sender = bench.connect(ports[0])
    in_background(lambda: (sender.sendall(content), sender.shutdown(socket.SHUT_WR)))
    rx = bench.rx("--audio-out", tmp_path / "heard.wav", "--data-listen", ports[1], **keyed).wait_until(
        "/metrics"
    )
    assert fetch(tx.http, "/readyz")[0] == fetch(rx.http, "/readyz")[0] == 503
    link = bench.link(**keyed).wait_until("/readyz")
    with socket.socket(type=socket.SOCK_DGRAM) as stray:
        for port in [bench.link_port, bench.rx_port] * 50:
            stray.sendto(b"VM\x01" + os.urandom(100), (HOST, port))
    assert read_to_end(bench.connect(ports[1])) == content
    assert rx.metric("data_bytes_total", direction="received") == pytest.approx(len(content), abs=1)
    assert rx.metric("datagrams_refused_total") >= 50
    assert link.metric("line_bit_errors_total") == 0
    wait_for(lambda: (tmp_path / "heard.wav").stat().st_size > 2 * 18 * 12000, "18 s of the call")
    assert [rx.stop(signal.SIGINT), tx.stop(), link.stop()] == [0, 0, 0]
    scores = likeness(read_audio(call)[: 14 * 12000], read_wav(tmp_path / "heard.wav"))
    assert np.median(scores) > 0.99
    assert scores[0] > 0.6  # the call waited for the line


@pytest.mark.slow
def test_both_sides_of_a_phone_call_and_200_kb_share_the_line(bench, corpus, tmp_path):
    call, content = corpus / "phone" / "call-0002f.flac", random.Random(1).randbytes(200_000)
    ports, heard = [free_port(), free_port()], [tmp_path / "at-rx.wav", tmp_path / "at-tx.flac"]
    nodes = [
        start(
            "--audio", call, "--channel", side, "--audio-out", heard[1 - side], "--data-listen", ports[side]
        )
        for side, start in enumerate((bench.tx, bench.rx))
    ]
    bench.link("--ber", 1e-5, "--delay-ms", 20).wait_until("/readyz")
    sender = bench.connect(ports[0])
    in_background(lambda: (sender.sendall(content), sender.shutdown(socket.SHUT_WR)))
    assert read_to_end(bench.connect(ports[1])) == content
    assert [node.stop() for node in nodes] == [0, 0]
    for side, recording in enumerate(heard):
        assert np.median(likeness(read_audio(call, side)[: 28 * 12000], read_audio(recording))) > 0.98


@pytest.mark.slow
def test_curl_fetches_through_errors_and_an_outage_during_a_call(bench, tmp_path):
    need(shutil.which("curl"), "curl")
    (tmp_path / "file").write_bytes(CONTENT[:25_000])
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    server = bench.enter_context(http.server.ThreadingHTTPServer((HOST, 0), handler))
    in_background(server.serve_forever)
    bench.callback(server.shutdown)
    port = free_port()
    rx = bench.rx("--data-connect", server.server_port, "--audio", SAMPLE_CALL).wait_until("/metrics")
    bench.tx("--data-listen", port, "--audio", SAMPLE_CALL).wait_until("/metrics")
    link = bench.link("--ber", 1e-4, "--delay-ms", 30, "--jitter-ms", 10, "--outage", "2:2")
    curl = ["curl", "-sS", "--noproxy", "*", "--max-time", "120", f"http://{HOST}:{port}/file"]
    assert subprocess.run(curl, capture_output=True, check=True).stdout == CONTENT[:25_000]
    assert link.metric("line_outage_bytes_total") == 2 * 2 * 7000
    assert link.metric("line_bit_errors_total") > 10
    assert rx.metric("retransmissions_total") > 0
    assert rx.metric("sync_losses_total") > 0


@pytest.mark.parametrize("victim", ["tx", "rx"])
def test_killing_a_node_resets_both_users_and_the_next_transfer_works(bench, victim):
    (server, address), port = bench.server(), free_port()
    start = {"tx": lambda: bench.tx("--data-listen", port), "rx": lambda: bench.rx("--data-connect", address)}
    bench.link()
    nodes = {name: launch() for name, launch in start.items()}
    nodes["tx"].wait_until("/readyz")
    users = [bench.connect(port), bench.enter_context(server.accept()[0])]
    users[0].sendall(CONTENT[:40_000])
    assert users[1].recv(1)
    nodes[victim].kill()
    start[victim]().wait_until("/readyz")
    for user in users:
        with pytest.raises(ConnectionResetError):
            read_to_end(user)
    with bench.connect(port) as sender:
        sender.sendall(CONTENT[:3000])
    assert read_to_end(bench.enter_context(server.accept()[0])) == CONTENT[:3000]


@pytest.mark.slow
def test_a_peer_that_never_returns_gives_a_reset_and_a_valid_recording(bench, tmp_path):
    (server, address), port = bench.server(), free_port()
    bench.link_port = bench.rx_port  # no link between them
    tx = bench.tx("--data-listen", port, "--audio-out", tmp_path / "heard.wav")
    bench.rx("--data-connect", address, "--give-up-seconds", 2).wait_until("/readyz")
    bench.connect(port)
    survivor = bench.enter_context(server.accept()[0])
    wait_for(lambda: (tmp_path / "heard.wav").stat().st_size > 10_000, "some audio")
    tx.kill()
    with pytest.raises(ConnectionResetError):
        read_to_end(survivor)
    assert len(read_audio(tmp_path / "heard.wav")) > 4000


@pytest.mark.slow
def test_ffmpeg_feeds_and_records_over_rtp(bench, tmp_path):
    need(shutil.which("ffmpeg"), "ffmpeg")
    rtp_in, rtp_out = free_port(), free_port()
    bench.link()
    bench.rx("--rtp-out", rtp_out)
    bench.tx("--rtp-listen", rtp_in).wait_until("/readyz")
    ffmpeg, heard = ["ffmpeg", "-v", "error"], tmp_path / "heard.wav"
    url = f"rtp://{HOST}:{rtp_out}?localaddr={HOST}"
    recorder = bench.start("record", [*ffmpeg, "-localaddr", HOST, "-i", url, "-t", 8, heard])
    as_g711 = ["-ar", 8000, "-c:a", "pcm_mulaw", "-f", "rtp", f"rtp://{HOST}:{rtp_in}?localaddr={HOST}"]
    bench.start("send", [*ffmpeg, "-re", "-i", SAMPLE_CALL, *as_g711])
    assert recorder.popen.wait(90) == 0, recorder.log
    assert np.median(likeness(CALL[: 6 * 12000], read_audio(heard))) > 0.9


@pytest.mark.slow
def test_pcm_goes_through_pipes_and_a_stall_does_not_add_delay(bench):
    bench.link()
    rx = bench.rx("--audio-out", "-", "--raw-out-rate", 12000, "--json", stdout=subprocess.PIPE)
    tx = bench.tx("--audio", "-", "--raw-rate", 12000, "--log-json", stdin=subprocess.PIPE)
    heard = []
    reading = in_background(lambda: heard.append(rx.popen.stdout.read()))
    tx.wait_until("/readyz").popen.stdin.write(to_pcm(CALL[:36000]))
    wait_for(lambda: rx.metric("frames_received_total", kind="speech") > 800, "speech")
    wait_for(lambda: tx.metric("frames_sent_total", kind="data") > 1000, "a pause")
    rx.popen.send_signal(signal.SIGSTOP)
    time.sleep(0.7)
    rx.popen.send_signal(signal.SIGCONT)
    wait_for(lambda: rx.metric("clock_skipped_seconds_total") > 0.5, "the stall to be noticed")
    wait_for(lambda: rx.metric("playout_delay_seconds") < 0.1, "the delay to return")
    assert [tx.stop(), rx.stop()] == [0, 0]  # with standard input still open
    reading.join()
    assert np.median(likeness(CALL[:36000], from_pcm(heard[0]))) > 0.98
    assert "tx: the line is up" in [json.loads(line)["message"] for line in tx.log.splitlines()]
    assert json.loads(rx.log.splitlines()[-1])["speech_share"] == 0


def test_the_demo_confirms_its_data_and_leaves_the_audio(tmp_path):
    command = [sys.executable, "-m", "vadmux", "demo", "--seconds", "3", "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    figures = json.loads(done.stdout)
    assert figures["data_intact"]
    assert figures["data_bytes"] > 12_000
    assert 0.1 < figures["speech_share"] < 0.7
    assert figures["console"] in done.stderr
    assert "=#" in done.stderr
    assert np.median(likeness(CALL[:24000], read_wav(tmp_path / "out" / "demo.wav"))) > 0.9


@pytest.mark.slow
def test_a_full_disk_costs_only_the_recording_and_a_floor_carries_data_under_music(bench, tmp_path):
    (server, address), port, heard = bench.server(), free_port(), tmp_path / "heard.wav"
    heard.write_bytes(b"the last call")
    bench.link_port = bench.rx_port
    talking = ["--audio", SAMPLE_CALL, "--loop", "--detector", "always", "--data-floor-kbps", 12]
    rx = bench.rx("--data-connect", address, "--audio-out", heard, *talking)
    tx = bench.tx("--data-listen", port, *talking).wait_until("/readyz")
    resource.prlimit(rx.popen.pid, resource.RLIMIT_FSIZE, (heard.stat().st_size + 20_001,) * 2)
    wait_for(lambda: rx.metric("recording_failed"), "the disk to fill")
    silent_frames = tx.metric("frames_sent_total", kind="data")
    with bench.connect(port) as sender:
        sender.sendall(CONTENT[:4000])
    assert read_to_end(bench.enter_context(server.accept()[0])) == CONTENT[:4000]
    assert tx.metric("frames_sent_total", kind="data") == silent_frames
    assert "has stopped" in json.loads(fetch(rx.http, "/api/status")[1])["call"]["problem"]
    assert rx.stop() == 0
    assert len(read_wav(heard)) > 5000
    (kept,) = tmp_path.glob("heard-*.wav")
    assert kept.read_bytes() == b"the last call" and kept.name in rx.log
