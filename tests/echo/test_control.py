"""Echo control on whole signals, driven as a node drives it."""

import sys

import numpy as np
import pytest

from testbed.echoes import controlled, echo_of, sent_as_speech, through_a_phone
from testbed.phone import digits_in
from testbed.sounds import call, dbov, noise, phrase, quiet, snr_db, tone
from vadmux.codec.dtmf import DIGITS, dtmf_tones
from vadmux.echo.canceller import DELAY_SAMPLES
from vadmux.echo.control import EchoControl, EchoStats
from vadmux.echo.history import History
from vadmux.errors import VadmuxError
from vadmux.lab.trunk.modems import fsk
from vadmux.terminal import Speech
from vadmux.units import Verdict

SECOND = 12_000


def talk(seconds, backwards=False):
    """Speech with no pauses. Backwards, it is another talker of the very same pitch."""
    samples, speech = call()
    spoken = samples.reshape(-1, 24)[speech].ravel()
    return np.resize(spoken[::-1] if backwards else spoken, round(seconds * SECOND))


def joined(*sounds):
    return np.concatenate(sounds, dtype=np.float32)


def run(said, played, verdicts=None, control=None):
    control, verdicts = control or EchoControl(1), None if verdicts is None else verdicts[:, None]
    speech, found = controlled(control, joined(said)[:, None], joined(played)[:, None], verdicts)
    return speech.samples[:, 0], speech.verdicts, found[:, 0]


def activity(samples, verdicts=None):
    return sent_as_speech(joined(samples)[:, None], verdicts).mean()


def on_time(sent):
    return np.roll(sent, -DELAY_SAMPLES)


def hum(seconds):
    return sum(tone(seconds, 50 * harmonic, 0.002) for harmonic in range(1, 40))


@pytest.mark.parametrize(
    ("said", "played"),
    [
        (talk(6, backwards=True) / 4, talk(6)),
        (
            talk(6) * np.resize(np.repeat([0, 0.5], 3600), 6 * SECOND),
            talk(6, True) * np.resize(np.repeat([1, 0], 3600), 6 * SECOND),
        ),
        (hum(3) / 4, hum(3)),
        (tone(3, 440, 0.02), tone(3, 440, 0.1)),
        (talk(3), np.roll(talk(3), 1200) / 4),
    ],
    ids=["double talk", "taking turns", "hum", "a tone", "the far end's echo"],
)
def test_a_channel_with_no_echo_is_not_touched(said, played):
    sent, verdicts, found = run(said, played)
    assert not found.any()
    assert np.array_equal(sent, joined(said))
    assert (verdicts == Verdict.DETECT).all()


@pytest.mark.parametrize(
    ("loss_db", "delay_ms", "path"), [(12, 20, "hybrid"), (30, 490, "hybrid"), (18, 300, "room")]
)
def test_echo_is_soon_found_and_taken_out_and_the_talker_is_left(loss_db, delay_ms, path):
    played, own = joined(talk(5), quiet(3)), joined(quiet(6), talk(2, backwards=True)) + noise(8, -70)
    said = own + echo_of(played, loss_db, delay_ms, path)
    sent, verdicts, found = run(said, played)
    assert found[100:].all()
    assert dbov(sent[3 * SECOND : 5 * SECOND]) < -62
    assert activity(sent[: 6 * SECOND], verdicts[:3000]) < 0.35 < 0.7 < activity(said[: 6 * SECOND])
    assert snr_db(own[6 * SECOND : -240], on_time(sent)[6 * SECOND : -240]) > 30


def test_a_talker_is_heard_through_double_talk():
    played, own = talk(6), joined(quiet(3), talk(3, backwards=True))
    sent, *_ = run(own + echo_of(played, 25, 100), played)
    assert dbov(sent[3 * SECOND :]) == pytest.approx(dbov(own[3 * SECOND :]), abs=2)


def test_a_talker_far_above_the_echo_is_not_turned_down():
    played, own = talk(5), joined(quiet(1.5), talk(3.5, backwards=True))
    sent, *_ = run(own + echo_of(played, 30, 100), played)
    said, heard = (each.reshape(-1, 240).std(axis=1) for each in (own, on_time(sent)))
    assert np.mean((heard < said / 2)[said > 0.03]) < 0.01


@pytest.mark.slow
def test_echo_that_comes_through_a_phones_buffers_takes_no_bearer():
    played, own = talk(14), noise(14, -65)
    said, verdicts = through_a_phone(own, echo_of(played, 15, 200), seed=3)
    sent, judged, found = run(said, played, verdicts)
    assert found[75:].all()
    assert activity(sent, judged) < 0.25 < 0.85 < activity(said, verdicts[:, None])


def test_echo_that_begins_late_is_found_and_echo_that_ends_is_forgotten_with_no_click():
    played, hum = noise(24, -20), tone(24, 130, 0.01)
    echo = echo_of(played, 45, 100) * joined(quiet(4), quiet(4) + 1, quiet(16))
    sent, _, found = run(hum + echo, played)
    assert not found[:200].any() and found[300:400].all() and not found[-50:].any()
    assert np.array_equal(sent[-SECOND:], joined(hum)[-SECOND:])
    assert np.abs(np.diff(sent)).max() < 1.2 * np.abs(np.diff(hum + echo)).max()


@pytest.mark.parametrize("as_events", [False, True], ids=["tones", "events"])
def test_dtmf_during_a_prompt_comes_out_whole(as_events):
    digits = joined(
        quiet(2),
        *(joined(quiet(0.103), dtmf_tones(digit, -10, 0, 720), quiet(0.037)) for digit in range(16)),
        quiet(0.2),
    )
    sounding, played = digits != 0, talk(len(digits) / SECOND)
    verdicts = np.where(
        sounding.reshape(-1, 24).any(axis=1) & as_events, Verdict.SPEECH, Verdict.DETECT
    ).astype(np.uint8)
    said = digits + echo_of(played, 20, 100)
    sent, judged, _ = run(said, played, verdicts)
    assert digits_in(sent[2 * SECOND :], shortest_ms=50) == DIGITS
    assert snr_db(said[sounding], on_time(sent)[sounding]) > 15
    assert (judged == Verdict.SPEECH).sum() == (verdicts == Verdict.SPEECH).sum()


def test_the_echo_of_a_digit_is_not_a_digit():
    played = joined(
        talk(3), *(joined(quiet(0.1), dtmf_tones(digit, -10, 0, 1200)) for digit in range(9)), quiet(0.2)
    )
    sent, *_ = run(echo_of(played, 12, 100), played)
    assert digits_in(sent[3 * SECOND :], shortest_ms=20) == ""


@pytest.mark.parametrize("talk_s", [0, 2], ids=["from the start", "after speech"])
def test_vbd_in_both_directions_passes_as_it_is(talk_s):
    random = np.random.default_rng(0)
    played = joined(talk(talk_s), fsk(3, (1650, 1850), 300, random))
    said = joined(joined(quiet(talk_s), fsk(3, (980, 1180), 300, random)) + echo_of(played, 25, 100))
    sent, verdicts, _ = run(said, played)
    steady = slice(-2 * SECOND - 9000, -240)
    assert np.array_equal((on_time(sent) if talk_s else sent)[steady], said[steady])
    assert (verdicts[-1375:] == Verdict.DETECT).all()


def test_channels_beyond_the_limit_are_suppressed_and_a_reset_frees_a_canceller():
    control, played = EchoControl(3, most_cancellers=1), np.tile(joined(talk(3))[:, None], 3)
    said = np.stack(
        [echo_of(played[:, 0], 20, 100) * has_echo + noise(3, -70) for has_echo in (1, 0, 1)],
        axis=1,
        dtype=np.float32,
    )
    sent = controlled(control, said, played)[0].samples
    assert control.stats() == EchoStats(channels=2, suppressed=1)
    assert dbov(sent[-SECOND:, 2]) < dbov(said[-SECOND:, 2]) - 15
    assert np.array_equal(sent[:, 1], said[:, 1])
    control.reset(0)
    next_call = np.tile(joined(phrase()[:4800])[:, None], 3)
    sent = controlled(control, next_call, 0 * next_call)[0].samples
    assert np.array_equal(sent[:, 0], next_call[:, 0])
    assert control.stats() == EchoStats(channels=1, suppressed=0)


def test_a_stall_leaves_playing_and_sending_in_step():
    played = joined(talk(6))[:, None]
    said, control = echo_of(played[:, 0], 20, 100)[:, None], EchoControl(1)
    controlled(control, said[: 2 * SECOND], played[: 2 * SECOND])
    control.skip(1000)
    control.cancel(Speech(said[4 * SECOND :][:240], None, 1))
    control.play(played[4 * SECOND :][:240], gap_frames=1000)
    sent = controlled(control, said[4 * SECOND + 240 :], played[4 * SECOND + 240 :])[0].samples
    assert dbov(sent[2400:]) < dbov(said) - 20


def test_history_reads_zeros_outside_what_it_holds():
    history = History(2, 4)
    for block in [1, 2, 3], [4, 5, 6]:
        history.append(np.float32([block, block]).T)
    assert history.read(1, 1, 7).tolist() == [0, 3, 4, 5, 6, 0, 0]
    history.skip(1)
    assert history.at(np.array([0]), np.arange(2, 8)).tolist() == [0, 4, 5, 6, 0, 0]


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pywebrtc_audio", None)
    with pytest.raises(VadmuxError, match=r"pip install '\.\[echo\]'"):
        EchoControl(1)
