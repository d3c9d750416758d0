import os
import subprocess
import sys

import pytest

from vadmux.cli.main import ACTIONS
from vadmux.config.voice import DETECTORS
from vadmux.detect.names import BUILT_IN


def test_every_summary_fits_in_the_help(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    status, out, _ = cli("-h")
    assert status == 0
    assert all(action.__doc__.splitlines()[0] in out for action in ACTIONS)


@pytest.mark.parametrize("command", ["simulate", "evaluate", "trunk", "tx"])
def test_the_help_names_the_detectors(cli, command):
    assert set(DETECTORS) == set(BUILT_IN)
    assert ",".join(DETECTORS) in "".join(cli(command, "-h")[1].split())


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("sim", "simulate"), ("detect --det", "--detector"), ("detect --detector ro", "robust")],
)
def test_the_shell_completes(typed, offered):
    asking = {
        "_VADMUX_COMPLETE": "complete_bash",
        "COMP_WORDS": f"vadmux {typed}",
        "COMP_CWORD": str(len(typed.split())),
    }
    done = subprocess.run(
        [sys.executable, "-m", "vadmux"], env=os.environ | asking, capture_output=True, text=True
    )
    assert done.stdout.split() == [offered]
