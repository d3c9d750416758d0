"""The tutorial and the page on policies work as they are written."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from testbed.places import ROOT
from vadmux.media.sample import SAMPLE_CALL


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs/guides" / page).read_text(), re.S)


@pytest.mark.slow
def test_the_tutorial_runs(tmp_path):
    """The tests' own environment stands in for the first block, which would need the network."""
    install, *steps = blocks("tutorial.md", "sh")
    assert "pip install" in install
    (media := tmp_path / SAMPLE_CALL.parent.relative_to(ROOT)).mkdir(parents=True)
    shutil.copy(SAMPLE_CALL, media)
    path = os.pathsep.join((str(Path(sys.executable).parent), os.environ["PATH"]))
    done = subprocess.run(
        ["sh", "-ec", "\n".join(steps)],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr
    text = (ROOT / "docs/guides/tutorial.md").read_text()
    named = re.findall(r"`([\w/]+\.(?:png|wav|txt|html|csv))`", text)
    assert len(named) >= 6
    assert [name for name in named if not (tmp_path / name).exists()] == []
    _, clipping, waiting = map(int, re.findall(r"^(\d+) talkers on 8 bearers", done.stdout, re.M))
    assert 8 < clipping < waiting
    with (tmp_path / "out/sharing/results.csv").open() as table:
        assert len({row["speech_lost"] for row in csv.DictReader(table)}) >= 11


def test_the_policy_of_the_manual_runs(cli, tmp_path, monkeypatch):
    (tmp_path / "of_the_manual.py").write_text(*blocks("policies.md", "python"))
    monkeypatch.chdir(tmp_path)
    trunk = "trunk", "--talkers", 6, "--bearers", 2, "--seconds", 2, "--json", "--policy"
    own, fifo = (json.loads(cli(*trunk, policy)[1]) for policy in ("of_the_manual:Loudest", "fifo"))
    assert own["freezeout"] == fifo["freezeout"]
    assert own["speech_lost"] < fifo["speech_lost"]
