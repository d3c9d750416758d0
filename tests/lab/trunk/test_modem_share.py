"""What modems cost a trunk's speakers."""

import json

import pytest

from vadmux import TrunkRun, VadmuxError, load_recordings, run_trunk
from vadmux.lab.trunk.search import largest_trunk


def figures(talkers, bearers, **settings):
    run = TrunkRun(talkers, bearers, seconds=8, detector="oracle", talkspurt_s=0.3, **settings)
    return run_trunk(run, load_recordings()).figures


@pytest.mark.parametrize("max_wait_ms", [0, 100])
def test_speakers_fare_as_on_a_trunk_without_the_modems_and_their_bearers(max_wait_ms):
    mixed, alone = (
        figures(10, 5, modem_share=0.2, max_wait_ms=max_wait_ms),
        figures(8, 3, max_wait_ms=max_wait_ms),
    )
    assert (mixed["modems"], mixed["modem_full_rate_share"], mixed["gain"]) == (2, 1, 2)
    assert (alone["modems"], alone["modem_full_rate_share"]) == (0, None) and alone["freezeout"] > 0.02
    for name in "activity", "freezeout", "freezeout_theory", "speech_lost", "clips", "bits_per_sample":
        assert mixed[name] == pytest.approx(alone[name])


def test_modems_beyond_the_seats_lose_bits_and_the_formula_does_not_hold():
    crowded = figures(8, 3, modem_share=0.5, bit_dropping=True, duplex=True)
    assert crowded["modem_full_rate_share"] == crowded["far_modem_full_rate_share"] == pytest.approx(0.5)
    assert crowded["freezeout_theory"] is None


def test_a_search_finds_fewer_talkers_and_seats_every_modem():
    plain, mixed, flooded = (
        largest_trunk(TrunkRun(1, 12, detector="oracle", modem_share=share), load_recordings(), limit)[0]
        for share, limit in ((0, 0.01), (0.25, 0.01), (0.9, 0.5))
    )
    assert plain.talkers > mixed.talkers > 12 and flooded.mix().modems == flooded.mix().admitted


def test_the_command_takes_a_share(cli):
    arguments = "trunk", "--talkers", 8, "--bearers", 4, "--seconds", 1, "--modem-share"
    assert json.loads(cli(*arguments, "25%", "--json")[1])["modems"] == 2
    assert "time at the full rate" in cli(*arguments, 0.25)[1]
    assert "too small to make one modem" in cli(*arguments, "1%")[2]
    status, _, error = cli(*arguments, 10)
    assert status == 2 and "did you mean 10%" in error
    with pytest.raises(VadmuxError, match="modem_share must be"):
        TrunkRun(8, 4, modem_share=-1)
