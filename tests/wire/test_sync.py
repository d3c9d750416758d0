"""Finding frames in raw bits, and telling speech from data through errors."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, strategies as st

from testbed.sounds import call, quiet, tone
from vadmux.api.link import encode
from vadmux.call.receiver import Receiver
from vadmux.call.sender import Transmitter
from vadmux.codec.filterbank import code_widths
from vadmux.units import FRAME_BITS, FRAME_BYTES, FRAME_MS, FrameKind
from vadmux.voice import VoiceSettings
from vadmux.wire.deframer import Deframer
from vadmux.wire.frame import FramePacker
from vadmux.wire.sync import Synchronizer

ALWAYS = VoiceSettings("always")
LINES = {
    "a call": lambda: encode(call()[0][:72_000]),
    "unbroken speech": lambda: encode(call()[0][:72_000], voice=ALWAYS),
    "digital silence": lambda: encode(quiet(6)),
    "digital silence as speech": lambda: encode(quiet(6), voice=ALWAYS),
    "five bands of digital silence": lambda: encode(quiet(6), voice=VoiceSettings("always", bands=5)),
    "a tone at the frame rate": lambda: encode(tone(6, 500, 0.3), voice=ALWAYS),
    "a tone of 1 kHz": lambda: encode(tone(6, 1000, 0.9), voice=ALWAYS),
    "a tone at the scrambler's rate": lambda: encode(tone(6, 1100, 0.3), voice=ALWAYS),
    "a tone between the bands": lambda: encode(tone(6, 3000, 0.3), voice=ALWAYS),
    "data of zeros": lambda: encode(quiet(1), bytes(40_000)),
    "data of ones": lambda: encode(quiet(1), b"\xff" * 40_000),
    "data of sync patterns": lambda: encode(quiet(1), b"\xdb\x6d\xb6" * 13_000),
    "data that is a capture": lambda: encode(quiet(1), encode(quiet(6))),
}


def bits_of(line):
    return np.unpackbits(np.frombuffer(line, np.uint8))


def as_blocks(rows):
    """Rows of bits as a bank of lines."""
    return np.packbits(rows, axis=1).reshape(len(rows), -1, FRAME_BYTES).swapaxes(0, 1)


@pytest.mark.parametrize("case", LINES)
def test_lock_comes_within_40_ms_from_every_offset_and_is_never_false_for_long(case):
    bits, frames = bits_of(LINES[case]()), 60
    starts = np.random.default_rng(0).integers(0, 2800, (20, 1)) * FRAME_BITS + np.arange(FRAME_BITS)
    blocks = as_blocks(bits[starts.reshape(-1, 1) + np.arange(frames * FRAME_BITS)])
    synchronizer, right = Synchronizer(starts.size), []
    for frame in range(frames):
        synchronizer.process(blocks[frame : frame + 1])
        right.append((synchronizer.locked > 0) & ((synchronizer.offset + starts.ravel()) % FRAME_BITS == 0))
    assert np.all(right[40 // FRAME_MS - 1 :], axis=0).mean() >= 0.99
    assert np.all(right[40:])


@cache
def short_call():
    """A talkspurt between two pauses, as bits, and the kind of each frame."""
    transmitter = Transmitter(VoiceSettings(lookahead_ms=4, hangover_ms=4))
    line = transmitter.process(np.r_[quiet(0.08), tone(0.02, 300, 0.1), quiet(0.3)])
    kinds = transmitter.kinds
    assert set(kinds) == {FrameKind.SPEECH, FrameKind.DATA, FrameKind.MARKER}
    assert kinds[-20] != FrameKind.SPEECH
    return bits_of(line), kinds


def kinds_with_each_flipped(places):
    """The kinds heard from frame 12 on, as [trial, frame], with one bit flipped in each trial."""
    bits, sent = short_call()
    rows = np.tile(bits, (len(places), 1))
    rows[np.arange(len(places)), places] ^= 1
    return Deframer(len(places)).process(as_blocks(rows))[1][13:].T, sent[12:-1]


@pytest.mark.parametrize("bit", range(4))
def test_one_flipped_flag_or_sync_bit_changes_nothing(bit):
    heard, sent = kinds_with_each_flipped(np.arange(14, len(short_call()[1])) * FRAME_BITS + bit)
    assert (heard == sent).all()


def test_a_marker_survives_any_one_error():
    markers = 14 + np.flatnonzero(short_call()[1][14:] == FrameKind.MARKER)
    heard, sent = kinds_with_each_flipped((markers[:, None] * FRAME_BITS + np.arange(FRAME_BITS)).ravel())
    assert (heard == sent).all()


def test_a_receiver_that_joins_in_mid_speech_soon_hears_it():
    line = LINES["unbroken speech"]()
    whole = Receiver().process(line)
    for frame in range(400, 415):
        joined = Receiver().process(line[frame * FRAME_BYTES :][: 300 * FRAME_BYTES])
        assert (joined.kinds[25:] == FrameKind.SPEECH).all()
        assert np.allclose(joined.samples[-1200:], whole.samples[: (frame + 300) * 24][-1200:], atol=1e-4)


@pytest.mark.parametrize(("sent", "expected"), [(2, 5), (5, 2)])
def test_the_other_coder_is_named_and_never_played(sent, expected):
    receiver = Receiver(expected)
    heard = receiver.process(encode(tone(1, 440, 0.3), voice=VoiceSettings("always", bands=sent)))
    assert f"bands={sent}" in receiver.coder_mismatch
    assert not heard.samples.any()


@given(st.binary(max_size=600), st.integers(1, 40))
def test_arbitrary_bytes_give_finite_sound_and_any_block_size_the_same(junk, size):
    line = np.packbits(short_call()[0]).tobytes()
    line = line[:700] + junk + line
    whole, receiver = Receiver().process(line), Receiver()
    pieces = [
        receiver.process(line[first : first + size * 7 + 1]) for first in range(0, len(line), size * 7 + 1)
    ]
    assert np.array_equal(np.concatenate([piece.samples for piece in pieces]), whole.samples)
    assert np.isfinite(whole.samples).all()
    assert receiver.locked


@pytest.mark.parametrize("bands", [2, 5])
@pytest.mark.parametrize("channels", [1, 9])
def test_a_frame_is_the_header_then_each_code_high_bit_first(bands, channels):
    widths = code_widths(bands)
    codes = np.random.default_rng(0).integers(0, 1 << widths[:, None], (3, 24, channels), np.int32)
    frames = FramePacker(widths).pack(codes)
    for frame, channel in np.ndindex(3, channels):
        fields = (f"{code:0{width}b}" for code, width in zip(codes[frame, :, channel], widths, strict=True))
        assert frames[frame, channel].tobytes() == int("1101" + "".join(fields), 2).to_bytes(FRAME_BYTES)
    assert np.array_equal(FramePacker(widths).unpack(frames), codes)
