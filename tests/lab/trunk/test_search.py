import json
from dataclasses import replace

import pytest
from scipy import stats

from vadmux import Policy, TrunkRun, VadmuxError, load_recordings, most_talkers, run_trunk
from vadmux.lab.trunk import search


def long_run_freezeout(talkers, bearers, activity):
    excess = sum((k - bearers) * stats.binom.pmf(k, talkers, activity) for k in range(bearers, talkers + 1))
    return excess / (talkers * activity)


@pytest.mark.parametrize(("bearers", "expected"), [(4, 4), (8, 12), (24, 46)])
@pytest.mark.parametrize("seed", [0, 1])
def test_the_answer_is_the_long_runs_however_short_the_run(bearers, expected, seed):
    # Periods of 8 to 10 ms add 0.003 to the activity.
    assert (
        long_run_freezeout(expected, bearers, 0.403)
        < 0.005
        < long_run_freezeout(expected + 1, bearers, 0.402)
    )
    run = TrunkRun(1, bearers, seconds=1, detector="oracle", seed=seed)
    figures = most_talkers(run, load_recordings(), 0.005).figures
    assert (figures["talkers"], figures["talkers_at_most"], figures["seconds"]) == (
        expected,
        expected,
        pytest.approx(1, abs=0.1),
    )


def test_an_undecided_search_takes_the_safe_side(monkeypatch):
    monkeypatch.setattr(search, "SURVEY_TALKERS", 4)
    monkeypatch.setattr(search, "LONGEST_SURVEY_S", 60)
    run = TrunkRun(1, 240, detector="oracle", hangover_ms=200)
    found, figures = search.largest_trunk(run, load_recordings(), 0.005)
    assert found.talkers < figures["gain_theory"] * 240 < figures["talkers_at_most"]
    assert figures["search_seconds"] == 60
    # A pause, of 1.5 s on average, is shortened by the hangover or closed.
    assert long_run_freezeout(found.talkers, 240, 1 - 0.6 * 2.718 ** (-0.2 / 1.5)) < 0.005


def test_the_command_searches(cli):
    figures = json.loads(cli("trunk", "--bearers", 8, "--max-freezeout", 0.005, "--seconds", 2, "--json")[1])
    assert 9 <= figures["talkers"] <= figures["talkers_at_most"] <= 11


@pytest.fixture
def short_survey(monkeypatch):
    monkeypatch.setattr(search, "LONGEST_SURVEY_S", 30)
    monkeypatch.setattr(search, "_LINE_TALKER_S", 400)
    monkeypatch.setattr("vadmux.lab.trunk.replay.MOST_TRIALS", 16)


@pytest.mark.parametrize("guess", [0, 1, 7, 300, 999])
@pytest.mark.parametrize("answer", [0, 1, 8, 299, 300])
def test_any_guess_leads_to_the_answer(guess, answer):
    assert search._most_that_fit(lambda talkers: talkers <= answer, guess, 300) == answer


@pytest.mark.parametrize("seed", [0, 1])
def test_with_the_oracle_the_measured_loss_is_the_formulas(short_survey, seed):
    run = TrunkRun(1, 24, detector="oracle", seed=seed)
    found, figures = search.largest_trunk(run, load_recordings(), max_speech_lost=0.005)
    assert (found.talkers, figures["gain_theory"]) == (46, None)


def test_what_the_line_loses_leaves_less_for_freezeout(short_survey):
    run = TrunkRun(1, 8, seconds=5, detector="oracle", outages=((1, 0.1),))
    assert long_run_freezeout(12, 8, 0.403) < 0.005 < long_run_freezeout(13, 8, 0.4)
    assert search.largest_trunk(run, load_recordings(), max_speech_lost=0.02 + 0.005)[0].talkers == 12
    with pytest.raises(VadmuxError, match=r"no number of talkers.* the line 2\.\d+%"):
        search.largest_trunk(run, load_recordings(), max_speech_lost=0.01)


class Wasteful(Policy):
    def choose(self, demand):
        return demand.wanting[:2]


@pytest.mark.slow
def test_a_policy_that_leaves_bearers_idle_is_measured(short_survey, monkeypatch):
    monkeypatch.setattr("vadmux.lab.trunk.replay._MOST_BLOCKS", 8)
    run = TrunkRun(1, 4, detector="oracle", policy=f"{__name__}:Wasteful")
    assert long_run_freezeout(3, 2, 0.4) < 0.1 < long_run_freezeout(4, 2, 0.4)
    assert search.largest_trunk(run, load_recordings(), 0.1)[0].talkers == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "figure", "limit"),
    [
        ({"max_wait_ms": 500, "detector": "oracle"}, "freezeout", 0.03),
        ({"policy": "faintest"}, "speech_lost", 0.06),
    ],
)
def test_a_measured_answer_is_borne_out_by_long_runs(settings, figure, limit):
    recordings = load_recordings()
    found, _ = search.largest_trunk(
        TrunkRun(1, 3, seconds=600, **settings), recordings, **{f"max_{figure}": limit}
    )
    within, beyond = (
        run_trunk(replace(found, talkers=found.talkers + more), recordings).figures for more in (0, 1)
    )
    assert within[figure] < limit < beyond[figure]
