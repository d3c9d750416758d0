import json

import pytest
from scipy import stats

from vadmux import TrunkRun, load_recordings, most_talkers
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
