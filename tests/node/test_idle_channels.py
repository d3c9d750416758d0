"""A live trunk works only on its busy channels, and its calls sound as they would if it worked on all."""

import functools
from typing import NamedTuple

import numpy as np
import pytest

from testbed.phone import Phone, batch
from vadmux import VoiceSettings, read_audio
from vadmux.codec import comfort, concentrator
from vadmux.codec.concentrator import Concentrator
from vadmux.echo.control import EchoControl
from vadmux.lanes import new_state
from vadmux.link.session import Arrival
from vadmux.media.sample import SAMPLE_CALL
from vadmux.node.kernels import make_terminal
from vadmux.node.settings import NodeSettings
from vadmux.rtp.formats import CODECS
from vadmux.rtp.receiver import RtpReceiver
from vadmux.rtp.sender import RtpSender
from vadmux.terminal import Speech
from vadmux.trunk.policy import Sharing
from vadmux.units import Verdict

CHANNELS, FRAMES = 70, 10
SLOW = pytest.mark.slow


class Call(NamedTuple):
    channel: int
    first_step: int
    last_step: int
    codec: str = "pcmu"
    # Without signalling, nothing tells the node of a call before its audio comes.
    signalled: bool = True


# Three calls last through a rush that fills the trunk. Then two channels of the rush have new calls.
LASTING = [Call(69, 15, 149, signalled=False), Call(3, 18, 149, "g722"), Call(33, 20, 149, "pcma")]
RUSH = [Call(channel, 30 + channel // 3, 55 + channel // 4) for channel in range(4, 69) if channel != 33]
LATE = [Call(50, 110, 149), Call(4, 112, 149)]


@functools.cache
def packets_of(call):
    """Each call starts in the middle of a word. The lasting ones dial a digit in the rush."""
    speech = read_audio(SAMPLE_CALL)
    loud = np.flatnonzero(np.abs(speech) > 0.1)
    said = np.resize(
        speech[loud[call.channel * len(loud) // 100] :], 240 * (call.last_step - call.first_step)
    )
    packets = Phone(call.channel + 1).say(said, 0.02 * call.first_step, call.codec)
    if call in LASTING:
        packets += Phone(call.channel + 1, sequence=10_000).send_digit("5", 0.9)
    return [(packet, call.channel) for packet in packets]


def as_arrivals(sent):
    return [Arrival(0, data) for data in [data for data, _ in sent.datagrams] or filter(None, [sent.line])]


def carry(calls, settings):
    """From phones at one end to phones at the other: the RTP payloads that each channel was sent."""
    near, far = (make_terminal(settings, dialler, 1) for dialler in (True, False))
    receiver, sender, heard = RtpReceiver(CHANNELS, 101), RtpSender(CHANNELS), {}
    waiting = sorted(packet for call in calls for packet in packets_of(call))
    for step in range(150):
        if step == 25:
            near.share_by(Sharing("faintest", 40))
        for call in calls:
            if call.signalled and step in (call.first_step, call.last_step + 1):
                for bank in receiver, near, far:
                    bank.reset(call.channel)
                sender.detach(call.channel)
            if step == call.first_step:
                sender.attach(call.channel, CODECS[call.codec], 101)
        if due := [each for each in waiting if round(each[0][0] / 0.02) == step]:
            receiver.receive(*batch(*zip(*due, strict=True)))
        sent = near.transmit(FRAMES, Speech(*receiver.pull(FRAMES), len(calls)))
        for played in far.receive(as_arrivals(sent) * (step != 90), FRAMES):
            for channel, packet in sender.write(played.samples):
                heard.setdefault(channel, []).append(packet[12:])
        list(near.receive(as_arrivals(far.transmit(FRAMES, None)), FRAMES))
    return heard


@pytest.fixture
def widths(monkeypatch):
    """The widths that each concentrator has had. Comfort noise is made the same in every lane."""
    noted, follow = {}, Concentrator.follow

    def noting(self, *arguments):
        follow(self, *arguments)
        noted.setdefault(self, []).append(self.width)

    monkeypatch.setattr(Concentrator, "follow", noting)
    monkeypatch.setattr(comfort, "_new_registers", lambda channels: new_state(channels, 1, np.int32))
    return noted


@pytest.mark.parametrize(
    "options",
    [
        {"bearers": 40},
        pytest.param({"line_kbps": 2048, "codec": "adpcm"}, marks=SLOW),
        pytest.param({"line_kbps": 1024, "codec": "opus"}, marks=SLOW),
        pytest.param({"bearers": 70, "voice": VoiceSettings("robust", fec=True)}, marks=SLOW),
    ],
)
def test_calls_sound_the_same_as_when_every_channel_is_worked_on(options, widths, monkeypatch):
    calls, settings = LASTING + RUSH + LATE, NodeSettings(talkers=CHANNELS, **options)
    heard = carry(calls, settings)
    in_use = [each for each in widths.values() if max(each) == CHANNELS]
    # RTP in, the detectors, the listeners, each end's decoders and RTP out; and ADPCM's encoders.
    assert len(in_use) == 7 - (options.get("codec") == "opus")
    assert {(each[0], each[-1]) for each in widths.values()} == {(16, 16)}
    monkeypatch.setattr(concentrator, "FEWEST_CHANNELS", 1000)
    expected = carry(calls, settings)
    assert all(len(set(expected[call.channel][-30:])) > 15 for call in LATE)
    assert [channel for channel in expected if heard[channel] != expected[channel]] == []


@SLOW
def test_echo_is_cancelled_as_before_while_its_channel_changes_lane(widths):
    pytest.importorskip("pywebrtc_audio")
    played = np.zeros((5 * 12_000, CHANNELS), np.float32)
    played[:, 5] = read_audio(SAMPLE_CALL)[: len(played)]
    said = 0.2 * np.roll(played, 1200, axis=0)
    # Others take the lanes below it, and then go.
    said[36_000:36_120, :5] = said[36_000:36_120, 20:40] = 0.01
    results = []
    for concentrated in True, False:
        control, sent = EchoControl(CHANNELS, concentrated=concentrated), []
        for first in range(0, len(said), 240):
            verdicts = np.where(said[first : first + 240 : 24] != 0, Verdict.DETECT, Verdict.BACKGROUND)
            control.play(played[first : first + 240])
            sent.append(control.cancel(Speech(said[first : first + 240], verdicts, 1)).samples[:, 5])
            for channel in [*range(5), *range(20, 40)] * (first == 42_000):
                control.reset(channel)
        assert np.flatnonzero(control.found).tolist() == [5]
        results.append(np.concatenate(sent))
    assert sorted(set(next(iter(widths.values())))) == [16, 48]
    assert (results[0] == results[1]).all()
    assert results[0][36_000:].std() < said[36_000:, 5].std() / 10


@SLOW
def test_echo_is_still_cancelled_after_a_hold_in_which_neither_phone_sent_anything():
    pytest.importorskip("pywebrtc_audio")
    control, speech = EchoControl(CHANNELS, concentrated=True), read_audio(SAMPLE_CALL)[: 3 * 12_000]
    first_word = np.flatnonzero(np.abs(speech) > 0.1)[0]
    played = np.concatenate([speech, np.zeros(11 * 12_000, np.float32), speech[first_word:][:12_000]])
    said, sent = 0.2 * np.roll(played, 1200), []
    on_channel_5 = (np.arange(CHANNELS) == 5).astype(np.float32)
    for heard, echo in zip(played.reshape(-1, 240, 1), said.reshape(-1, 240, 1), strict=True):
        samples = echo * on_channel_5
        verdicts = np.where(samples[::24] != 0, Verdict.DETECT, Verdict.BACKGROUND)
        control.play(heard * on_channel_5)
        sent.append(control.cancel(Speech(samples, verdicts, 1)).samples[:, 5])
    assert np.concatenate(sent)[-12_000:].std() < said[-12_000:].std() / 10
