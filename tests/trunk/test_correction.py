"""A trunk with error correction."""

import numpy as np
import pytest

from testbed import crosstalk
from testbed.line_pair import LinePair
from vadmux import LineSettings, TrunkRun, VadmuxError, VoiceSettings, load_recordings, run_trunk
from vadmux.codec.adpcm import FULL_RATE, LOST, SILENT
from vadmux.trunk.coded_align import CodedAligner
from vadmux.trunk.coded_plan import CodedPlan
from vadmux.trunk.control import KIND, PARITY, MessageFormat, write_messages
from vadmux.trunk.fec_encoder import FecEncoder
from vadmux.trunk.plan import EXTENDED, TrunkPlan
from vadmux.trunk.terminal import TrunkTerminal
from vadmux.wire.fec.meter import ErrorMeter

pytestmark = pytest.mark.slow

PLAN = TrunkPlan(12, 8)


def terminal(dialler, plan=PLAN, fec=True, epoch=1):
    return TrunkTerminal(plan, VoiceSettings("always", fec=fec), dialler, epoch)


def pair_with(talking, ber, plan=PLAN, modems=0, far_fec=True, seconds=1):
    modem, talker = crosstalk.humming(np.ones((500, 2), bool), modems=1).T
    voices = [modem] * modems + [talker] * (talking - modems) + [0 * talker] * (plan.talkers - talking)
    said = np.column_stack(voices)
    pair = LinePair(terminal(True, plan), terminal(False, plan, far_fec), said, plan.bearers)
    pair.set_faults(LineSettings(ber=ber))
    pair.run(seconds)
    return pair


def last_modes(pair, ticks=20):
    return np.concatenate([each.modes for each in pair.played[0][-ticks:]])


def test_parity_takes_idle_bearers_before_any_code_bits():
    assert set(last_modes(pair_with(4, 1e-2))[:, :4].ravel()) == {FULL_RATE}
    assert set(last_modes(pair_with(8, 1e-2))[:, :8].ravel()) == {-2, -3}


def test_a_modem_keeps_the_full_rate_beside_parity():
    pair = pair_with(8, 1e-2, modems=1)
    modes = last_modes(pair)
    assert pair.ends[0].adaptation.level == 4
    assert (modes[:, 0] == FULL_RATE).all() and (modes[:, 1:8] < FULL_RATE).all()


@pytest.mark.parametrize(("plan", "ber"), [(TrunkPlan(200, 40, True), 2e-2), (TrunkPlan(3, 1), 6e-3)])
def test_it_comes_up_on_a_line_too_bad_for_an_uncoded_assignment_message(plan, ber):
    pair = pair_with(plan.talkers, ber, plan)
    modes = last_modes(pair)
    assert np.mean(modes == LOST) < 0.01
    assert (modes < SILENT).sum(axis=1).max() == CodedPlan.of(plan).by_fec_level[-1].capacity_with(0)


def test_it_follows_the_error_rate_and_ends_with_the_bits_of_an_uncoded_trunk():
    pair = pair_with(6, 0, seconds=0.5)
    for forth, back, wanted in (2e-2, 2e-2, [5, 5]), (0, 3e-3, [0, 2]), (0, 0, [0, 0]):
        pair.set_faults(LineSettings(ber=forth), LineSettings(ber=back))
        assert pair.run(2, until=lambda: [end.adaptation.level for end in pair.ends] == wanted) < 2  # noqa: B023
    pair.run(0.1)
    sent = pair.sent[0][-1].periods
    assert pair.sent[0][-1].line == sent.lines.tobytes() and sent.shares.word_frames == [PLAN.control_frames]


def test_a_peer_without_it_never_loses_a_period_to_a_probe():
    pair = pair_with(6, 0, far_fec=False)
    assert pair.ends[0].adaptation.far_end == "cannot" and pair.ends[1].stats().control_words_lost == 0


def test_a_far_end_that_restarts_with_or_without_it_is_soon_heard():
    pair = pair_with(6, 1e-3, seconds=0.5)
    for epoch, fec, far_end in (2, False, "cannot"), (3, True, "corrects"):
        pair.ends[1] = terminal(False, fec=fec, epoch=epoch)
        pair.run(0.6)
        assert pair.ends[0].adaptation.far_end == far_end
        assert np.mean(last_modes(pair)[:, :6] < SILENT) > 0.9


def test_a_burst_or_a_slip_costs_only_what_it_touches():
    pair = pair_with(6, 1e-3, seconds=0.5)
    pair.set_faults(LineSettings(1e-3, burst_rate=5, burst_ms=0.5, slip_rate=5))
    pair.run(1)
    faults = pair.lines[0].faults.counters.bursts + pair.lines[0].faults.counters.slips
    assert 0 < (last_modes(pair, 100)[:, 0] == LOST).sum() <= 5 * faults
    assert pair.ends[0].adaptation.level == 1


@pytest.mark.parametrize(("encoded_at", "stated"), [(5, 5), (5, 0), (1, 5)])
def test_a_message_must_state_its_fec_level_and_fit_the_period(encoded_at, stated):
    plan = CodedPlan.of(TrunkPlan(14, 4, bit_dropping=True))
    layout, fec_encoder, trusted = MessageFormat.of(plan), FecEncoder(plan), []
    for holders in 2, plan.by_fec_level[encoded_at].capacity_with(0) + 1:
        aligner = CodedAligner(plan, fec_encoder, ErrorMeter())
        period = aligner.lost(1)
        period.granted[0, :holders], period.fields[0, [KIND, PARITY]] = True, (EXTENDED, stated)
        write_messages(layout, period.messages, period.lines)
        trusted += aligner.process(
            fec_encoder.encode(encoded_at, period.lines[0]) + bytes(99)
        ).trusted.tolist()
    assert trusted == [encoded_at == stated, False]


def test_a_trunk_with_no_room_for_parity_is_refused():
    with pytest.raises(VadmuxError, match="needs more bearers"):
        TrunkRun(32, 1, fec=True)


def test_a_large_trunk_keeps_its_assignment_messages():
    run = TrunkRun(1000, 600, seconds=2, detector="oracle", ber=1e-2, fec=True)
    figures = run_trunk(run, load_recordings()).figures
    assert figures["control_words_lost"] == 0 and figures["speech_lost"] < 0.002


@pytest.mark.parametrize("seed", [*range(10), 201, 220])
def test_no_fault_crosses_calls_or_spoils_a_byte(seed):
    outcome = crosstalk.faulty_run(seed, fec=True)
    assert outcome.own and not outcome.others and not outcome.data_stuck
