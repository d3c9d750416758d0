"""Fax machines, caller ID, text telephones and DTMF across a whole call, and across a loaded trunk."""

import shutil

import numpy as np
import pytest

from testbed import fax
from testbed.busy_trunk import BusyCall, BusyTrunk, caller_ids_read, digits_across, send_fax, texts_read
from testbed.sounds import noise, quiet
from tests.support import need
from vadmux import FrameKind, Transmitter, TrunkRun, VoiceSettings, load_recordings
from vadmux.lab.trunk.modems import fax_page
from vadmux.trunk.align import Aligner
from vadmux.trunk.plan import TrunkPlan
from vadmux.trunk.receiver import TrunkReceiver
from vadmux.trunk.sender import TrunkSender

OVERLOADED = TrunkRun(32, 8, bit_dropping=True)


def busy(kind, ends=1):
    if kind == "call":
        return BusyCall(VoiceSettings(data_floor_kbps=12))
    return BusyTrunk(OVERLOADED, load_recordings(), ends)


@pytest.fixture(scope="module")
def faint_page():
    sound = np.concatenate((quiet(1), 0.1 * fax_page(np.random.default_rng(0)), quiet(4)))
    return (sound + noise(35, -60)).astype(np.float32)


@pytest.mark.parametrize("detector", ["stepsize", "lynch"])
def test_a_call_sends_a_faint_fax_whole_and_then_gives_the_line_back(faint_page, detector):
    transmitter = Transmitter(VoiceSettings(detector))
    transmitter.process(faint_page)
    speech = transmitter.kinds == FrameKind.SPEECH
    assert speech[530 : 500 * 31].all() and not speech[-500:].any()


def test_a_call_with_a_modem_has_the_same_bits_at_any_block_size(faint_page):
    sound = faint_page[np.r_[11_000:14_000, : 24_000 // 2]]
    whole, pieces = (Transmitter(VoiceSettings("lynch")) for _ in range(2))
    assert whole.process(sound) == b"".join(map(pieces.process, np.array_split(sound, 211)))


def test_caller_id_with_no_noise_behind_it_is_read_at_every_phase():
    need(fax.spandsp(), "libspandsp2")
    numbers, sound = [str(7**11 + 12_345_677 * n) for n in range(48)], np.zeros((7200, 48), np.float32)
    for channel, number in enumerate(numbers):
        burst = fax.caller_id("Bell 202", number)
        sound[600 + channel :][: len(burst), channel] = burst
    plan = TrunkPlan(48, 52)
    sent = TrunkSender(plan).process(sound, np.ones((300, 48), np.bool_), trunk_format=2)
    heard = TrunkReceiver(plan).process(Aligner(plan).process(sent.lines.tobytes())).samples
    assert [fax.numbers_read("Bell 202", each) for each in heard.T] == [[number] for number in numbers]


def test_dtmf_crosses_a_trunk_that_freezes_out_a_third_of_its_speech():
    dialled, heard = digits_across(BusyTrunk(TrunkRun(12, 3), load_recordings()), 12, 4, as_events=False)
    assert heard == dialled


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["call", "trunk"])
class TestUnderLoad:
    def test_a_page_crosses_at_full_speed(self, kind, tmp_path):
        need(fax.spandsp(), "libspandsp2")
        call = send_fax(busy(kind, ends=2), tmp_path, error_correction=True, rows=400)
        assert (call.both_said_ok, call.bit_rate, call.rows_missing) == (
            True,
            14_400,
            0,
        ) and call.seconds < 27

    @pytest.mark.parametrize("standard", ["Bell 202", "V.23"])
    def test_caller_id_is_read(self, kind, standard):
        need(fax.spandsp(), "libspandsp2")
        assert caller_ids_read(busy(kind), standard, 3) == 3

    def test_a_text_telephone_is_read(self, kind):
        need(fax.spandsp() and shutil.which("minimodem"), "libspandsp2 and minimodem")
        assert texts_read(busy(kind), "HELLO GA", 2) == ["HELLO GA"] * 2

    @pytest.mark.parametrize("as_events", [True, False])
    def test_dtmf_digits_arrive_once_and_in_order(self, kind, as_events):
        dialled, heard = digits_across(busy(kind), 40, 1 if kind == "call" else 8, as_events, together=True)
        assert heard == dialled
