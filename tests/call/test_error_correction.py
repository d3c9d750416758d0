"""A call with error correction: what it asks for, what it plays, and whom it can talk to."""

import itertools
import subprocess
import sys
from random import Random

import numpy as np
import pytest

from testbed import block_fuzz, faulty_calls
from testbed.line_pair import LinePair
from testbed.sounds import snr_db
from vadmux import LineSettings, VadmuxError, VoiceSettings, decode, encode, read_audio, simulate
from vadmux.call.coded_receiver import CodedReceiver
from vadmux.call.coded_sender import CodedTransmitter, FixedFecLevel
from vadmux.call.receiver import Receiver
from vadmux.call.sender import Transmitter
from vadmux.call.terminal import CallTerminal
from vadmux.line import Line
from vadmux.link.session import Arrival
from vadmux.media.sample import SAMPLE_CALL
from vadmux.terminal import Speech
from vadmux.units import FrameKind
from vadmux.wire.fec.adaptation import UNHEARD, Adaptation

FEC = VoiceSettings(fec=True)
TONE = (0.1 * np.sin(np.arange(1200) * 2 * np.pi / 30)).astype(np.float32)[:, None]
DATA = Random(0).randbytes(6000)


@pytest.fixture(scope="module")
def said():
    return read_audio(SAMPLE_CALL)[:48_000]


def terminal(dialler, fec=True, epoch=1):
    return CallTerminal(VoiceSettings("always", fec=fec), dialler, epoch)


def fec_levels(pair):
    return [end.adaptation.level for end in pair.ends]


def test_a_clean_line_keeps_the_plain_frame_and_its_sound(said):
    plain, coded = (simulate(said, DATA, voice=voice) for voice in (None, FEC))
    assert coded.data == DATA and coded.figures["parity_share"] < 0.01
    assert coded.figures["lost_frames"] == coded.figures["misplayed_frames"] == 0
    assert snr_db(said, coded.samples) > snr_db(said, plain.samples) - 1
    assert "parity_share" not in plain.figures


@pytest.mark.parametrize(("ber", "fec_level", "least"), [(1e-3, 1, 0.85), (1e-2, 4, 0.65)])
def test_data_keeps_most_of_its_slots(ber, fec_level, least):
    figures = simulate(np.zeros(240), DATA * 3, voice=FEC, line=LineSettings(ber=ber)).figures
    assert figures["data_efficiency"] > least and figures["fec_strength"] == fec_level
    assert figures["measured_ber"] == pytest.approx(ber, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("floor", [0, 12])
def test_unbroken_speech_is_heard_as_if_there_were_no_errors(floor):
    said, voice = np.tile(TONE[:, 0], 10), VoiceSettings("always", data_floor_kbps=floor, fec=True)
    result = simulate(said, DATA[:500], voice=voice, line=LineSettings(ber=1e-2))
    assert snr_db(said[2400:], result.samples[2400:]) > 20
    assert (result.figures["call_goodput_bps"] > 2000) == bool(floor)


@pytest.mark.slow
def test_it_follows_each_direction_within_two_seconds_though_nobody_pauses():
    pair = LinePair(terminal(True), terminal(False), TONE, delay_ms=100)
    for bers, wanted in ((0, 0), [0, 0]), ((2e-2, 2e-2), [5, 5]), ((3e-3, 0), [2, 0]), ((0, 1e-3), [0, 1]):
        pair.set_faults(*(LineSettings(ber=ber) for ber in bers))
        pair.run(2)
        assert fec_levels(pair) == wanted


@pytest.mark.slow
@pytest.mark.parametrize("faults", [{"burst_rate": 3}, {"slip_rate": 3}])
def test_bursts_and_slips_are_not_taken_for_an_error_rate(said, faults):
    plain, coded = (simulate(said, voice=voice, line=LineSettings(**faults)).figures for voice in (None, FEC))
    assert coded["parity_share"] < 0.02
    assert 30 < coded["lost_frames"] < 1.2 * plain["lost_frames"]


@pytest.mark.slow
def test_with_a_peer_that_cannot_correct_errors_it_says_so_and_sends_plain_frames():
    pair = LinePair(terminal(True), terminal(False), TONE)
    pair.set_faults(LineSettings(ber=1e-3))
    pair.run(0.5)
    assert fec_levels(pair) == [1, 1]
    pair.ends[1] = terminal(False, fec=False, epoch=2)
    assert pair.run(9, until=lambda: pair.ends[0].fallback) < 9
    assert b"".join(each.kinds for each in pair.played[0][-100:]).count(FrameKind.SPEECH) > 495
    pair.ends[1] = terminal(False, epoch=3)
    pair.run(1)
    assert fec_levels(pair) == [1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("faults", [LineSettings(outages=((0.5, 7.5),)), LineSettings(ber=0.07)])
def test_correction_comes_back_after_a_dead_or_hopeless_line(faults):
    pair = LinePair(terminal(True), terminal(False), TONE)
    pair.run(0.5)
    pair.set_faults(faults)
    pair.run(7)
    assert pair.ends[0].adaptation.far_end != "corrects"
    assert faults.ber or pair.ends[0].fallback is None
    pair.set_faults(LineSettings(ber=1e-2, outages=faults.outages))
    assert pair.run(7, until=lambda: fec_levels(pair) == [4, 4]) < 7


@pytest.mark.slow
def test_on_a_clean_line_vbd_keeps_every_bit():
    answer_tone = (0.2 * np.sin(np.arange(72_000) * 2 * np.pi * 2100 / 12_000)).astype(np.float32)
    ends = [CallTerminal(FEC, dialler, 1) for dialler in (True, False)]
    coded = []
    for tick, block in enumerate(answer_tone.reshape(-1, 120, 1)):
        for sender, receiver in ends, ends[::-1]:
            sent = sender.transmit(5, Speech(block, None, 1) if tick > 50 else None)
            receiver.receive([Arrival(0, sent.line)], 5)
            coded += [tick] * any(sent.rungs)
    assert max(coded) < 70 and [end.adaptation.far_end for end in ends] == ["corrects"] * 2


@pytest.mark.slow
def test_a_plain_receiver_plays_nothing_of_a_probe_in_mid_speech():
    class EveryTenth(FixedFecLevel):
        def next_level(self, in_pause, has_vbd):
            return 5 if next(count) % 10 == 9 else None

    count, voice = itertools.count(), VoiceSettings("always", fec=True)
    sender = CodedTransmitter(voice, lambda slots: bytes(14 * slots), bool, EveryTenth(5, UNHEARD))
    line = sender.process(np.random.default_rng(0).uniform(-0.1, 0.1, 240_000))
    played = Receiver().process(line).kinds[1:] == FrameKind.SPEECH
    in_probe = sender.rungs[:-1] > 0
    assert in_probe.sum() > 900 and played.mean() > 0.5 and not played[in_probe].any()


@pytest.mark.parametrize("ber", [2e-2, 5e-2])
def test_data_is_not_played_even_when_most_blocks_fail(ber):
    line = encode(np.zeros(240), DATA * 3, fec_strength=1)
    damaged = b"".join(run.data for run in Line(LineSettings(ber, 5, slip_rate=5)).carry(line))
    kinds = CodedReceiver(len, Adaptation()).process(damaged).kinds
    assert FrameKind.SPEECH not in kinds and np.mean(kinds == FrameKind.LOST) > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("fec_level", "ber"), [(1, 1e-3), (None, 1e-2), (5, 2e-2)])
def test_a_capture_is_recognised_and_corrected(said, fec_level, ber):
    line = encode(said, DATA, voice=FEC, fec_strength=fec_level)
    clean, damaged = decode(line), decode(Line(LineSettings(ber)).carry(line)[0].data)
    assert (damaged.data, damaged.problems) == (DATA, [])
    assert damaged.figures["bits_corrected"] == pytest.approx(8 * len(line) * ber, rel=0.2)
    assert snr_db(said, clean.samples[: len(said)]) > 12
    assert snr_db(clean.samples, damaged.samples) > 15


def test_a_capture_is_read_from_any_bit_and_at_any_block_size(said):
    line = encode(said[:18_000], DATA, voice=FEC)
    cut = (int.from_bytes(line) >> 3).to_bytes(len(line))[100:]
    assert decode(cut).figures["data_bytes"] > len(DATA) - 500
    whole, pieces = (CodedReceiver(len, Adaptation()) for _ in range(2))
    heard = [pieces.process(cut[first : first + 33]).samples for first in range(0, len(cut), 33)]
    assert np.array_equal(np.concatenate(heard), whole.process(cut).samples)


def test_bad_settings_are_refused():
    with pytest.raises(VadmuxError, match="two-band"):
        VoiceSettings(bands=5, fec=True)
    with pytest.raises(VadmuxError, match="use encode"):
        Transmitter(FEC)
    with pytest.raises(VadmuxError, match="between 1 and 5"):
        encode(np.zeros(24), fec_strength=0)


@pytest.mark.slow
@pytest.mark.parametrize("target", [block_fuzz.call_blocks, block_fuzz.trunk_blocks])
def test_any_message_in_a_sound_block_is_survived(target):
    for seed in range(30):
        target(Random(seed).randbytes(1000))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_data_arrives_identical_on_a_line_with_every_fault(seed):
    assert faulty_calls.arrives_identical(seed, [read_audio(SAMPLE_CALL)], (0, 6, 12)[seed % 3], fec=True)


@pytest.mark.slow
def test_without_it_none_of_its_codes_are_loaded():
    program = (
        "import sys, numpy, vadmux, vadmux.node.node; vadmux.decode(vadmux.encode(numpy.zeros(2400)));"
        "vadmux.simulate(numpy.zeros(240)); vadmux.run_trunk(vadmux.TrunkRun(4, 2, seconds=1),"
        "vadmux.load_recordings()); sys.exit('vadmux.wire.fec.bch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
