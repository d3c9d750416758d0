"""The console in headless Chromium, with a WAV file as its microphone."""

import json
import os
import random
import re
import sys

import numpy as np
import psutil
import pytest
from playwright.sync_api import expect
from scipy.signal import spectrogram

from testbed.processes import HOST, fetch, free_port, wait_for
from testbed.sip import sdp
from testbed.sip_trunk import SipTrunk
from tests.console.chromium import TIMEOUT_MS, chromium, has_colour
from vadmux.media.audio import read_audio, resample
from vadmux.media.sample import SAMPLE_CALL
from vadmux.media.wav import WavWriter
from vadmux.node.kernels import warm_up
from vadmux.node.settings import NodeSettings
from vadmux.voice import VoiceSettings

SPEECH = np.r_[read_audio(SAMPLE_CALL)[6000:30_000], np.zeros(12_000, np.float32)]
MARKUP = "<img src=x onerror=alert(1)> & é"
# Collects what the page plays: from its audio element over WebRTC, or from its buffers over the WebSocket.
EAR = """
window.ear = { rate: 12000, samples: [] };
const start = AudioBufferSourceNode.prototype.start;
AudioBufferSourceNode.prototype.start = function (when) {
  ear.rate = this.buffer.sampleRate;
  ear.overSocket = true;
  ear.samples.push(...this.buffer.getChannelData(0));
  start.call(this, when);
};
addEventListener("playing", async ({ target }) => {
  const reader = new MediaStreamTrackProcessor(target.srcObject.getTracks()[0]).readable.getReader();
  for (let chunk; (chunk = (await reader.read()).value); chunk.close()) {
    const samples = new Float32Array(chunk.numberOfFrames);
    chunk.copyTo(samples, { planeIndex: 0, format: "f32-planar" });
    if (ear.overSocket) continue;
    ear.rate = chunk.sampleRate;
    ear.samples.push(...samples);
  }
}, true);
"""
# What Docker's bridge does: the node's UDP address is of no use to the browser.
NO_UDP = """
const accept = RTCPeerConnection.prototype.setRemoteDescription;
RTCPeerConnection.prototype.setRemoteDescription = function ({ type, sdp }) {
  return accept.call(this, { type, sdp: sdp.replace(/a=candidate.*\\r\\n/g, "") });
};
"""


@pytest.fixture
def open_page(tmp_path):
    with (tmp_path / "microphone.wav").open("wb") as file, WavWriter(file, 48000) as wav:
        wav.write(resample(SPEECH, 12000, 48000))
    errors = []

    def open_page(url, script="", width=1200):
        page = browser.new_page(viewport={"width": width, "height": 800})
        page.set_default_timeout(TIMEOUT_MS)
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(error))
        page.add_init_script(script)
        page.goto(url)
        return page

    open_page.errors = errors
    with chromium(f"--use-file-for-fake-audio-capture={file.name}") as browser:
        yield open_page
    assert errors == []


def resemblance(heard):
    """The best correlation of spectrograms with the looped microphone. Opus does not keep the waveform."""
    looped, heard = (
        spectrogram(signal, nperseg=240, noverlap=180)[2] ** 0.25 for signal in (np.tile(SPEECH, 3), heard)
    )
    pieces = (looped[:, at : at + heard.shape[1]].ravel() for at in range(600))
    return max(np.corrcoef(piece, heard.ravel())[0, 1] for piece in pieces if piece.any())


def best_second(heard):
    """The resemblance of the best second of speech, since a busy machine breaks up longer stretches."""
    seconds = (heard[at : at + 12_000] for at in range(0, len(heard) - 11_999, 3000))
    return max((resemblance(second) for second in seconds if second.std() > 0.7 * SPEECH.std()), default=0)


def test_other_words_in_the_same_voice_do_not_pass_for_the_microphone():
    assert 0 < best_second(read_audio(SAMPLE_CALL)[48_000:120_000]) < 0.8


def lately_heard(page):
    page.wait_for_timeout(1000)
    rate, samples = page.evaluate("[ear.rate, ear.samples.slice(-3 * ear.rate).join()]")
    return resample(np.array(samples.split(",") if samples else [], np.float32), rate, 12000)


def hears_the_microphone(page):
    return best_second(lately_heard(page)) > 0.9


@pytest.mark.slow
def test_speech_and_a_file_go_from_one_browser_to_another(bench, open_page, tmp_path):
    bench.link()
    tx, rx = bench.tx(), bench.rx()
    listener = open_page(f"http://{HOST}:{rx.wait_until('/readyz').http}/", EAR)
    talker = open_page(f"http://{HOST}:{tx.wait_until('/readyz').http}/")
    listener.get_by_role("button", name="Listen").click()
    talker.get_by_role("button", name="Talk").click()
    content = random.Random(0).randbytes(10_000)
    talker.set_input_files("#file", {"name": MARKUP, "mimeType": "text/html", "buffer": content})
    expect(talker.locator("#voice-state")).to_have_text("Talking over WebRTC.")
    expect(listener.locator("#voice-state")).to_have_text("Listening over WebRTC.")
    wait_for(lambda: hears_the_microphone(listener), "the speech")
    with listener.expect_download() as download:
        listener.get_by_role("link", name=MARKUP).click()
    assert download.value.path().read_bytes() == content
    expect(talker.locator("#sent")).to_contain_text("delivered")
    for page, node in ((talker, tx), (listener, rx)):
        page.close()
        wait_for(
            lambda node=node: len(psutil.Process(node.popen.pid).net_connections("udp")) == 1, "the hang-up"
        )


@pytest.mark.slow
def test_the_demo_works_by_keyboard_on_a_phone_with_a_token_and_no_udp(bench, open_page, tmp_path):
    port = free_port()
    command = [
        sys.executable,
        "-m",
        "vadmux",
        "demo",
        "--seconds",
        600,
        "--http",
        port,
        "-o",
        tmp_path / "o.wav",
    ]
    demo = bench.start("demo", command, port, env=os.environ | {"VADMUX_TOKEN": "sesame"}).wait_until(
        "/readyz"
    )
    page = open_page(f"http://{HOST}:{port}/#token=sesame", EAR + NO_UDP, width=360)
    expect(page.locator("#sync")).to_have_text("In sync")
    assert "sesame" not in page.url
    talk, listen = "Tab Tab Tab Tab Enter", "Tab Space"
    spoil_the_line, back_to_the_message = "Tab Tab ArrowRight Tab ArrowRight ArrowRight", "Shift+Tab " * 7
    for key in f"{talk} {listen} {spoil_the_line} {back_to_the_message}".split():
        page.keyboard.press(key)
    page.keyboard.type(MARKUP + "\n")
    expect(page.locator("#received a")).to_have_text(MARKUP)
    expect(page.locator("#voice-state")).to_contain_text("Docker")
    wait_for(lambda: hears_the_microphone(page), "the speech")
    assert (demo.metric("line_ber_ratio"), demo.metric("line_delay_seconds")) == (1e-6, 0.02)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.close()
    assert demo.stop() == 0
    assert "arrived intact" in demo.log


@pytest.mark.slow
def test_the_console_shows_an_idle_line_a_starved_file_and_a_line_that_is_down(bench, open_page):
    bench.link_port = bench.rx_port
    tx, rx = bench.tx(), bench.rx("--audio", SAMPLE_CALL, "--loop", "--detector", "always")
    idle = open_page(f"http://{HOST}:{tx.wait_until('/readyz').http}/")
    expect(idle.get_by_text("There is no audio to send")).to_be_visible()
    idle.close()
    page = open_page(f"http://{HOST}:{rx.wait_until('/readyz').http}/")
    page.set_input_files(
        "#file", {"name": "photo\u202egnp.exe", "mimeType": "image/png", "buffer": bytes(50_000)}
    )
    expect(page.locator("#sent a")).to_have_text("photo[U+202E]gnp.exe")
    expect(page.locator("#waiting")).to_contain_text("--data-floor-kbps")
    expect(page.locator("#idle")).to_be_hidden()
    assert page.locator("#reading-axis li").count() >= 2
    page.get_by_role("button", name="Cancel").click()
    expect(page.locator("#sent small")).to_contain_text("cancelled")
    expect(page.locator("#waiting")).to_have_text("No data is waiting.")
    assert fetch(tx.http, "/api/send?name=large", bytes(60_000))[0] == 202
    expect(page.locator("#received small")).to_have_text(re.compile(r"[1-9]\d%"))
    expect(page.locator("#received-rate")).not_to_have_text("0.0 kbps")
    tx.kill()
    expect(page.locator("#sync")).to_have_text("No sync")
    assert page.locator("#received-rate").text_content() == "0.0 kbps"


def test_the_trunk_console_shows_freezeouts_moves_the_load_and_carries_a_voice(bench, open_page, tmp_path):
    port, options = free_port(), ["--talkers", 12, "--bearers", 4, "--seconds", 600, "-o", tmp_path / "o.wav"]
    demo = bench.start("demo", [sys.executable, "-m", "vadmux", "demo", *options, "--http", port], port)
    page = open_page(f"http://{HOST}:{demo.wait_until('/readyz').http}/", EAR, width=1280)
    expect(page.locator("#busy")).to_have_text("4 of 4")
    expect(sliders := page.get_by_role("slider")).to_have_count(6)
    for slider in sliders.all():
        expect(slider).to_be_in_viewport(ratio=1, timeout=1000)
    page.get_by_label("Datagrams lost").fill("5")
    expect(page.locator("#datagrams")).to_have_text(re.compile("Datagrams: [1-9]"))
    page.get_by_label("Datagrams lost").fill("0")
    for chart in ("load-chart", "talkers-chart"):
        wait_for(lambda chart=chart: has_colour(page, chart, "--lost"), "a freeze-out to be marked")
    page.get_by_label("Share of the time that each talks").fill("20")
    page.get_by_label("Talkers in calls").fill("0")
    expect(page.locator("#active")).to_have_text("0 of 0")
    load = json.loads(fetch(port, "/api/status")[1])["call"]["trunk"]["load"]
    assert (load["talkers"], load["activity"]) == (0, 0.2)
    page.locator("#talkers-chart").click(position={"x": 50, "y": 7.5 * 20})
    expect(page.get_by_label("Talker", exact=True)).to_have_value("7")
    # Nobody else is in a call, so any sound is the microphone's, however a busy machine breaks it up.
    page.get_by_role("button", name="Listen").click()
    wait_for(lambda: len(heard := lately_heard(page)) > 24_000 and np.abs(heard).max() < 0.02, "silence")
    page.get_by_role("button", name="Talk").click()
    wait_for(lambda: np.abs(lately_heard(page)).max() > 0.5 * np.abs(SPEECH).max(), "the speech")
    assert fetch(port, "/api/load", b'{"talkers": 13}') == (
        400,
        b"the talkers in calls must be between 0 and 12, not 13.0",
    )
    page.close()
    assert demo.stop() == 0
    assert "arrived intact" in demo.log and "Freeze-out took" in demo.log


@pytest.mark.slow
def test_the_console_lists_calls_as_text_and_ends_one(bench, open_page):
    trunk = SipTrunk(bench, "--talkers", 40, "--bearers", 8, channels=40)
    tx, _ = trunk.start(0, "--erlangs", 15, "--call-s", 20, "--admit-freezeout", "100%"), trunk.start(1)
    trunk.wait_ready()
    ann, bob = trunk.phone(0), trunk.phone(1)
    calling = ann.dialog("9" * 64)
    calling.local = calling.local.replace("Ann", "&lt;b&gt; é" + "W" * 50)
    calling.request("INVITE", body=sdp(9))
    bob.dialog().respond(bob.expect("INVITE"), 200, body=sdp(9))
    calling.acknowledge(ann.expect(200, of=calling))
    for width in 360, 1280:
        page = open_page(f"http://{HOST}:{tx.http}/", width=width)
        expect(row := page.locator("#calls li").first).to_contain_text("&lt;b&gt; éW")
        expect(row).to_contain_text("answered")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    expect(slider := page.get_by_label("Calls offered")).to_be_in_viewport(ratio=1, timeout=1000)
    # Synthetic calls beside a real one are heard, and are the only other talkers.
    wait_for(
        lambda: page.text_content("#active").split()[-1] == page.text_content("#calls-now").split()[0], "them"
    )
    row.get_by_role("button").click()
    ann.expect("BYE"), bob.expect("BYE")
    # Its row stays under the pointer, so a second click ends nobody else's call.
    expect(row).to_contain_text("Ended")
    expect(row.get_by_role("button")).to_be_disabled()
    page.mouse.move(0, 0)
    expect(page.locator("#calls")).not_to_contain_text("éW")
    slider.fill("3")
    wait_for(lambda: b'"erlangs": 3.0' in fetch(tx.http, "/api/status")[1], "the new load")


@pytest.mark.slow
def test_the_console_shows_the_error_rate_and_the_parity(bench, open_page):
    warm_up(NodeSettings(voice=VoiceSettings(fec=True)))
    port = free_port()
    demo = [
        "demo",
        "--fec",
        "--ber",
        1e-2,
        "--seconds",
        600,
        "-o",
        bench.folder / "heard.wav",
        "--http",
        port,
    ]
    bench.start("demo", [sys.executable, "-m", "vadmux", *demo], port).wait_until("/readyz")
    page = open_page(f"http://{HOST}:{port}/")
    expect(page.locator("#fec-state")).to_have_text("At both ends")
    expect(page.locator("#fec-rate")).to_have_text(re.compile(r"1 in (9\d|10\d)$"))
    expect(page.locator("#fec-parity")).to_have_text(re.compile(r"2\d% of the line, FEC level 4 of 5"))
