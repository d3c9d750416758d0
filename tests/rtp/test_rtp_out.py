"""The packets, events and reports that a node sends."""

import struct

import numpy as np
import pytest
from aiortc.rtp import RtcpPacket, RtpPacket

from testbed.phone import COLUMNS, DIGITS, KEYPAD, ROWS, Phone, digits_in, events_in, listen
from testbed.processes import likeness
from testbed.sounds import dbov, quiet, snr_db, tone
from vadmux import LineSettings, VadmuxError, VoiceSettings, simulate
from vadmux.codec.polyphase import BankResampler
from vadmux.media.audio import read_audio
from vadmux.media.sample import SAMPLE_CALL
from vadmux.node.rtp.settings import RtpSettings
from vadmux.rtp.formats import CODECS, decoded
from vadmux.rtp.receiver import RtpReceiver
from vadmux.rtp.reports import Reports
from vadmux.rtp.sender import RtpSender
from vadmux.transport.address import Address

SPEECH = read_audio(SAMPLE_CALL)[6000:36000]


def sent(samples, codec="pcmu"):
    """The middle talker's packets, of three."""
    bank, writer = np.zeros((len(samples) // 120 * 120, 3), np.float32), RtpSender(3, CODECS[codec], 101)
    bank[:, 1] = samples[: len(bank)]
    packets = [each for block in bank.reshape(-1, 120, 3) for each in writer.write(block)]
    assert not events_in([packet for talker, packet in packets if talker != 1])
    return [packet for talker, packet in packets if talker == 1]


def digit_sound(digit, seconds, detune=1.0, twist=1.0):
    row, column = divmod(KEYPAD.index(digit), 4)
    return tone(seconds, ROWS[row] * detune, 0.1) + tone(seconds, COLUMNS[column] * detune, 0.1 * twist)


@pytest.mark.parametrize("rates", [(8000, 12_000), (16_000, 12_000), (12_000, 8000), (12_000, 16_000)])
def test_the_resampler_keeps_the_band_and_stops_what_would_fold_into_it(rates):
    def sine(hertz, rate):
        return np.sin(2 * np.pi * hertz * np.arange(rate // 5) / rate)

    tones = np.stack([sine(hertz, rates[0]) for hertz in (300, 3200, 0.48 * rates[0])], axis=1)
    resampler, late = BankResampler(3, *rates), rates[1] // 500
    converted = np.concatenate([resampler.process(block) for block in np.split(tones, 20)])
    for column, hertz in enumerate((300, 3200)):
        assert snr_db(sine(hertz, rates[1])[late:-late], converted[2 * late :, column]) > 50
    assert rates[0] < rates[1] or dbov(converted[2 * late :, 2]) < -60


@pytest.mark.parametrize("codec", ["pcmu", "pcma", "g722"])
def test_speech_goes_in_packets_of_20_ms(codec):
    packets = sent(SPEECH, codec)
    headers = np.array([struct.unpack(">BBHII", packet[:12]) for packet in packets])
    assert {len(packet) for packet in packets} == {172}
    assert set(map(tuple, headers[1:, :2])) == {(0x80, {"pcmu": 0, "pcma": 8, "g722": 9}[codec])}
    assert (set(np.diff(headers[:, 2]) % 2**16), set(np.diff(headers[:, 3]) % 2**32)) == ({1}, {160})
    heard, *_ = listen([(index / 50, packet, "node") for index, packet in enumerate(packets)], 2.6)
    assert likeness(SPEECH, heard).min() > 0.97


@pytest.mark.parametrize("held", [0, 5, 9])
@pytest.mark.parametrize("gap", [1, 5, 350])
def test_timestamps_stay_linear_over_a_gap_and_the_marker_follows_it(held, gap):
    writer = RtpSender(1, CODECS["pcmu"])
    before = list(writer.write(np.zeros((24 * (20 + held), 1), np.float32)))
    after = list(writer.write(np.full((120, 1), 0.5, np.float32), gap))
    after += writer.write(np.full((360, 1), 0.5, np.float32))
    packets = [RtpPacket.parse(data) for _, data in before + after]
    resumed = 16 * (20 + held + gap)
    assert [(each.timestamp - packets[0].timestamp) % 2**32 for each in packets] == [
        0,
        160,
        resumed,
        resumed + 160,
    ]
    assert [each.marker for each in packets] == [1, 0, 1, 0]
    assert decoded(CODECS["pcmu"].open("r"), packets[2].payload)[32:].min() > 0.45


def test_each_channel_has_its_own_codec():
    writer, codecs = RtpSender(5), {4: "g722", 3: "pcma", 1: "g722", 2: "pcmu"}
    for channel, codec in codecs.items():
        writer.attach(channel, CODECS[codec])
    packets = list(writer.write(SPEECH[:12_000, None] * np.float32([1, 1, 0.5, -1, -0.5])))
    assert {(channel, data[1] & 0x7F) for channel, data in packets} == {(1, 9), (2, 0), (3, 8), (4, 9)}
    for channel in codecs:
        own = [data for each, data in packets if each == channel]
        heard, *_ = listen([(index / 50, data, "node") for index, data in enumerate(own)], 1.1)
        assert likeness(SPEECH[:12_000] * (1 if channel < 3 else -1), heard).min() > 0.97


def test_full_scale_is_clipped_not_wrapped():
    payload = sent(np.r_[np.full(1200, 1.5), np.full(1200, -1.5)])
    assert [decoded(CODECS["pcmu"].open("r"), payload[at][12:]).round(1).mean() for at in (2, 7)] == [1, -1]


@pytest.mark.parametrize(("detune", "twist"), [(1, 1), (1.01, 1.5), (0.99, 0.6)])
def test_digits_in_the_audio_go_as_events_once_each(detune, twist):
    digits = DIGITS + "00"
    packets = sent(
        np.concatenate(
            [np.r_[digit_sound(digit, 0.05, detune, twist), quiet(0.05)] for digit in digits] + [quiet(0.2)]
        )
    )
    assert events_in(packets) == digits
    events = [packet for packet in packets if packet[1] & 0x7F == 101]
    assert (
        sum(packet[1] >> 7 for packet in events)
        == len(digits)
        == sum(packet[13] >> 7 for packet in events) / 3
    )
    assert set(np.diff([int.from_bytes(packet[2:4]) for packet in packets]) % 2**16) == {1}


@pytest.mark.parametrize("floor", [0, 12])
def test_events_cross_a_faulty_line_as_tones_and_become_events_again(floor):
    phone = Phone()
    tones, *_ = listen(
        [packet for index, digit in enumerate(DIGITS) for packet in phone.send_digit(digit, 0.2 * index)], 3.5
    )
    voice = VoiceSettings(data_floor_kbps=floor)
    heard = simulate(tones, bytes(20_000), voice=voice, line=LineSettings(ber=1e-4)).samples
    assert digits_in(heard) == events_in(sent(heard)) == DIGITS


def test_a_long_digit_goes_in_segments_and_is_played_as_one():
    packets = [packet for packet in sent(np.r_[digit_sound("5", 9), quiet(0.2)]) if len(packet) == 16]
    assert len({packet[4:8] for packet in packets}) == 2
    heard, _, counters = listen([(index / 50, packet, "node") for index, packet in enumerate(packets)], 10)
    assert (digits_in(heard), counters.keys_received) == ("5", 1)
    assert np.ptp(np.flatnonzero(heard)) / 12_000 == pytest.approx(9, abs=0.1)


def test_speech_and_other_tones_are_not_digits(corpus):
    talk = [read_audio(path)[:120_000] for path in sorted((corpus / "talkers").glob("*.flac"))[:8]]
    dial_tone = tone(1, 350, 0.1) + tone(1, 440, 0.1)
    assert not events_in(
        sent(np.concatenate([*talk, dial_tone, tone(1, 770, 0.1), digit_sound("5", 1, 1.05)]))
    )


def test_a_report_states_what_was_sent_and_lost():
    packets, receiver, writer = (
        Phone(ssrc=77).say(SPEECH[:24_000]),
        RtpReceiver(1, 101),
        RtpSender(1, CODECS["pcmu"]),
    )
    listen(packets[:40] + packets[50:], 2.1, receiver)
    writer.write(np.zeros((720, 1), np.float32))
    reports, hearing = Reports(1), receiver.reception(0)
    report, names = RtcpPacket.parse(reports.write(0, writer.streams[0], hearing, 0.5))
    assert (report.ssrc, names.chunks[0].ssrc) == (writer.streams[0]["ssrc"],) * 2
    assert (report.sender_info.packet_count, report.sender_info.octet_count) == (3, 480)
    assert report.sender_info.ntp_timestamp == 2_208_988_800 << 32 | 1 << 31
    (block,) = report.reports
    assert (block.ssrc, block.packets_lost, block.fraction_lost, block.highest_sequence) == (
        77,
        10,
        25,
        65_619,
    )
    again, _ = RtcpPacket.parse(reports.write(0, None, hearing, 0))
    assert (type(again).__name__, again.reports[0].fraction_lost) == ("RtcpRrPacket", 0)


def test_each_talker_reports_about_every_five_seconds():
    reports = Reports(20)
    turns = [talker for tick in range(1000) for talker in reports.due(tick / 10)]
    assert set(np.bincount(turns)) <= set(range(14, 28))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"symmetric": True}, "needs rtp_listen"),
        ({"events_out": True}, "needs rtp_out"),
        ({"event_type": 8}, "between 96 and 127"),
        ({"out": Address("localhost", 65_530)}, "port 65536"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, cause):
    with pytest.raises(VadmuxError, match=cause):
        RtpSettings(**settings).check_ports(4)
