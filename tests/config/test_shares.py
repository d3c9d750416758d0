import pytest

from vadmux import VadmuxError
from vadmux.config.shares import parse_share
from vadmux.config.sweep import KINDS

OPTIONS = KINDS["trunk"]


@pytest.mark.parametrize("given", [0.007, "0.007", "0.7%", " 0.7 % ", ".7%", "7e-3"])
def test_a_share_is_a_fraction_or_a_percentage(given):
    assert parse_share(OPTIONS["max_freezeout"], given, pytest.fail) == 0.007


@pytest.mark.parametrize(
    "given", ["", "%", "0,5%", "half", "nan", "snan", "inf%", "-1%", "101%", True, "1%%"]
)
def test_anything_else_is_refused(given):
    with pytest.raises(VadmuxError, match="max_freezeout must be"):
        parse_share(OPTIONS["max_freezeout"], given, pytest.fail)


def test_a_forgotten_percent_sign_is_pointed_out():
    warnings = []
    assert parse_share(OPTIONS["max_freezeout"], 0.5, warnings.append) == 0.5
    assert warnings == ["max_freezeout=0.5 means 50%, which is unusually high; for 0.5 percent, write 0.5%"]
    with pytest.raises(VadmuxError, match="did you mean 40%"):
        parse_share(OPTIONS["activity"], 40, pytest.fail)
