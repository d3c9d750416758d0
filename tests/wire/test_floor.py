"""The data floor: its bits on the line, and what errors can and cannot do to it."""

import itertools
from functools import cache
from random import Random

import numpy as np
import pytest

from testbed.sounds import call, snr_db, tone
from vadmux import FrameKind, Receiver, Transmitter, VadmuxError, VoiceSettings, compress, decode, encode
from vadmux.units import FRAME_BITS, FRAME_BYTES
from vadmux.wire.deframer import Deframer
from vadmux.wire.floor import STOLEN_BITS
from vadmux.wire.scrambler import FLOOR_TURNS, MARKS, PERIOD, ROUND

SPEECH = call()[0][6000:42_000].astype(np.float32)
each_floor = pytest.mark.parametrize("kbps", [6, 12])


def transmitter(kbps, detector="always", sent=None):
    """Data waits for two rounds in every five."""
    random, waits = Random(0), itertools.cycle([False, True, True, False, False])

    def fill(count):
        slots = [bytes([random.randrange(16)]) + random.randbytes(13) for _ in range(count)]
        (sent if sent is not None else []).extend(slots)
        return b"".join(slots)

    return Transmitter(VoiceSettings(detector, data_floor_kbps=kbps), fill, waits.__next__)


@cache
def changing_line(kbps):
    """Unbroken speech as bits, and how many bits are stolen from each frame's codes."""
    sender = transmitter(kbps)
    line = sender.process(SPEECH[:4800])
    return np.unpackbits(np.frombuffer(line, np.uint8)), STOLEN_BITS[sender.loans]


def heard_stealing(rows):
    """For [trial, bit]: the bits that the receiver took to be stolen, or -1 if it was not played."""
    deframer = Deframer(len(rows))
    _, kinds = deframer.process(np.packbits(rows, axis=1).reshape(len(rows), -1, FRAME_BYTES).swapaxes(0, 1))
    return np.where(kinds == FrameKind.SPEECH, STOLEN_BITS[deframer.steal_states].astype(int), -1)[1:].T


def test_a_round_of_marks_is_far_from_all_that_could_be_taken_for_it():
    def windows(marks):
        return {tuple(marks[at : at + ROUND]) for at in range(len(marks) - ROUND + 1)}

    def distance(these, those):
        return (np.array(list(these))[:, None] != np.array(list(those))).sum(axis=2).min()

    plain = windows(np.tile(MARKS[:PERIOD], 3)) | windows(np.tile(MARKS[PERIOD:FLOOR_TURNS], 3))
    rounds = [(marks, 1 - marks) for marks in MARKS[FLOOR_TURNS:].reshape(2, ROUND)]
    floors = set().union(*(windows(np.r_[a, b]) for pair in rounds for a in pair for b in pair))
    assert distance(floors, plain) >= 5
    for marks in (tuple(marks) for pair in rounds for marks in pair):
        assert distance([marks], floors - {marks}) >= 5


@each_floor
@pytest.mark.parametrize("detector", ["always", "stepsize"])
def test_every_slot_arrives_once_in_order_and_the_speech_with_it(kbps, detector):
    sent, arrived = [], bytearray()
    sender, receiver = transmitter(kbps, detector, sent), Receiver(accept=arrived.extend)
    receiver.process(sender.lead_in())
    del sent[:], arrived[:]
    heard = receiver.process(sender.process(SPEECH) + sender.idle(200))
    slots = [bytes([row[0] & 15, *row[1:]]) for row in np.frombuffer(arrived, np.uint8).reshape(-1, 14)]
    assert slots == sent[:-1]
    assert sender.frames_lent == pytest.approx(0.4 * sender.frames_sent[FrameKind.SPEECH], rel=0.15)
    assert snr_db(SPEECH, heard.samples[receiver.delay_samples :][: len(SPEECH)]) > 15


@pytest.mark.parametrize("size", [7, 24, 120, 432, 1001])
def test_any_block_size_gives_the_same_line(size):
    sender = transmitter(12)
    line = b"".join(sender.process(SPEECH[:4800][at : at + size]) for at in range(0, 4800, size))
    assert line == np.packbits(changing_line(12)[0]).tobytes()


@each_floor
def test_no_one_or_two_errors_in_the_headers_and_marks_make_data_sound(kbps):
    bits, stolen = changing_line(kbps)
    places = (np.arange(70, 110)[:, None] * FRAME_BITS + [0, 3, FRAME_BITS - 1]).ravel()
    pairs = np.array(list(itertools.combinations_with_replacement(places, 2)))
    rows = np.tile(bits, (len(pairs), 1))
    for column in pairs.T:
        rows[np.arange(len(pairs)), column] = 1 - bits[column]
    heard = heard_stealing(rows)
    assert ((heard == stolen[:-1]) | (heard == -1)).all()
    assert (heard[pairs[:, 0] == pairs[:, 1], 60:] == stolen[60:-1]).all()
    assert len(set(stolen[70:110])) == 2


@each_floor
def test_a_receiver_that_joins_a_bad_line_anywhere_plays_only_what_it_is_sure_of(kbps):
    bits, stolen = changing_line(kbps)
    frames = np.arange(90).repeat(20)[:, None] + np.arange(100)
    rows = bits.reshape(-1, FRAME_BITS)[frames].reshape(len(frames), -1)
    heard = heard_stealing(rows ^ (np.random.default_rng(0).random(rows.shape) < 0.003))
    assert ((heard == stolen[frames[:, :-1]]) | (heard == -1)).all()
    assert (heard[:, 60:] >= 0).mean() > 0.98


@each_floor
def test_a_round_whose_announcement_was_lost_is_not_guessed(kbps):
    bits, stolen = changing_line(kbps)
    rows = np.tile(bits, (90, 1))
    for start, row in enumerate(rows, 60):
        row[start * FRAME_BITS :][: 25 * FRAME_BITS] = 0
    heard = heard_stealing(rows)
    assert ((heard == stolen[:-1]) | (heard == -1)).all()
    assert (heard[:60, -5:] >= 0).all()


@each_floor
def test_a_capture_carries_its_data_under_the_speech_and_then_gives_the_bits_back(kbps):
    said, data = tone(6, 440, 0.3), Random(0).randbytes(2000)
    line = encode(said, data, voice=VoiceSettings("always", data_floor_kbps=kbps))
    assert decode(line[: 4 * 7000]).data == data
    decoded, plain = decode(line), decode(encode(said, voice=VoiceSettings("always")))
    assert (decoded.data, decoded.problems) == (data, [])
    assert snr_db(said[-12_000:], decoded.samples[60_000:72_000]) > snr_db(said, plain.samples[:72_000]) - 1


@pytest.mark.parametrize("frames", range(9))
def test_a_slot_that_the_end_of_a_capture_cuts_short_is_not_lost(frames):
    voice, data = VoiceSettings("always", data_floor_kbps=6), bytes(range(200))
    assert decode(encode(tone(0.1 + 0.002 * frames, 440, 0.3), data, voice=voice)).data == data


def test_storage_has_no_use_for_a_floor():
    assert compress(SPEECH, voice=VoiceSettings(data_floor_kbps=12)) == compress(SPEECH)


@pytest.mark.parametrize(("settings", "cause"), [((2, 8), "0, 6 or 12"), ((5, 6), "two-band")])
def test_a_floor_that_does_not_exist_is_refused(settings, cause):
    with pytest.raises(VadmuxError, match=cause):
        VoiceSettings(bands=settings[0], data_floor_kbps=settings[1])
