"""Opus on a phone's leg, against FFmpeg's use of libopus at 48 kHz."""

import functools
import struct

import av
import numpy as np
import pytest

from testbed.phone import DIGITS, Phone, digits_in, events_in, holes_ms, listen, over_network
from testbed.processes import likeness
from testbed.sounds import dbov, noise, quiet, tone
from vadmux.codec.dtmf import dtmf_tones
from vadmux.media.audio import read_audio, resample
from vadmux.media.sample import SAMPLE_CALL
from vadmux.rtp.formats import CODECS
from vadmux.rtp.opus import OpusPlayer
from vadmux.rtp.payload_types import STATIC_TYPES, with_rtpmap
from vadmux.rtp.receiver import RtpReceiver
from vadmux.rtp.sender import RtpSender
from vadmux.units import Verdict

SPEECH = read_audio(SAMPLE_CALL)[6000:30000]
RTPMAP = {111: "opus/48000/2", 110: "telephone-event/48000", 101: "telephone-event/8000"}


class OpusPhone(Phone):
    """Its timestamps run at 48 kHz, and wrap after half a second."""

    def __init__(self, ssrc=1):
        super().__init__(ssrc, timestamp=2**32 - 24_000)

    def packet(self, sent_s, payload_type, at_s, payload):
        return super().packet(sent_s, payload_type, 6 * at_s, payload)

    def say(self, samples, start_s=0.0, packet_ms=20, kbps=32, layout="mono", **options):
        encoder = av.CodecContext.create("libopus", "w")
        encoder.sample_rate, encoder.layout, encoder.format = 48_000, layout, "flt"
        encoder.bit_rate = 1000 * kbps
        encoder.options = {"frame_duration": str(packet_ms), "compression_level": "2", **options}
        wide = resample(samples.astype(np.float32), 12_000, 48_000).repeat(1 + (layout == "stereo"))
        frame = av.AudioFrame.from_ndarray(wide[None], "flt", layout)
        frame.sample_rate, step_s = 48_000, packet_ms / 1000
        return [
            self.packet(start_s + (index + 1) * step_s, 111, start_s + index * step_s, bytes(each))
            for index, each in enumerate(encoder.encode(frame))
        ]

    def press(self, digit, start_s, ms):
        """A duration field is full after 1.365 s, and the digit then goes on in a new segment."""
        packets, segment = [], 0
        for turn, length in enumerate([*range(960, 48 * ms, 960), *[48 * ms] * 3], 1):
            report = functools.partial(self.packet, start_s + turn / 50, 110)
            if length - segment > 0xFFFF:
                full = struct.pack(">BBH", DIGITS.index(digit), 10, 0xFFFF)
                packets.append(report(start_s + segment / 48_000, full))
                segment += 0xFFFF
            payload = struct.pack(
                ">BBH", DIGITS.index(digit), 10 | 0x80 * (length == 48 * ms), length - segment
            )
            packets.append(report(start_s + segment / 48_000, payload))
        return packets


def opus_receiver():
    receiver = RtpReceiver(1, 101)
    receiver.accept(0, with_rtpmap(STATIC_TYPES, RTPMAP))
    return receiver


def hear(packets, seconds, **how):
    return listen(packets, seconds, opus_receiver(), **how)


def decoded_by_ffmpeg(datagrams):
    decoder = av.CodecContext.create("libopus", "r")
    decoder.sample_rate, decoder.layout = 48_000, "mono"
    frames = [frame.to_ndarray()[0] for each in datagrams for frame in decoder.decode(av.Packet(each[12:]))]
    return resample((np.concatenate(frames) / 32768).astype(np.float32), 48_000, 12_000)


@pytest.mark.parametrize(
    "coding",
    [
        *({"packet_ms": ms} for ms in (2.5, 5, 10, 20, 40, 60, 120)),
        *({"packet_ms": ms, "kbps": 16, "application": "voip"} for ms in (10, 40, 60)),
        {"kbps": 256, "layout": "stereo"},
    ],
    ids=str,
)
def test_speech_is_heard_at_any_packet_time_and_rate(coding):
    packets = OpusPhone().say(SPEECH, **coding)
    heard, _, counters = hear(packets, 2.4, tick_frames=5)
    assert np.median(likeness(decoded_by_ffmpeg(data for _, data, _ in packets), heard)) > 0.97
    assert (counters.received, counters.lost, counters.late) == (len(packets), 0, 0)
    assert counters.jitter_s < 0.001


def test_packets_that_are_reordered_and_repeated_are_decoded_once_and_in_order():
    packets = OpusPhone().say(tone(1, 440, 0.3), packet_ms=10)
    swapped = list(packets)
    for index in range(11, 80, 7):
        swapped[index] = (packets[index][0] + 0.012, *packets[index][1:])
    np.testing.assert_array_equal(hear(swapped + packets[20:22], 1)[0], hear(packets, 1)[0])


def test_loss_is_concealed_and_jitter_is_reported_by_the_48_khz_clock():
    receiver, packets = opus_receiver(), OpusPhone().say(tone(3, 440, 0.3))
    del packets[15::20]
    heard, _, counters = listen(over_network(packets, 15), 3.6, receiver)
    assert counters.lost == 7
    assert holes_ms(heard, 0.3) == 0
    assert 0.002 < counters.jitter_s < 0.01
    assert receiver.reception(0).jitter == pytest.approx(48_000 * counters.jitter_s, abs=1)


def test_a_dtx_gap_is_a_pause_with_comfort_noise_and_adds_no_delay():
    phone, said = OpusPhone(), noise(4, -50)
    said[36_000:42_000] += tone(0.5, 440, 0.3)
    whole = phone.say(said, kbps=16, application="voip")
    kept = [each for index, each in enumerate(whole) if not 50 <= index < 150 or index % 20 == 0]
    packets = [
        (at, data[:2] + index.to_bytes(2) + data[4:], source) for index, (at, data, source) in enumerate(kept)
    ]
    heard, verdicts, counters = hear(packets, 6)
    assert all(-65 < dbov(piece) < -45 for piece in heard[15_000:36_000].reshape(-1, 600))
    assert (verdicts[600:1500] == Verdict.BACKGROUND).mean() > 0.7
    assert 3.0 < np.argmax(abs(heard) > 0.1) / 12_000 < 3.06
    assert (counters.lost, counters.late, heard[-6000:].any()) == (0, 0, False)


@pytest.mark.parametrize("coding", [{}, {"kbps": 16, "application": "voip"}], ids=["celt", "silk"])
def test_a_stream_that_stops_in_mid_sound_fades_away(coding):
    said = np.concatenate((quiet(0.3), tone(0.7, 440, 0.3)))
    heard, *_ = hear(OpusPhone().say(said, **coding), 2)
    assert dbov(heard[16_000:]) < -40


def test_payloads_that_are_not_opus_do_no_harm():
    phone, random = OpusPhone(), np.random.default_rng(0)
    junk = [phone.packet(turn / 50, 111, turn / 50, random.bytes(1 + turn % 40)) for turn in range(100)]
    heard, _, counters = hear(junk + OpusPhone(2).say(tone(2, 440, 0.3), 2.5), 4.5)
    assert abs(heard).max() <= 1
    assert counters.ignored > 0
    assert dbov(heard[-6000:]) == pytest.approx(dbov(tone(1, 440, 0.3)), abs=1)


@pytest.mark.parametrize("between", [Phone, OpusPhone])
def test_a_phone_may_change_its_stream_or_its_codec(between):
    said = tone(1, 440, 0.3)
    heard, *_ = hear(OpusPhone().say(said) + between(2).say(said, 1) + OpusPhone(3).say(said, 2), 3)
    assert holes_ms(heard, 0.3) <= 10
    assert abs(heard).max() < 0.45


def test_events_at_48_khz_keep_their_lengths_and_a_long_one_is_one_digit():
    phone = OpusPhone()
    presses = [("1", 0.1, 100), ("1", 0.4, 100), ("#", 0.7, 3000), ("9", 4, 200)]
    heard, _, counters = hear([each for press in presses for each in phone.press(*press)], 5)
    assert (digits_in(heard), counters.keys_received) == ("11#9", 4)
    assert (heard.reshape(-1, 60).std(axis=1) > 0.02).sum() * 5 == pytest.approx(3400, abs=60)


@pytest.mark.parametrize("event_rate", [None, 8000])
def test_what_is_sent_has_a_48_khz_clock_and_ffmpeg_decodes_it(event_rate):
    sender, said = RtpSender(2), np.concatenate((SPEECH, dtmf_tones(5, -10, 0, 2400), quiet(0.2)))
    sender.attach(0, CODECS["g722"])
    sender.attach(1, CODECS["opus"], 110, payload_type=111, event_rate=event_rate)
    bank = np.tile(said[:, None], 2).astype(np.float32)
    sent = [data for channel, data in [*sender.write(bank), *sender.write(bank[:240], 50)] if channel == 1]
    audio, events = ([each for each in sent if each[1] & 0x7F == number] for number in (111, 110))
    assert list(np.diff([int.from_bytes(each[4:8]) for each in audio]) % 2**32) == [960] * 119 + [5760]
    assert np.median(likeness(SPEECH, decoded_by_ffmpeg(audio))) > 0.9
    assert events_in(events, 110) == "5"
    assert int.from_bytes(events[-1][14:]) / (event_rate or 48_000) == pytest.approx(0.2, abs=0.045)
    assert sender.streams[1]["octets"] == sum(len(each) - 12 for each in sent)


def test_a_gap_before_any_packet_was_decoded_is_left_to_the_receiver():
    """A flood may push a packet out while the jitter buffer still has its place."""
    player = OpusPlayer()
    assert not player.play(0, 5).any()
    assert player.conceal(5) is None
